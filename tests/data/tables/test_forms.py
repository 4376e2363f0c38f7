"""Tables as their publishers shape them give the graph of the plain files."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from heta_pyg.data.reading import Reading
from heta_pyg.data.sources import read_data
from heta_pyg.data.tables import csv_file, frame_file, links, read_tables, sqlite_file
from tests.data.reading import task_of
from tests.data.tables.shop import (
    BOUGHT,
    GRAPH,
    ORDERS,
    PLAIN,
    USERS,
    assert_same_graph,
    ids_of,
    pairs,
    read_shop,
    refusal,
    write,
)

HEADLESS = GRAPH.replace("relation:", "columns: [user_id, sku], relation:")
BODY = ORDERS.split("\n", 1)[1]


def frame(text):
    rows = [line.split(",") for line in text.splitlines()]
    return pd.DataFrame(rows[1:], columns=rows[0])


def typed_users():
    users = frame(USERS)
    return users.assign(age=pd.to_numeric(users.age), income=pd.to_numeric(users.income))


def database(path, **tables):
    with closing(sqlite3.connect(path)) as connection:
        for name, table in tables.items():
            table.to_sql(name, connection, index=False)
    return path


def splits_by_id(dataset):
    return {name: {ids_of(dataset)[row] for row in rows} for name, rows in task_of(dataset).splits.items()}


@pytest.mark.parametrize(
    "orders",
    [
        BODY,
        BODY.replace(",", "\t"),
        BODY.replace(",", "::"),
        "\nAll orders\n" + BODY,
        "All orders,\n" + BODY,
        "User ID,SKU\n" + BODY,
    ],
    ids=range(6),
)
def test_columns_name_a_file_without_a_header(tmp_path, orders):
    assert_same_graph(read_shop(tmp_path, orders=orders, graph=HEADLESS), read_shop(tmp_path))


def test_columns_that_do_not_fit_are_refused(tmp_path):
    assert "`columns` names 2 cells and this row 3" in refusal(read_shop, tmp_path, orders="7,a,b\n", graph=HEADLESS)
    assert "remove `columns`" in refusal(read_shop, tmp_path, orders={"a": ["7"], "b": ["a"]}, graph=HEADLESS)


@pytest.mark.parametrize("separator", ["::", "\t|\t", "§", " | ", ";;"])
def test_any_separator(tmp_path, separator):
    users, orders = (text.replace(",", separator) for text in (USERS, ORDERS))
    graph = GRAPH + f'separator: "{separator}"'.replace("\t", "\\t")
    assert_same_graph(read_shop(tmp_path, users, orders, graph), read_shop(tmp_path))
    quoted = read_shop(tmp_path, users, orders + f'7{separator}"x{separator}y"\n', graph)
    assert f"x{separator}y" in quoted.ids["item"].to_pylist()


def test_rows_without_an_id_are_numbered_and_refer_to_others(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "BLOCK_CHARACTERS", 4)
    monkeypatch.setattr(links, "BATCH_ROWS", 2)
    graph = PLAIN.split("edges:")[0] + "  order: {file: orders.csv, references: {user_id: user, sku: item}}\n"
    dataset = read_shop(tmp_path, orders=ORDERS + "\n,b\nTotal,\n", graph=graph)
    assert dataset.ids["order"].to_pylist() == list(range(6))
    assert pairs(dataset, ("order", "user_id", "user")) == [(row, row) for row in range(5)]
    assert pairs(dataset, ("item", "rev_sku", "order")) == [(2, 0), (1, 1), (2, 2), (0, 3), (1, 4), (2, 5)]


def test_a_forgotten_id_is_told(tmp_path):
    graph = PLAIN.replace(" id: user_id,", "")
    dataset = read_shop(tmp_path, orders="user_id,sku\n3,a\n", graph=graph)
    assert pairs(dataset) == [(3, 0)] and any("'user' has no `id`" in note for note in dataset.notes)


def test_a_key_of_several_columns(tmp_path):
    graph = """
    nodes:
      team: {file: users.csv, id: [club, year], label: {file: won.csv, column: won}}
      game: {file: orders.csv, references: {host: {type: team, column: [home, season]}}}
    """
    write(tmp_path / "won.csv", "year,club,won\n2,a,yes\n1,a,no\n")
    teams = "club,year\na,1\na,2\na|1,x\na,1|x\n"
    dataset = read_shop(tmp_path, teams, "season,home\n2.0,a\nNULL,a\n1|x,a\n,a\nx,a|1\n", graph)
    assert ids_of(dataset) == ["a|1", "a|2", "a\\|1|x", "a|1\\|x"]
    assert pairs(dataset, ("game", "host", "team")) == [(0, 1), (2, 3), (4, 2)]
    assert task_of(dataset).values.tolist() == [0, 1, -1, -1]
    assert "column 'club, year' has 'a|2', a duplicate" in refusal(
        read_shop, tmp_path, teams + "a,2\n", graph=graph.replace("[home, season]", "sku")
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["a|b", "", "B | c|b"],
        ["['a', 'b']", "NaN", '["b", "c"]'],
        ["{a,b}", "{}", '{"b",c}'],
        [["a", "b"], None, ["b", "c"]],
    ],
    ids=range(4),
)
def test_lists_as_features(tmp_path, cells):
    users = {"user_id": ["x", "y", "z"], "tags": cells, "churned": [0, 1, 0]}
    dataset = read_shop(tmp_path, users, "user_id,sku\n", PLAIN.replace("label", "features: [{tags: list}], label"))
    assert dataset.graph.features["user"].tolist() == [[1, 1, 0], [0, 0, 0], [0, 1, 1]]
    later = {"user_id": ["w"], "tags": ["new|c"]}
    write(tmp_path / "users.csv", later)
    again = read_tables(tmp_path / "graph.yaml", Reading("user", encodings=dataset.encodings, trains=False))
    assert again.graph.features["user"].tolist() == [[0, 0, 1]] and "'new'" in again.surprises[0]


@pytest.mark.parametrize(("mark", "setting"), [("|", ""), (";", " and set `list_separator: ';'`")])
def test_a_list_that_is_read_as_a_category_is_noticed(tmp_path, mark, setting):
    cells = [mark.join(tags) for tags in ("a", "b", "ab", "ba", "aa")]
    users = {"user_id": list("vwxyz"), "tags": cells, "churned": [0, 1, 0, 1, 0]}
    graph = PLAIN.replace("label", "features: [tags], label")
    assert any(
        f"`{{tags: list}}`{setting}." in note for note in read_shop(tmp_path, users, "user_id,sku\n", graph).notes
    )
    graph = graph.replace("[tags]", "[{tags: list}]") + f"list_separator: '{mark}'"
    assert read_shop(tmp_path, users, "user_id,sku\n", graph).graph.features["user"].sum(1).tolist() == [1, 1, 2, 2, 1]


def test_lists_as_edges(tmp_path):
    graph = GRAPH.replace("column: sku", "column: sku, list: true").replace(
        "column: user_id", "column: user_id, list: yes"
    )
    dataset = read_shop(tmp_path, orders="user_id,sku\n007|1e5,b\nzoë,\nNA|7,a\nzoë,0042\n", graph=graph)
    assert sorted(pairs(dataset)) == pairs(read_shop(tmp_path))
    assert pairs(read_shop(tmp_path, orders="user_id,sku\n007|NA,a|b\n", graph=graph)) == [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
    ]
    assert "row 3: column 'user_id' has 'x'" in refusal(
        read_shop, tmp_path, orders="user_id,sku\n7|NA,a|b\n7|x,a\n", graph=graph
    )


def test_classes_group_values(tmp_path):
    graph = PLAIN.replace("label: churned", "label: {column: churned, classes: {lost: [closed, 1], kept: open}}")
    users = "user_id,churned\na,Closed\nb,open\nc,1.0\nd,\n"
    dataset = read_shop(tmp_path, users, "user_id,sku\n", graph)
    assert (dataset.labels.names, dataset.labels.values.tolist()) == (("kept", "lost"), [1, 0, 1, -1])
    message = refusal(read_shop, tmp_path, users + "e,new\n", "user_id,sku\n", graph)
    assert "row 6: column 'churned' has 'new', which is in none of the `classes`" in message
    assert read_shop(tmp_path, users + "e,new\n", "user_id,sku\n", graph + "missing: new").labels.values[-1] == -1
    sets = read_shop(tmp_path, users + "e,1|open\n", "user_id,sku\n", graph.replace("classes", "kind: list, classes"))
    assert sets.labels.values[[0, 3, 4]].tolist() == [[0, 1], [-1, -1], [1, 1]]


def test_files_that_are_the_splits(tmp_path):
    write(tmp_path / "a.csv", "user_id,churned\nx,0\ny,1\n")
    write(tmp_path / "b.csv", {"user_id": ["z"], "churned": [1]})
    write(tmp_path / "c.csv", "user_id\nw\n")
    files = "{test: c.csv, Train: a.csv, valid: b.csv}"
    dataset = read_shop(tmp_path, orders="user_id,sku\n", graph=PLAIN.replace("users.csv", files))
    assert ids_of(dataset) == list("xyzw") and dataset.labels.values.tolist() == [0, 1, 1, -1]
    assert splits_by_id(dataset) == {"train": {"x", "y"}, "val": {"z"}, "test": set()}
    write(tmp_path / "c.csv", "user_id,churned\nw,0\n")
    graph = PLAIN.replace("label: churned", f"label: {{file: {files}, column: churned}}")
    dataset = read_shop(tmp_path, "user_id\nw\nv\nz\ny\nx\n", "user_id,sku\n", graph)
    assert splits_by_id(dataset) == {"train": {"x", "y"}, "val": {"z"}, "test": {"w"}}
    write(tmp_path / "b.csv", "user_id,churned\nx,0\n")
    assert "duplicate of the id in" in refusal(read_tables, tmp_path / "graph.yaml")
    write(tmp_path / "a.csv", "user_id\ny\n")
    assert "a.csv has no column 'churned'" in refusal(read_tables, tmp_path / "graph.yaml")


@pytest.mark.parametrize("in_labels", [False, True])
def test_splits_by_date(tmp_path, in_labels):
    users = "user_id,seen,churned\na,31.12.2023 23:59,0\nb,01.01.2024,1\nc,30.06.2024,0\nd,01.07.2024,1\n"
    users += "e,,0\nf,1.1.2020,1\n"
    split = "split: {time: seen, val: 2024-01-01, test: 2024-07-01}"
    keys = f"label: {{file: users.csv, column: churned, {split}}}" if in_labels else f"label: churned, {split}"
    dataset = read_shop(tmp_path, users, "user_id,sku\n", PLAIN.replace("label: churned", keys))
    assert splits_by_id(dataset) == {"train": {"a", "f"}, "val": {"b", "c"}, "test": {"d"}}
    assert any("still reads all other rows" in note for note in dataset.notes)


@pytest.mark.parametrize(
    ("pattern", "cells"),
    [
        ("%y%m%d", ["991231", "050101", "000102"]),
        ("%y%m%d", [991231, 50101, 102]),
        ("%d%m%Y", ["31121999.0", "1012005.0", "2012000.0"]),
        ("%Y/%j %H", ["1999/365 00", "2005/001 00", "2000/002 00"]),
        ("%s", [946598400, 1104537600, 946771200]),
        ("%y%m%d", ["1999-12-31", "2005-01-01", "2000-01-02"]),
    ],
)
def test_a_date_format(tmp_path, pattern, cells):
    def features(cells, setting):
        users = {"user_id": list("abc"), "day": cells, "churned": [0, 1, 0]}
        graph = PLAIN.replace("label", "features: [{day: date}], label") + setting
        return read_shop(tmp_path, users, "user_id,sku\n", graph).graph.features["user"]

    expected = features(["1999-12-31", "2005-01-01", "2000-01-02"], "")
    np.testing.assert_array_equal(features(cells, f"date_format: '{pattern}'"), expected)
    assert "row 3" in refusal(features, [*map(str, cells[:2]), "soon"], f"date_format: '{pattern}'") or "-" in cells[0]


def test_a_column_in_the_tables_date_format_is_a_date(tmp_path):
    users = "user_id,day,sum,churned\na,930101,101,0\nb,971231,1230,1\n"
    graph = PLAIN.replace("label", "features: [day, sum], label") + "date_format: '%y%m%d'"
    assert [each.kind for each in read_shop(tmp_path, users, "user_id,sku\n", graph).encodings["user"]] == [
        "date",
        "number",
    ]


def test_a_relation_for_each_value_of_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "BLOCK_CHARACTERS", 4)
    monkeypatch.setattr(links, "BATCH_ROWS", 2)
    graph = GRAPH.replace("relation: bought", "relation: {column: how}")
    orders = "user_id,how,sku\n007,saw,b\nNA,bought,a\n7,,a\n7,saw,a\n"
    dataset = read_shop(tmp_path, orders=orders, graph=graph)
    saw, relations = ("user", "saw", "item"), tuple(dataset.graph.edges)
    assert relations == (BOUGHT, saw, ("item", "rev_bought", "user"), ("item", "rev_saw", "user"))
    assert (pairs(dataset), pairs(dataset, saw)) == ([(1, 0)], [(0, 1), (4, 0)])
    write(tmp_path / "orders.csv", "user_id,how,sku\n7,saw,a\n")
    later = read_tables(tmp_path / "graph.yaml", Reading(relations=relations))
    assert [later.graph.schema.edges[relation] for relation in relations] == [0, 1, 0, 1]
    assert "is there twice" in refusal(read_shop, tmp_path, orders=orders, graph=graph + GRAPH.splitlines()[-1])
    monkeypatch.setattr(links, "MAX_RELATIONS", 1)
    assert "limit of 1 relations" in refusal(read_shop, tmp_path, orders=orders, graph=graph)


IN_A_DATABASE = GRAPH.replace("users.csv", "'a ?#%.db', table: users").replace(
    "orders.csv", "'a ?#%.db', table: 'a\"; --'"
)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_database_is_read_in_batches_and_left_as_it_is(tmp_path, monkeypatch, journal):
    monkeypatch.setattr(sqlite_file, "BLOCK_CELLS", 1)
    path = database(tmp_path / "a ?#%.db", Users=typed_users(), orders=frame(ORDERS))
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(
            f'CREATE VIEW "a""; --" AS SELECT * FROM orders; CREATE INDEX i ON orders (sku, user_id);'
            f"CREATE INDEX j ON Users (user_id, churned); PRAGMA journal_mode = {journal}"
        )
    before = path.read_bytes()
    assert_same_graph(read_shop(tmp_path, graph=IN_A_DATABASE), read_shop(tmp_path))
    assert ids_of(read_shop(tmp_path, graph=PLAIN.replace("users.csv", "'a ?#%.db', table: users")))[:2] == [
        "007",
        "NA",
    ]
    assert path.read_bytes() == before and list(tmp_path.glob("*.db*")) == [path]


def test_a_database_may_mix_types_in_a_column(tmp_path):
    with closing(sqlite3.connect(tmp_path / "orders.db")) as connection, connection:
        connection.execute("CREATE TABLE orders (user_id, sku)")
        connection.executemany(
            "INSERT INTO orders VALUES (?, ?)", [(7, 2**62 + 1), (7.0, b"\xff"), ("NA", 1.5), (None, 1.5)]
        )
    dataset = read_shop(tmp_path, graph=GRAPH.replace("orders.csv", "orders.db"))
    assert (dataset.ids["item"].to_pylist(), pairs(dataset)) == (
        ["1.5", str(2**62 + 1), "ff"],
        [(4, 1), (4, 2), (1, 0)],
    )


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("shop.db", "Name one of its tables with `table:`"),
        ("shop.db, table: usrs", "Did you mean 'users'?"),
        ("shop.db, table: orders", "shop.db, table orders has no column 'age'"),
        ("users.csv, table: users", "is not a SQLite file"),
        ("cut.db, table: users", "Cannot read the database"),
    ],
)
def test_a_mistake_about_a_database_is_named(tmp_path, entry, expected):
    write(
        tmp_path / "cut.db",
        database(tmp_path / "shop.db", users=typed_users(), orders=frame(ORDERS)).read_bytes()[:200],
    )
    assert expected in refusal(read_shop, tmp_path, graph=GRAPH.replace("users.csv", entry))


def test_a_label_leaks_only_within_its_own_table_of_a_database(tmp_path):
    database(tmp_path / "shop.db", users=typed_users(), orders=frame(ORDERS.replace("sku", "churned")))
    graph = GRAPH.replace("users.csv", "shop.db, table: users").replace("sku", "churned")
    assert len(pairs(read_shop(tmp_path, graph=graph.replace("orders.csv", "shop.db, table: orders")))) == 5
    assert "handed the answer" in refusal(
        read_shop, tmp_path, graph=graph.replace("orders.csv", "shop.db, table: USERS")
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.set_index("user_id"),
        lambda table: table.astype("category").set_axis(range(5, 0, -1)),
        lambda table: table.astype(object).replace("7", 7),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        pa.Table.from_pandas,
    ],
    ids=range(6),
)
def test_tables_in_memory_stand_in_for_files(tmp_path, monkeypatch, convert):
    monkeypatch.setattr(frame_file, "BLOCK_ROWS", 2)
    user = {
        "file": convert(typed_users()),
        "id": "user_id",
        "features": ["age", "income", "country"],
        "label": "churned",
    }
    ends = {"src": {"type": "user", "column": "user_id"}, "dst": {"type": "item", "column": "sku"}}
    edge = {"file": convert(frame(ORDERS)), "relation": "bought", "reverse": True, **ends}
    data = {"nodes": {"user": user | {"split": "fold"}}, "edges": [edge]}
    assert_same_graph(read_data(data, Reading(), None, False), read_shop(tmp_path))
    edge["file"] = frame(ORDERS + "nobody,a")
    assert "data['edges'][0]['file'], row 5" in refusal(read_tables, data)

import csv
import gzip
import io
import os
import subprocess
import sys
import unicodedata
import uuid

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.data.reading import Reading
from heta_pyg.data.tables import csv_file, links, read_tables
from tests.data.reading import digest_of, task_of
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


def test_the_graph_is_what_the_tables_say(tmp_path):
    dataset = read_shop(tmp_path)
    assert ids_of(dataset) == ["007", "NA", "1e5", "zoë", "7"]
    assert dataset.ids["item"].to_pylist() == ["0042", "a", "b"]
    assert dataset.labels.names == ("no", "yes")
    assert task_of(dataset).values.tolist() == [1, 0, 0, 1, -1]
    assert {name: ids.tolist() for name, ids in task_of(dataset).splits.items()} == {
        "train": [0, 1],
        "val": [2],
        "test": [3],
    }
    assert pairs(dataset) == [(0, 2), (1, 1), (2, 2), (3, 0), (4, 1)]
    assert pairs(dataset, ("item", "rev_bought", "user")) == [(item, user) for user, item in pairs(dataset)]
    assert (dataset.graph.schema.nodes["item"].count, dataset.graph.schema.nodes["item"].width) == (3, 0)
    dataset.graph.check_values()


@pytest.mark.parametrize("graph", [GRAPH + "reverse: false\n", GRAPH.replace("relation:", "reverse: no, relation:")])
def test_reverse_relations_can_be_left_out(tmp_path, graph):
    assert list(read_shop(tmp_path, graph=graph).graph.edges) == [BOUGHT]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([7, None, 12]),
        pa.array([7.0, float("nan"), 12.0]),
        pa.array(["7", None, "12"]).dictionary_encode(),
        pa.array([b"7", b"", b"12"]),
    ],
    ids=lambda column: str(column.type),
)
def test_ids_match_between_csv_and_parquet(tmp_path, column):
    users = "user_id,churned\n12,a\n007,a\n7,b\n"
    dataset = read_shop(tmp_path, users, {"user_id": column, "sku": ["a", "a", "b"]}, PLAIN)
    assert pairs(dataset) == [(2, 0), (0, 1)]
    assert any("Left out 1 of the 3 rows" in note and "row 2" in note for note in dataset.notes)


def test_uuids_and_both_spellings_of_an_accent_match(tmp_path):
    key = uuid.UUID(int=5)
    users = {"user_id": pa.array([uuid.UUID(int=9).bytes, key.bytes], pa.uuid()), "churned": [True, False]}
    assert pairs(read_shop(tmp_path, users, f"user_id,sku\n{key},a\n", PLAIN)) == [(1, 0)]
    assert_same_graph(read_shop(tmp_path, orders=unicodedata.normalize("NFD", ORDERS)), read_shop(tmp_path))


def test_parquet_ids_come_back_exactly(tmp_path):
    dataset = read_shop(tmp_path, {"user_id": [" a", "\t=b"], "churned": [0, 1]}, "user_id,sku\n=b,x\n", PLAIN)
    assert (ids_of(dataset), pairs(dataset)) == ([" a", "\t=b"], [(1, 0)])


def test_a_pattern_joins_files_of_any_format(tmp_path):
    folder = tmp_path / "it's [a] *folder"
    folder.mkdir()
    write(folder / "part-1.csv.gz", gzip.compress(b"user_id,sku\n007,b\nNA,a\n"))
    write(folder / "part-2.tsv", "SKU\tUser ID\nb\t1e5\n0042\tzoë\n")
    write(folder / "part-3.gz", {"user_id": [7], "sku": ["a"]})
    write(folder / "part-3.gz", gzip.compress((folder / "part-3.gz").read_bytes()))
    dataset = read_shop(folder, graph=GRAPH.replace("orders.csv", "'part-*'"))
    assert pairs(dataset) == pairs(read_shop(tmp_path))


def test_one_table_gives_nodes_and_edges(tmp_path):
    graph = PLAIN.replace("orders.csv", "users.csv").replace("type: item, column: sku", "type: user, column: boss")
    result = read_shop(tmp_path, "user_id,boss,churned\na,c,x\nb,a,y\nc,,x\n", graph=graph)
    assert pairs(result, ("user", "bought", "user")) == [(0, 2), (1, 0)]
    assert any("row 4: column 'boss' is empty" in note for note in result.notes)


def test_names_are_only_ever_names(tmp_path):
    name = 'a"); DROP TABLE x; --'
    users = {"user_id": ["7", "8"], name: [1, 3], "no": ["a", "b"]}
    graph = GRAPH.replace("age, income, country", f"'{name}'").replace("churned, split: fold", "no")
    assert read_shop(tmp_path, users, "user_id,sku\n", graph).graph.features["user"].tolist() == [[-1], [1]]


def test_unknown_ids_are_counted_and_can_be_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "BLOCK_CHARACTERS", 4)
    monkeypatch.setattr(links, "BATCH_ROWS", 1)
    orders = ORDERS + "\nZOË,a\n" + "7,a\n" * 6 + "nobody,a\n"
    message = refusal(read_shop, tmp_path, orders=orders)
    for part in ("orders.csv, row 8", "'ZOË'", "there is 'zo", "2 of the 13 rows", "`unknown_ids: drop`"):
        assert part in message
    dataset = read_shop(tmp_path, orders=orders, graph=GRAPH + "unknown_ids: drop\n")
    assert len(pairs(dataset)) == 11
    assert any(note.startswith("Dropped 2 of the 13 rows") for note in dataset.notes)


@pytest.mark.parametrize(
    ("users", "expected"),
    [
        (USERS + "NA,1,1,x,no,train\n", ["users.csv, row 7", "'NA'", "duplicate", "row 3"]),
        (USERS + ",1,1,x,no,train\n", ["row 7", "'user_id' is empty"]),
        (USERS + "Total,157,,,,\n", ["row 7", "row of totals"]),
        (USERS.replace("27", "old"), ["users.csv, row 3", "'age' has 'old'", "{age: category}"]),
        (USERS.replace("income", "incme"), ["users.csv has no column 'income'", "Did you mean 'incme'?"]),
        (USERS.replace("income", "age"), ["columns 2 and 3"]),
        (USERS.replace("val", "holdout"), ["row 4", "'holdout'", "train, val or test"]),
        (USERS.replace("train", "test"), ["no row with a label has `train`"]),
        (USERS.replace("yes", "no"), ["only the class 'no'"]),
    ],
)
def test_a_mistake_in_a_table_is_named(tmp_path, users, expected):
    message = refusal(read_shop, tmp_path, users)
    assert [part for part in expected if part not in message] == []


@pytest.mark.parametrize(
    ("labels", "settings", "names", "numbers"),
    [
        ("10 2 NA 2", "", ["2", "10"], [1, 0, -1, 0]),
        ("EU NA AS EU", "", ["AS", "EU", "NA"], [1, 2, 0, 1]),
        ("EU NA AS EU", "missing: NA", ["AS", "EU"], [1, -1, 0, 1]),
        ("cat Dog Cat cat", "", ["cat", "Dog"], [0, 1, 0, 0]),
        ("a A b a", "match_case: true", ["A", "a", "b"], [1, 0, 2, 1]),
    ],
)
def test_labels(tmp_path, labels, settings, names, numbers):
    users = "user_id,churned\n" + "".join(f"{row},{label}\n" for row, label in enumerate(labels.split()))
    dataset = read_shop(tmp_path, users, "user_id,sku\n", PLAIN + settings)
    assert (list(dataset.labels.names), task_of(dataset).values.tolist()) == (names, numbers)


def test_labels_can_come_from_another_table(tmp_path):
    graph = GRAPH.replace("label: churned", "label: {file: left.csv, id: who, column: left}")
    write(tmp_path / "left.csv", "who,left\nzoë,b\n007,a\n")
    assert task_of(read_shop(tmp_path, graph=graph)).values.tolist() == [0, -1, -1, 1, -1]
    write(tmp_path / "left.csv", "who,left\nzoë,b\n008,a\n")
    assert "left.csv, row 3" in refusal(read_shop, tmp_path, graph=graph)


def test_too_many_classes_are_refused(tmp_path):
    users = {"user_id": np.arange(10_001), "churned": np.arange(10_001) * 7}
    message = refusal(read_shop, tmp_path, users, "user_id,sku\n", PLAIN)
    assert "limit of 10,000" in message and "pass --task regression" in message
    assert task_of(read_tables(tmp_path / "graph.yaml", Reading(kind="number"))).values[-1] == 70_000


def test_the_default_split_ignores_the_order_of_rows(tmp_path):
    def split_ids(numbers):
        users = {"user_id": numbers, "churned": [None if n >= 100 else n % 2 for n in numbers]}
        dataset = read_shop(tmp_path, users, "user_id,sku\n", PLAIN)
        return [{numbers[row] for row in rows} for rows in task_of(dataset).splits.values()]

    splits = split_ids(list(range(120)))
    assert list(map(len, splits)) == [80, 10, 10]
    assert set.union(*splits) == set(range(100))
    assert split_ids(list(range(120))[::-1]) == splits


def test_another_process_reads_the_same_graph(tmp_path):
    digest = digest_of(read_shop(tmp_path, graph=GRAPH.replace(", split: fold", "")))
    code = "import sys; from heta_pyg.data.tables import read_tables; print(digest_of(read_tables(sys.argv[1])))"
    code = f"from tests.data.reading import digest_of; {code}"
    command = [sys.executable, "-c", code, tmp_path / "graph.yaml"]
    assert subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "1"}, text=True) == f"{digest}\n"


any_id = st.text(st.sampled_from("ab07.e ,;\"'\n\t=\\é漢"), min_size=1, max_size=6).filter(lambda id: id == id.strip())


@given(
    users=st.lists(any_id, min_size=2, max_size=8, unique=True),
    orders=st.lists(st.tuples(st.integers(0, 7), any_id), max_size=20),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.integers(1, 60),
)
def test_any_ids_survive_in_blocks_of_any_size(tmp_path_factory, users, orders, separator, quoting, block):
    def saved(rows):
        text = io.StringIO()
        csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
        return text.getvalue()

    folder, orders = tmp_path_factory.mktemp("ids"), [(user % len(users), sku) for user, sku in orders]
    write(folder / "users.csv", saved([("user_id", "churned"), *((id, row % 2) for row, id in enumerate(users))]))
    write(folder / "orders.csv", saved([("user_id", "sku"), *((users[user], sku) for user, sku in orders)]))
    write(folder / "graph.yaml", PLAIN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(csv_file, "BLOCK_CHARACTERS", block)
        patch.setattr(links, "BATCH_ROWS", 1)
        dataset = read_tables(folder / "graph.yaml")
    skus = sorted({sku for _, sku in orders}, key=lambda sku: unicodedata.normalize("NFD", sku))
    assert ids_of(dataset) == users
    assert pairs(dataset) == [(user, skus.index(sku)) for user, sku in orders]

"""`heta init`."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.data.demo import write_demo
from heta_pyg.data.drafting import sample, write_draft
from heta_pyg.data.tables import read_tables

NAMED_KEYS = {
    ("Orders", "CustomerId", "Customers"),
    ("Products", "category_id", "Categories"),
    ("Customers", "favourite_product_id", "Products"),
    ("Orders", "Lines", "Products"),
}


def store():
    """Every small number is in every key, so only names can tell. A customer's tier shows in what it orders."""
    rng = np.random.default_rng(0)
    tier = rng.integers(2, size=200)
    customers = {
        "CustomerId": range(1, 201),
        "Name": [f"Person {n}" for n in range(200)],
        "Age": rng.integers(1, 60, 200),
    }
    customers |= {"RepId": rng.integers(1, 4, 200), "Tier": np.where(tier, "gold", "plain")}
    customers["favourite_product_id"] = np.where(rng.random(200) < 0.2, np.nan, rng.integers(1, 31, 200))
    buyers = np.arange(200).repeat(2)
    days = pd.date_range("2020-01-01", periods=400).strftime("%Y-%m-%d")
    orders = {
        "id": range(1, 401),
        "CustomerId": buyers + 1,
        "Day": days,
        "Sum": (rng.normal(size=400) + 3 * tier[buyers]).round(2),
    }
    products = {"ProductId": range(1, 31), "category_id": np.arange(30) % 3 + 1, "Tags": ["a|b", "b", "c|a"] * 10}
    tables = {
        "Customers": customers,
        "Orders": orders,
        "Products": products | {"Stock": rng.integers(1, 30, 30), "Shop": "main"},
        "Categories": {"id": [1, 2, 3], "Title": ["x y", "y z", "z x"]},
        "Lines": {
            "order_id": rng.integers(1, 401, 900),
            "ProductId": rng.integers(1, 31, 900),
            "Count": rng.integers(1, 4, 900),
        },
        "Staff": {"StaffId": [1, 2, 3], "Pay": [1.5, 2.5, 2.5]},
    }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}


def as_files(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def drafted(source, label=None):
    out = source.parent / "drafts" / "graph.yaml"
    out.unlink(missing_ok=True)
    write_draft(source, out, label)
    return out, yaml.safe_load(out.read_text())


def links_of(draft):
    nodes = {name: node for name, node in draft["nodes"].items() if node}
    references = {(name, key, to) for name, node in nodes.items() for key, to in node.get("references", {}).items()}
    return references | {
        (edge["src"]["type"], edge["relation"], edge["dst"]["type"]) for edge in draft.get("edges", [])
    }


def test_a_folder_is_drafted_whatever_its_files_are_called_and_the_draft_trains(heta, tmp_path):
    tables, folder = store(), tmp_path / "store"
    as_files(folder, {name: tables[name] for name in ("Customers", "Staff")})
    tables["Orders"][:150].to_csv(folder / "Orders-1.csv", index=False)
    tables["Orders"][150:].to_csv(folder / "Orders-2.csv", index=False)
    tables["Products"].to_csv(folder / "Products.asc", sep=";", index=False, encoding="utf-16")
    (folder / "Categories").mkdir()
    tables["Categories"].to_parquet(folder / "Categories" / "part-0000-c000.bin")
    tables["Lines"].to_csv(folder / "Lines.dat.gz", sep="\t", index=False)
    (folder / "README.txt").write_text("Tables, as they come.\nFree, to use.\n")
    (folder / "logo.png").write_bytes(bytes(range(256)) * 9)
    out = folder / "graph.yaml"
    said = heta("init", folder, "--out", out, "--label", "customers.tier").out
    draft = yaml.safe_load(out.read_text())
    assert links_of(draft) == NAMED_KEYS
    assert draft["nodes"]["Customers"]["features"] == ["Age"]
    assert draft["nodes"]["Products"]["features"] == [{"Tags": "list"}, "Stock"]
    assert draft["nodes"]["Orders"]["features"] == [{"Day": "date"}, "Sum"]
    for reason in (
        "'Name': free text",
        "'RepId': an id",
        "'Shop': empty, or the same",
        "'Count': edges",
        "table 'Staff'",
        "logo.png",
    ):
        assert reason in said and reason in out.read_text()
    heta("train", out, "--out", tmp_path / "run", "--epochs", 20)
    assert json.loads((tmp_path / "run" / "result.json").read_text())["beats_baseline"]
    before = out.read_bytes()
    assert "exists" in heta("init", folder, "--out", out, code=1).err and out.read_bytes() == before


def test_a_database_gives_the_keys_that_it_declares(tmp_path):
    with closing(sqlite3.connect(tmp_path / "store.db")) as database:
        database.executescript(
            """
            CREATE TABLE Customers (CustomerId INTEGER PRIMARY KEY, Name, Age, RepId REFERENCES staff, Tier,
                favourite_product_id);
            CREATE TABLE Seasons (year, club, won, PRIMARY KEY (club, year));
            CREATE TABLE Fans (who REFERENCES Customers (customerid), y, c,
                FOREIGN KEY (y, c) REFERENCES Seasons (year, club));
            INSERT INTO Seasons VALUES (1, 'a', 3), (2, 'a', 4), (1, 'b', 3);
            INSERT INTO Fans VALUES (5, 1, 'b'), (5, 2, 'a'), (6, 2, 'a'), (999, 1, 'a');
            CREATE VIEW Gold AS SELECT * FROM Customers;
            """
        )
        for name, table in store().items():
            table.to_sql(name, database, index=False, if_exists="append")
    out, draft = drafted(tmp_path / "store.db", "Customers.Tier")
    assert links_of(draft) == NAMED_KEYS | {("Customers", "RepId", "Staff"), ("Customers", "Fans", "Seasons")}
    assert read_tables(out).graph.schema.edges["Customers", "Fans", "Seasons"] == 3
    assert "25.00% of the keys in who are not in Customers" in out.read_text()


def test_the_demos_tables_give_the_demos_links(tmp_path):
    write_demo(tmp_path / "demo")
    _, draft = drafted(tmp_path / "demo", "players.position")
    assert links_of(draft) == {
        ("seasons", "player_id", "players"),
        ("seasons", "team_id", "teams"),
        ("players", "schools", "school"),
        ("players", "awards", "award"),
        ("players", "clubs", "club"),
    }


@pytest.mark.parametrize(
    ("label", "kind"),
    [
        ("Products.category_id", "category"),
        ("Orders.csv.Sum", "number"),
        ("Age", "number"),
        ("Lines.Count", "category"),
        ("Products.Tags", "list"),
    ],
)
def test_a_label_is_of_its_kind_and_is_nothing_else(tmp_path, label, kind):
    out, _ = drafted(as_files(tmp_path / "store", store()), label)
    dataset, column = read_tables(out), label.split(".")[-1]
    assert (dataset.labels.column, dataset.labels.kind) == (column, kind)
    assert column not in [relation[1] for relation in dataset.graph.edges]
    assert column not in [each.column for each in dataset.encodings.get(dataset.target, [])]


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("Orders.Summ", "Did you mean 'Orders.Sum'?"),
        ("Order.Sum", "'Orders'"),
        ("id", "does not name one column"),
        ("Orders.id", "is the id"),
        ("Orders.Day", "holds dates"),
        ("Customers.Name", "free text"),
    ],
)
def test_a_label_that_cannot_be_is_refused_and_nothing_is_written(heta, tmp_path, label, expected):
    folder = as_files(tmp_path / "store", store())
    assert expected in heta("init", folder, "--out", tmp_path / "graph.yaml", "--label", label, code=1).err
    assert list(tmp_path.iterdir()) == [folder]


def test_what_lies_beyond_the_sample_does_not_break_the_draft(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 100)
    tables = store()
    tables["Lines"].loc[899, "ProductId"] = 77
    tables["Staff"] = pd.DataFrame({"id": [*range(150), 0], "CustomerId": np.arange(151) % 70 + 1})
    out, draft = drafted(as_files(tmp_path / "store", tables), "Customers.Tier")
    assert links_of(draft) == NAMED_KEYS | {("Staff", "CustomerId", "Customers")}
    assert read_tables(out).graph.schema.edges["Orders", "Lines", "Products"] == 899


def test_an_id_with_a_faulty_row_is_named(tmp_path):
    tables = store()
    tables["Products"].loc[29, "ProductId"] = 1
    folder = as_files(tmp_path / "store", tables)
    assert any(
        "row 31: column 'ProductId' has '1', a duplicate" in line
        for line in write_draft(folder, tmp_path / "a.yaml", "Tier")
    )


def test_text_keys_need_no_name_and_counts_are_no_keys(tmp_path):
    people = pd.DataFrame({"handle": list("abcdefgh"), "boss": list("bbcdeefa"), "teams": [1, 2] * 4, "y": [0, 1] * 4})
    people["alias"] = people.handle
    tables = {
        "people": people,
        "cards": pd.DataFrame({"holder": list("abcdef")}),
        "teams": pd.DataFrame({"id": [1, 2]}),
    }
    assert links_of(drafted(as_files(tmp_path / "club", tables))[1]) == {
        ("people", "boss", "people"),
        ("cards", "holder", "people"),
    }


def test_the_id_is_the_key_that_other_tables_use(tmp_path):
    people = pd.DataFrame({"ID": range(4), "playerID": [7, 8, 9, 5]})
    tables = {"People": people, "AwardsPlayers": pd.DataFrame({"playerID": [7, 7, 5], "hits": [1, 2, 2]})}
    assert links_of(drafted(as_files(tmp_path / "club", tables))[1]) == {("AwardsPlayers", "playerID", "People")}


def test_a_competitions_files_and_a_file_without_a_header(tmp_path):
    customers = store()["Customers"][["CustomerId", "Age", "Tier"]]
    folder = as_files(tmp_path / "people", {"train": customers[:150], "test": customers[150:].drop(columns="Tier")})
    (folder / "seen.dat").write_text("1::5\n2::5\n2::6\n")
    assert drafted(folder)[1]["nodes"]["seen"]["columns"] == ["column_1", "column_2"]
    out, draft = drafted(folder, "train.Tier")
    assert draft["nodes"]["people"]["file"] == {"test": "../people/test.csv", "train": "../people/train.csv"}
    assert len(read_tables(out).labels.splits["train"]) == 150


@given(
    st.lists(st.text("ab:#'\"\n,[{*& .é\u2028\xa0", min_size=1, max_size=5).map("x{}".format), min_size=2, max_size=2)
)
def test_any_names_stay_names(tmp_path_factory, names):
    folder, (table, column) = tmp_path_factory.mktemp("names") / "in", names
    rows = pd.DataFrame({"id": range(8), column: [1.5, 2] * 4, f"{column}z": "same", "y": ["a", "b"] * 4})
    out, _ = drafted(as_files(folder, {table: rows}), "y")
    dataset = read_tables(out)
    assert [each.column for each in dataset.encodings[dataset.target]] == [column]

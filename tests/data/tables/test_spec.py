import pytest

from heta_pyg.data.tables import read_tables
from tests.data.reading import task_of
from tests.data.tables.shop import GRAPH, ORDERS, assert_same_graph, read_shop, refusal, write

EDGE = GRAPH.splitlines()[-1] + "\n"
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (
            GRAPH.replace("features", "featurs"),
            "line 2: node type 'user' has the unknown key 'featurs'. Did you mean 'f",
        ),
        (GRAPH.replace("edges", "edge"), "line 3: the file has the unknown key 'edge'. Did you mean 'edges'?"),
        (GRAPH.replace("file: users.csv,", ""), "line 2: node type 'user' has no `file`"),
        (GRAPH.replace("split: fold", "references: {Churned: state}"), "also listed as an end of an edge"),
        (GRAPH.replace("split: fold", "references: {boss: usr}"), "Did you mean 'user'?"),
        (GRAPH.replace("users.csv", "{train: users.csv}"), "both `file` and `split` give the splits"),
        (GRAPH.replace("orders.csv", "{train: orders.csv, test: 'ord*'}"), "is in both `train` and `test`"),
        (GRAPH.replace("fold", "{time: t, val: 2024-02-01, test: 2024-01-01}"), "a later one for `test`"),
        (GRAPH.replace("fold", "{time: t, val: 01/02/2024}"), "Write it like 2024-12-31"),
        (GRAPH.replace("churned", "{column: churned, classes: {a: [x], b: [x]}}"), "under both 'a' and 'b'"),
        (GRAPH + "date_format: yymmdd", "the codes of Python's strptime"),
        (
            GRAPH.replace("type: user", "type: users"),
            "line 4: the type 'users' is not under `nodes`. Did you mean 'user'",
        ),
        (GRAPH.replace("orders.csv", "order.csv"), "Did you mean 'orders.csv'?"),
        (GRAPH.replace("orders.csv", "'s3://bucket/orders.csv'"), "is not a local file"),
        (GRAPH.replace("orders.csv", "."), "is a folder"),
        (GRAPH.replace("orders.csv", "x" * 5000), "there is no file"),
        (GRAPH.replace("[age,", "[Churned,"), "line 2: the label 'churned' is also listed as a feature"),
        (GRAPH.replace("orders.csv", "./users.csv").replace("sku", "churned"), "also listed as an end of an edge"),
        (GRAPH.replace("[age,", "[age: numbr,"), "Did you mean 'number'?"),
        (GRAPH.replace(" label: churned,", ""), "no node type has a `label`"),
        (GRAPH.replace("edges:", "  shop: {}\nedges:"), "'shop' has no table and is in no edge"),
        (GRAPH + EDGE, "line 5: the relation 'user:bought:item' is there twice"),
        (GRAPH + "edges: []", "line 5: the key 'edges' is given twice"),
        (GRAPH + "encoding: klingon", "'klingon' is not known"),
        (GRAPH + "encoding: base64", "'base64' is not known"),
        (GRAPH + "separator: '\"'", "text in quotes such as"),
        (GRAPH + "reverse: maybe", "`reverse` cannot be 'maybe'"),
        (GRAPH.replace("  user", "\tuser"), "line 2: this is not valid YAML"),
        ("!!python/object/apply:os.getcwd []", "must be `key: value` pairs"),
        ("nodes: &loop [*loop]", "names no earlier anchor"),
        (GRAPH + 'missing: "\\UFFFFFFFF"', "characters that YAML does not allow"),
        (GRAPH + 'missing: "\\ud800"', "characters that YAML does not allow"),
        ("", "0 YAML documents"),
        pytest.param("nodes: " + "[" * 100_000, "limit of 8 levels", id="deep"),
        pytest.param(GRAPH + "#" * 300_000, "limit of 256 KiB", id="large"),
        pytest.param(ALIASES, "limit of 20,000 values", id="aliases"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named_with_its_line(tmp_path, graph, expected):
    message = refusal(read_shop, tmp_path, graph=graph)
    assert "graph.yaml" in message
    assert expected in message


@pytest.mark.parametrize(
    "graph",
    [
        GRAPH.replace("\n", "\r\n").encode("utf-16"),
        ("# café\n" + GRAPH).encode("cp1252"),
        GRAPH.replace(" ", "\u00a0"),
        "---\n" + GRAPH.replace("nodes", "Nodes").replace("file", "FILE") + "---\n",
        GRAPH.replace("orders.csv", "data\\orders.csv"),
        GRAPH.replace("id: user_id", "id: &key user_id").replace("column: user_id", "<<: {column: *key}"),
        GRAPH.replace("[age, income, country]", "{age: number, income: number, country: category}"),
        GRAPH.replace("edges:", "  item:\nedges:"),
    ],
    ids=range(8),
)
def test_other_ways_to_write_it(tmp_path, graph):
    (tmp_path / "data").mkdir()
    write(tmp_path / "data" / "orders.csv", ORDERS)
    assert_same_graph(read_shop(tmp_path, graph=graph), read_shop(tmp_path))


@pytest.mark.parametrize(("listed", "other"), [("post", "host"), ("level1", "level2")])
def test_names_that_are_alike_need_not_be_slips(tmp_path, listed, other):
    graph = GRAPH.replace("user:", f"{listed}:").replace("type: user", f"type: {listed}").replace("item", other)
    assert list(read_shop(tmp_path, graph=graph).graph.schema.nodes) == [listed, other]


def test_a_type_with_a_similar_name_can_be_declared(tmp_path):
    graph = GRAPH.replace("item", "users").replace("edges:", "  users: {}\nedges:")
    assert list(read_shop(tmp_path, graph=graph).graph.schema.nodes) == ["user", "users"]


def test_the_target_picks_among_labels(tmp_path):
    write(tmp_path / "items.csv", "sku,kind\nb,toy\na,book\n0042,toy\n")
    graph = GRAPH.replace("edges:", "  item: {file: items.csv, id: sku, label: kind}\nedges:")
    assert "--target" in refusal(read_shop, tmp_path, graph=graph)
    assert "Did you mean 'item'?" in refusal(read_shop, tmp_path, graph=graph, target="itm")
    assert task_of(read_shop(tmp_path, graph=graph, target="item")).values.tolist() == [1, 0, 1]


def test_a_missing_file(tmp_path):
    assert "Cannot read" in refusal(read_tables, tmp_path / "graph.yaml")

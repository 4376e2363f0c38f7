"""Labels of each kind, as tables hold them."""

import numpy as np
import pandas as pd
import pytest

import heta_pyg
from tests.data.reading import task_of
from tests.data.tables.shop import read_shop, refusal, write

NAN = float("nan")
EDGES = "edges:\n  - {file: orders.csv, relation: r, src: {type: user, column: id}, dst: {type: item, column: sku}}\n"


def read(folder, cells, label="y", settings="", separator=","):
    """Text cells make a CSV file, and any others Parquet."""
    users = {"id": list(map(str, range(len(cells)))), "y": cells}
    if all(isinstance(cell, str) for cell in cells):
        users = pd.DataFrame(users).to_csv(index=False, sep=separator)
    return read_shop(
        folder,
        users,
        "id,sku\n0,a\n",
        f"{settings}\nnodes:\n  user: {{file: users.csv, id: id, label: {label}}}\n{EDGES}",
    )


@pytest.mark.parametrize(
    ("cells", "label", "separator", "expected"),
    [
        (["1.5", "-2", "", "NA"], "y", ",", [1.5, -2, NAN, NAN]),
        (["1,5", "-2", "1.200,25"], "y", ";", [1.5, -2, 1200.25]),
        (["$1,200.50", "(3)"], "y", ",", [1200.5, -3]),
        ([0.5, None, 2.0], "y", ",", [0.5, NAN, 2]),
        (["180", "-1"], "{column: y, kind: number}", ",", [180, -1]),
        (["180", "-999"], "{column: y, kind: Number, missing: -999}", ",", [180, NAN]),
        (["1.200", "2.500"], "{column: y, kind: number, decimal: comma}", ";", [1200, 2500]),
    ],
)
def test_amounts_keep_their_units(tmp_path, cells, label, separator, expected):
    task = task_of(read(tmp_path, cells, label, separator=separator))
    assert task.name == "regression"
    np.testing.assert_array_equal(task.values, expected)


@pytest.mark.parametrize(
    ("cells", "separator", "message"),
    [
        (["1.200", "2.500"], ";", "Set `decimal: point` or `decimal: comma`"),
        ([*(f"{n}.5" for n in range(30)), "unknown"], ",", "row 32: column 'y' has 'unknown'"),
        (["1.5", "inf"], ",", None),
    ],
)
def test_doubtful_amounts_are_refused(tmp_path, cells, separator, message):
    label = "y" if message else "{column: y, kind: number}"
    assert (message or "not a finite number") in refusal(read, tmp_path, cells, label, separator=separator)


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (["b|a c", "", "B", "d | b|"], ""),
        (["b;a c", "none", "b", "d; b"], "list_separator: ';'\nmissing: none"),
        (["['b', 'a c']", "", "['b']", '["d","b"]'], ""),
        (["['b' 'a c']", "", "['b']", "['d' 'b']"], ""),
        (["[b, a c]", "", "[b]", "[d,b]"], ""),
        ([["b", "a c"], None, ["b", None], ["d", "b", "b"]], ""),
    ],
)
def test_lists_in_any_spelling(tmp_path, cells, settings):
    task = task_of(read(tmp_path, cells, "{column: y, kind: list}", settings))
    assert (task.name, task.labels.names) == ("multilabel", ("a c", "b", "d"))
    assert task.values.tolist() == [[1, 1, 0], [-1, -1, -1], [0, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize("cells", [[[10, 2], [], None], ["[10, 2]", "[]", ""], ["[10  2]", "[]", ""]])
def test_an_empty_list_is_a_label_and_an_empty_cell_is_none(tmp_path, cells):
    task = task_of(read(tmp_path, cells, "{column: y, kind: list}"))
    assert (task.labels.names, task.values.tolist()) == (("2", "10"), [[1, 1], [0, 0], [-1, -1]])


@pytest.mark.parametrize(
    ("cells", "label", "note", "remedy", "task"),
    [
        (list(map(str, range(100, 130))), "y", "`kind: number`", "{column: y, kind: number}", ("regression", 1)),
        (["1.1", "1.10", "2.5"], "y", "`kind: category`", "{column: y, kind: category}", ("classification", 3)),
        (["a|b", "c", "a"], "y", "`kind: list`", "{column: y, kind: list}", ("multilabel", 3)),
        (
            ["a;b", "b"],
            "{column: y, kind: list}",
            "`list_separator: ';'`",
            "{column: y, kind: list, list_separator: ';'}",
            ("multilabel", 2),
        ),
    ],
)
def test_a_guess_is_told_and_its_remedy_works(tmp_path, cells, label, note, remedy, task):
    assert note in read(tmp_path, cells, label).notes[0]
    mended = read(tmp_path, cells, remedy)
    assert (task_of(mended).name, task_of(mended).outputs) == task and not mended.notes


def test_1_and_1_point_0_are_one_class(tmp_path):
    assert read(tmp_path, ["1", "1.0", "0.0", "0"]).labels.values.tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("common", "rare", "positive"), [("yes", "no", "yes"), ("ok", "fraud", "fraud"), ("1", "-1", "1"), ("2", "1", "2")]
)
def test_average_precision_is_about_the_class_that_people_look_for(tmp_path, common, rare, positive):
    task = task_of(read(tmp_path, [common] * 40 + [rare] * 10))
    assert task.baseline("test")["average_precision"] == pytest.approx(0.8 if positive == common else 0.2)


def test_amounts_and_lists_can_come_from_another_table(tmp_path):
    write(tmp_path / "other.csv", "id,amount,tags\n2,-1.5,a|b\n0,3,b\n")
    amounts = read(tmp_path, ["", "", ""], "{file: other.csv, column: amount}")
    np.testing.assert_array_equal(amounts.labels.values, [3, NAN, -1.5])
    tags = read(tmp_path, ["", "", ""], "{file: other.csv, column: tags, kind: list}")
    assert tags.labels.values.tolist() == [[0, 1], [-1, -1], [1, 1]]


def test_the_task_option_decides_how_the_column_is_read_also_through_a_partition(tmp_path):
    read(tmp_path, [str(n % 7 - 2) for n in range(50)])
    heta_pyg.partition(tmp_path / "graph.yaml", 1, out=tmp_path / "parts")
    for data in (tmp_path / "graph.yaml", tmp_path / "parts"):
        with heta_pyg.Engine(data, task="regression") as engine:
            assert engine.task.values.tolist() == [n % 7 - 2 for n in range(50)]


def test_sets_are_predicted_under_their_names(heta, tmp_path):
    cells = ['=a,"1"|b', "b", "", "c|b"] * 20
    read(tmp_path, cells, "{column: y, kind: list}")
    write(tmp_path / "orders.csv", "id,sku\n" + "".join(f"{n},{n % 4}\n" for n in range(80)))
    heta("train", tmp_path / "graph.yaml", "--out", tmp_path / "run", "--epochs", 30)
    heta("predict", tmp_path / "run", "--out", tmp_path / "out.csv", "--details")
    rows = pd.read_csv(tmp_path / "out.csv", keep_default_na=False)
    assert list(rows) == ["id", "prediction", "split", "label", 'p_=a,"1"', "p_b", "p_c"]
    assert rows.label[:4].tolist() == ['\'=a,"1"|b', "b", "", "b|c"]
    assert (rows.prediction == rows.label)[rows.label != ""].all() and (rows.split == "").sum() == 20


def test_unused_columns_of_an_edge_table_are_named(tmp_path):
    assert "attributes are not used: 'price'" in " ".join(
        read_shop(tmp_path, orders="user_id,sku,price\n7,a,3\n").notes
    )

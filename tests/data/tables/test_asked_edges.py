"""Edges of tables as cases."""

import pytest

from heta_pyg.data.reading import Reading
from heta_pyg.data.tables import read_tables
from tests.data.reading import task_of
from tests.data.tables.shop import refusal, write

ENDS = "src: {type: thing, column: a}, dst: {type: thing, column: b"
ROWS = "a,name,b,stars,fold\nx,near,y|z,1,train\n,near,y,2,train\ny,likes,x,,test\nz,near,w,4,val\nw,likes,z,5,train\n"


def read(folder, keys, rows=ROWS, more="", reading=None):
    write(folder / "t.csv", rows)
    write(folder / "graph.yaml", f"edges:\n  - {{file: t.csv, {ENDS}, list: true}}, {keys}}}\n{more}")
    return read_tables(folder / "graph.yaml", reading or Reading())


def named_cases(dataset):
    ids, pairs = dataset.ids["thing"].to_pylist(), dataset.labels.pairs
    return [f"{ids[src]} {pairs.relations[number][1]} {ids[dst]}" for src, number, dst in pairs.triples.tolist()]


def test_labels_and_splits_follow_their_rows_through_lists_gaps_and_relations(tmp_path):
    dataset = read(tmp_path, "relation: {column: name}, label: {column: stars, kind: number}, split: fold")
    assert named_cases(dataset) == ["x near y", "x near z", "y likes x", "z near w", "w likes z"]
    assert str(dataset.labels.values.tolist()) == "[1.0, 1.0, nan, 4.0, 5.0]"
    assert {name: sorted(cases) for name, cases in dataset.labels.splits.items()} == {
        "train": [0, 1, 4],
        "val": [3],
        "test": [2],
    }


def test_a_held_out_edge_with_no_label_carries_no_message(tmp_path):
    task = task_of(read(tmp_path, "relation: r, label: {column: stars, kind: number}, split: fold"))
    assert set(task.dataset.graph.schema.edges.values()) == {1}


def test_a_target_picks_one_relation_of_a_column_or_its_reverse(tmp_path):
    keys = "relation: {column: name}, label: stars, split: fold"
    assert named_cases(read(tmp_path, keys, reading=Reading("near"))) == ["x near y", "x near z", "z near w"]
    links = read(tmp_path, keys, reading=Reading("thing:rev_likes:thing", kind="link"))
    assert named_cases(links) == ["x rev_likes y", "z rev_likes w"] and list(links.labels.splits["test"]) == [0]


def test_a_seeded_split_does_not_depend_on_the_order_of_the_rows(tmp_path):
    rows = [f"n{n % 17},near,m{n % 13},1,\n" for n in range(100)]
    found = []
    for order in (rows, rows[::-1]):
        dataset = read(tmp_path, "relation: near, predict: true", "a,name,b,stars,fold\n" + "".join(order))
        found.append({named_cases(dataset)[case] for case in task_of(dataset).splits["test"]})
    assert found[0] == found[1] and len(found[0]) == 10


def test_rows_that_are_nodes_too_are_said_to_leak(tmp_path):
    more = "nodes:\n  row: {file: t.csv, references: {a: thing, name: thing}}\n"
    assert "which join every pair" in " ".join(read(tmp_path, "relation: r, predict: true", more=more).notes)


@pytest.mark.parametrize(
    ("keys", "more", "words"),
    [
        ("relation: r", "", "predict: true"),
        ("relation: r, predict: true, label: stars", "", "Keep one of them"),
        ("relation: r, predict: true, split: stars", "", "which is not a split"),
        ("relation: r, label: star", "", "Did you mean 'stars'"),
        ("relation: {column: name}, label: name", "", "handed the answer"),
        ("relation: r, predict: true", "nodes:\n  row: {file: t.csv, label: stars}", "Choose one with --target"),
    ],
)
def test_faults_are_named(tmp_path, keys, more, words):
    assert words in refusal(read, tmp_path, keys, more=more)

import gzip

import numpy as np
import pytest
import torch
from torch_geometric.data import HeteroData
from torch_geometric.datasets import OGB_MAG

from heta_pyg.data.datasets import read_benchmark
from heta_pyg.data.datasets.offline import import_ogb
from tests.data.datasets.checks import assert_same_graph, assert_same_task, refusal, undirected
from tests.data.reading import task_of
from tests.support.layouts import small_ogbn_mag, write_ogbn_mag, write_pyg_mag

EDGES = "raw/relations/author___writes___paper/edge.csv.gz"


def rewrite(path, change):
    path.write_bytes(gzip.compress(change(gzip.decompress(path.read_bytes()))))


def test_reads_what_ogb_reads(tmp_path):
    write_ogbn_mag(small_ogbn_mag(), tmp_path)
    ogbs = import_ogb("nodeproppred").NodePropPredDataset("ogbn-mag", str(tmp_path))
    theirs, labels = ogbs[0]
    data = HeteroData({name: {"num_nodes": int(count)} for name, count in theirs["num_nodes_dict"].items()})
    data["paper"].x = torch.tensor(theirs["node_feat_dict"]["paper"])
    for relation, index in theirs["edge_index_dict"].items():
        data[relation].edge_index = torch.tensor(index)

    dataset = read_benchmark("ogbn-mag", tmp_path)

    assert_same_graph(dataset, undirected(data))
    assert len(dataset.graph.edges) == 7 and dataset.about == {"benchmark": "ogbn-mag"}
    assert task_of(dataset).values.tolist() == labels["paper"][:, 0].tolist()
    for ours, key in {"train": "train", "val": "valid", "test": "test"}.items():
        assert task_of(dataset).splits[ours].tolist() == ogbs.get_idx_split()[key]["paper"].tolist()


def test_reads_what_pyg_reads(tmp_path):
    write_pyg_mag(small_ogbn_mag(), tmp_path)
    data = OGB_MAG(str(tmp_path))[0]
    dataset = read_benchmark("ogbn-mag", tmp_path)
    assert_same_graph(dataset, undirected(data))
    assert_same_task(dataset, data["paper"])


@pytest.mark.parametrize("name", ["mag", "ogbn_mag_pyg"])
def test_finds_the_unpacked_archive_and_ogbs_other_folder(tmp_path, name):
    write_ogbn_mag(data := small_ogbn_mag(), tmp_path).rename(tmp_path / name)
    assert_same_task(read_benchmark("ogbn-mag", tmp_path), data["paper"])


def test_a_saved_split_wins_as_in_ogb(tmp_path):
    folder = write_ogbn_mag(small_ogbn_mag(), tmp_path)
    split = {"train": {"paper": torch.tensor([5, 4])}, "valid": {"paper": np.array([1])}, "test": {"paper": [2]}}
    torch.save(split, folder / "split/time/split_dict.pt")
    splits = task_of(read_benchmark("ogbn-mag", folder)).splits
    assert {name: ids.tolist() for name, ids in splits.items()} == {"train": [4, 5], "val": [1], "test": [2]}


def test_reads_tables_saved_on_windows(tmp_path):
    folder = write_ogbn_mag(data := small_ogbn_mag(), tmp_path)
    for path in folder.rglob("*.csv.gz"):
        rewrite(path, lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") + b"\r\n")
    assert_same_graph(read_benchmark("ogbn-mag", folder), undirected(data))


@pytest.mark.parametrize(
    "name, change, cause",
    [
        (EDGES, lambda text: text.split(b"\n", 1)[1], "149 rows, not 150"),
        (EDGES, lambda text: b"0,60\n" + text.split(b"\n", 1)[1], "there are 60 nodes"),
        (EDGES, lambda text: text.replace(b",", b";"), "2 columns"),
        ("raw/node-feat/paper/node-feat.csv.gz", lambda text: text.split(b"\n", 1)[1], "59 rows, not 60"),
        ("raw/node-label/paper/node-label.csv.gz", lambda text: b"label\n" + text, "label"),
        ("raw/num-node-dict.csv.gz", lambda text: text.replace(b"author", b"writer"), "no column 'author'"),
    ],
)
def test_names_a_table_with_wrong_content(tmp_path, name, change, cause):
    rewrite(path := write_ogbn_mag(small_ogbn_mag(), tmp_path) / name, change)
    message = refusal("ogbn-mag", tmp_path)
    assert str(path) in message and cause in message.replace(str(path), "")

import numpy as np
import pytest
import torch
from torch_geometric.data import HeteroData

from heta_pyg.data.datasets import read_benchmark
from heta_pyg.data.datasets.offline import import_ogb
from tests.data.datasets.checks import assert_same_graph, is_mapped, refusal, undirected
from tests.data.reading import task_of
from tests.support.layouts import MAG240M_RELATIONS, small_mag240m, write_mag240m


@pytest.mark.filterwarnings("ignore:Environment variable TORCH_FORCE")
@pytest.mark.parametrize("three_test_keys", [False, True])
def test_reads_what_ogb_reads(tmp_path, monkeypatch, three_test_keys):
    folder = write_mag240m(small_mag240m(), tmp_path)
    with monkeypatch.context() as patch:
        patch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
        theirs = import_ogb("lsc").MAG240MDataset(str(tmp_path))
    if three_test_keys:
        torch.save(theirs.get_idx_split(), folder / "split_dict.pt")
    data = HeteroData()
    data["paper"].x = torch.tensor(theirs.paper_feat)
    data["author"].num_nodes, data["institution"].num_nodes = theirs.num_authors, theirs.num_institutions
    for relation in MAG240M_RELATIONS:
        data[relation].edge_index = torch.tensor(theirs.edge_index(*relation))

    dataset = read_benchmark("mag240m", tmp_path)

    assert_same_graph(dataset, undirected(data))
    assert len(dataset.graph.edges) == 5 and task_of(dataset).outputs == theirs.num_classes
    assert task_of(dataset).values.tolist() == np.nan_to_num(theirs.paper_label, nan=-1).tolist()
    assert task_of(dataset).splits["train"].tolist() == sorted(theirs.get_idx_split("train"))
    assert task_of(dataset).splits["val"].tolist() == sorted(theirs.get_idx_split("valid"))
    assert not task_of(dataset).splits["test"].size and "hidden" in dataset.notes[0]
    for split in ("test-dev", "test-challenge", "test-whole"):
        assert dataset.extras[split].tolist() == theirs.get_idx_split(split).tolist()


def test_large_arrays_stay_mapped_and_unlabelled_papers_are_marked(tmp_path):
    data = small_mag240m()
    data["paper"].train_mask[0] = False
    dataset = read_benchmark("mag240m", write_mag240m(data, tmp_path))
    assert is_mapped(dataset.graph.features["paper"]) and task_of(dataset).values[0] == -1
    assert all(is_mapped(ids) for edges in dataset.graph.edges.values() for piece in edges.pieces for ids in piece)


@pytest.mark.parametrize("name", ["author___writes___paper/edge_index.npy", "paper/node_feat.npy"])
def test_names_an_array_of_the_wrong_shape(tmp_path, name):
    path = write_mag240m(small_mag240m(), tmp_path) / "processed" / name
    np.save(path, np.load(path).T)
    assert str(path) in refusal("mag240m", tmp_path)


@pytest.mark.parametrize("name", ["meta.pt", "split_dict.pt"])
@pytest.mark.parametrize("content", [{"train": np.arange(3)}, [1, 2], None])
def test_names_a_file_that_holds_something_else(tmp_path, name, content):
    torch.save(content, path := write_mag240m(small_mag240m(), tmp_path) / name)
    assert str(path) in refusal("mag240m", tmp_path)

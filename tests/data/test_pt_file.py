"""`.pt` files as PyG's and OGB's users save them."""

import os

import numpy as np
import pytest
import torch
from torch_geometric.data import Data, HeteroData, InMemoryDataset
from torch_geometric.data.collate import collate

from heta_pyg import HetaError
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.data.pt_file import load_heterodata, load_pt
from tests.data.reading import digest_of, task_of
from tests.support.graphs import academic, saved


def read(content, folder, **options):
    torch.save(content, folder / "graph.pt", **options)
    return from_heterodata(load_heterodata(folder / "graph.pt"))


def as_ogb(data, masks=("train_mask", "val_mask", "test_mask")):
    graph = Data()
    graph.num_nodes_dict, graph.edge_index_dict = data.num_nodes_dict, data.edge_index_dict
    graph.x_dict, graph.y_dict = data.x_dict, {"paper": data["paper"].y.view(-1, 1)}
    graph.edge_reltype = {relation: index[:1].T for relation, index in data.edge_index_dict.items()}
    for name in masks:
        graph[name] = data.collect(name)
    return graph


def in_numpy(data):
    for store in data.stores:
        for name, value in store.items():
            if isinstance(value, torch.Tensor):
                store[name] = np.asfortranarray(value.numpy().astype(value.numpy().dtype.newbyteorder(">")))
    data["author"].num_nodes = np.int64(50)
    return data


FORMS = {
    "a dict": lambda data: data.to_dict(),
    "a list of one": lambda data: [data],
    "a collated pair": lambda data: InMemoryDataset.collate([data]),
    "a pair with slices": lambda data: collate(HeteroData, [data], increment=False, add_batch=False)[:2],
    "a pair with a dict": lambda data: (data.to_dict(), None),
    "a processed triple": lambda data: (data.to_dict(), None, HeteroData),
    "OGB's Data of dicts": as_ogb,
    "OGB's processed pair": lambda data: (as_ogb(data), None),
    "OGB's processed triple": lambda data: (as_ogb(data).to_dict(), None, Data),
    "NumPy arrays": in_numpy,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_graph(tmp_path, form):
    dataset = read(FORMS[form](academic()), tmp_path)
    assert digest_of(dataset) == digest_of(from_heterodata(academic())) and not dataset.notes


def test_ogbs_graph_has_no_split_and_gets_a_seeded_one(tmp_path):
    dataset = read(as_ogb(academic(scale=5), masks=()), tmp_path)
    assert "80/10/10" in dataset.notes[0] and len(task_of(dataset).splits["train"]) in range(156, 165)


STRAYS = [
    np.array(["a name"] * 40, object),
    np.array(["a name"] * 40),
    np.array([b"bytes"]),
    np.arange(40).astype("datetime64[D]"),
    np.arange(40).astype("timedelta64[s]"),
    np.zeros(3, [("a", "i4"), ("b", "O")]),
    np.zeros(0),
    np.ones(2, complex),
    np.datetime64("2024-01-01"),
    np.str_("text"),
    {"nested": [np.float32(2), np.array([None, 1], object)]},
]


@pytest.mark.parametrize("zipped", [True, False])
def test_stray_numpy_attributes_are_passed_over(tmp_path, zipped):
    data = academic()
    for number, stray in enumerate(STRAYS):
        data["paper"][f"stray{number}"] = stray
        setattr(data, f"global{number}", stray)
    dataset = read(data, tmp_path, _use_new_zipfile_serialization=zipped)
    assert digest_of(dataset) == digest_of(from_heterodata(academic()))


def test_what_the_program_has_allowed_torch_to_load_is_left_as_it_was(tmp_path):
    with torch.serialization.safe_globals([np.ndarray, np.dtype, HeteroData]):
        before = set(torch.serialization.get_safe_globals())
        assert load_pt(saved(np.arange(3), tmp_path / "array.pt")).tolist() == [0, 1, 2]
        assert set(torch.serialization.get_safe_globals()) == before


class RunsCode:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_code_inside_a_numpy_array_is_refused(tmp_path):
    data = academic()
    data["paper"].names = np.array([RunsCode(tmp_path / "ran")], object)
    with pytest.raises(HetaError, match="could run code"):
        read(data, tmp_path)
    assert not (tmp_path / "ran").exists()


def with_words_for_y(data):
    data["paper"].y = np.array(["a", "b"] * 20, object)
    return data


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda data: [data, data], "holds 2 graphs"),
        (lambda data: InMemoryDataset.collate([data] * 3), "holds 3 graphs"),
        (lambda data: {"graph": data, "epoch": 3}, r"dict with the keys \['graph', 'epoch'\]"),
        (lambda data: (data, {"train": torch.tensor([0, 1, 2])}), "tuple, not a HeteroData"),
        (lambda data: torch.nn.Linear(2, 2).state_dict(), "'weight'"),
        (with_words_for_y, "NumPy array of text"),
    ],
)
def test_other_content_is_named(tmp_path, form, message):
    with pytest.raises(HetaError, match=message):
        read(form(academic()), tmp_path)


def test_the_remedy_for_a_graph_of_one_type_works(tmp_path):
    data = Data(torch.ones(20, 2), torch.tensor([[0], [1]]), y=torch.arange(20) % 2, train_mask=torch.arange(20) < 9)
    with pytest.raises(HetaError, match=r"data\.to_heterogeneous\(\)"):
        read(data, tmp_path)
    assert len(task_of(read(data.to_heterogeneous(), tmp_path)).splits["train"]) == 9

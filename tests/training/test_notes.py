"""What a model cannot use is named before it trains, with a remedy that works."""

import re

import pytest
import torch
from torch_geometric.transforms import ToUndirected

from heta_pyg import Engine, train
from tests.support.graphs import academic, shoppers

SOLD = ("item", "sold_to", "user")


def notes_on(data, **options):
    with Engine(data, **options) as engine:
        return engine.notes


def accuracy(data, folder, **options):
    return train(data, folder, epochs=25, overwrite=True, quiet=True, **options)["test_accuracy"]


def test_a_sound_graph_gets_no_note():
    assert notes_on(shoppers()) == notes_on(academic()) == []


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x * torch.tensor([1, 1e4, 1]) + torch.tensor([0, 5e4, 0]), "in column 1, which drowns"),
        (lambda x: (x * 1000).half(), "in columns 0, 1, 2"),
        (lambda x: x * 1e-6, "on a tiny scale"),
    ],
)
def test_features_on_a_wild_scale(tmp_path, spoil, message):
    data = shoppers()
    data["item"].x = spoil(data["item"].x)
    (note,) = notes_on(data)
    assert "'item'" in note and message in note
    data["item"].x = eval(re.search(r"x = (.*)\.$", note)[1], {"x": data["item"].x})
    assert not notes_on(data) and accuracy(data, tmp_path) > 0.95


def behind_a_chain():
    """What the items' features told is now told by makers' regions, three relations from the users."""
    data, one_each = shoppers(), torch.arange(30).repeat(2, 1)
    data["region"].x, data["maker"].x, data["item"].x = data["item"].x, torch.ones(30, 1), torch.ones(30, 1)
    data["region", "has", "maker"].edge_index = data["maker", "makes", "item"].edge_index = one_each
    return data


def test_a_type_beyond_the_last_layer(tmp_path):
    (note,) = notes_on(behind_a_chain())
    assert "never reads 'region', more than 2 relations away from 'user'" in note
    fanout = re.search(r"--fanout ([\d,]+)", note)[1]
    assert not notes_on(behind_a_chain(), fanout=fanout)
    assert accuracy(behind_a_chain(), tmp_path) < 0.6 < 0.9 < accuracy(behind_a_chain(), tmp_path, fanout=fanout)


def test_a_relation_beyond_the_last_layer():
    data = shoppers()
    data["item", "like", "item"].edge_index = torch.tensor([[0], [1]])
    (note,) = notes_on(data, fanout=[5])
    assert "never reads 'item:like:item'" in note and "--fanout 5,5" in note and not notes_on(data, fanout=[5, 5])


def test_a_type_whose_edges_point_away(tmp_path):
    data = shoppers()
    data["user", "bought", "item"].edge_index = data[SOLD].edge_index.flip(0)
    del data[SOLD]
    assert re.search(
        r"No relation leads into 'user'.*never reads 'item'.*T\.ToUndirected\(\)", " ".join(notes_on(data))
    )
    data = ToUndirected()(data)
    assert not notes_on(data) and accuracy(data, tmp_path) > 0.95


def test_a_type_that_the_metapaths_leave_out():
    assert notes_on(academic(), metapaths=["cites,writes"]) == [
        "The model never reads 'institution', 'field', which no --metapath reaches."
    ]


def test_edge_attributes(tmp_path):
    data = shoppers()
    items, users = data[SOLD].edge_index
    data[SOLD].edge_attr, data["item"].x = data["item"].x[items], torch.ones(30, 1)
    (note,) = notes_on(data)
    assert "edge_attr of 'item:sold_to:user'" in note and "a node of a new type, with them as its x" in note
    sales = torch.arange(len(items))
    data["sale"].x = data[SOLD].edge_attr
    data["item", "in", "sale"].edge_index = torch.stack([items, sales])
    data["sale", "to", "user"].edge_index = torch.stack([sales, users])
    del data[SOLD]
    assert not notes_on(data) and accuracy(data, tmp_path) > 0.95


@pytest.mark.parametrize(("weight", "count"), [(1.0, 0), (0.5, 1)])
def test_weights_in_a_sparse_matrix(weight, count):
    data = shoppers()
    index = data[SOLD].pop("edge_index").flip(0)
    data[SOLD].adj_t = torch.sparse_coo_tensor(index, torch.full((900,), weight), (300, 30), check_invariants=True)
    assert len(notes_on(data)) == count


def test_features_under_another_name():
    data = shoppers()
    data["item"].feat, data["item"].num_nodes = data["item"].pop("x"), 30
    assert "its 'feat' is not used" in notes_on(data)[0]
    data["item"].x = data["item"].feat
    assert not notes_on(data)

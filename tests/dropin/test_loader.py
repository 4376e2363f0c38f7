from collections import Counter

import pytest
import torch
import torch_geometric.loader
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch_geometric.data import HeteroData
from torch_geometric.nn import SAGEConv
from torch_geometric.utils import trim_to_layer

from heta_pyg import HetaError, HeteroConv, NeighborLoader
from heta_pyg.dropin import loader as loader_module
from tests.support.graphs import academic, awkward

CITES = ("paper", "cites", "paper")


def graph(seed=0):
    data = academic(seed, all_features=True)
    for store in data.edge_stores:
        store.edge_attr = torch.arange(2.0 * store.num_edges).view(-1, 2)
    data.name = "academic"
    return data


def contents(batches):
    return [
        [store.get("n_id", store.get("e_id")).tolist() for store in (*b.node_stores, *b.edge_stores)] for b in batches
    ]


def check_rule(data, batch, fanouts, replace):
    """Check a batch against the graph: its fields, and how many edges each node drew in which hop."""
    for node_type, store in batch.node_items():
        assert sum(store.num_sampled_nodes) == len(store.n_id) == len(store.n_id.unique()) == store.num_nodes
        assert torch.equal(store.x, data[node_type].x[store.n_id])
    reached = {node_type: set() for node_type in batch.node_types}
    for relation, store in batch.edge_items():
        source, destination = batch[relation[0]], batch[relation[2]]
        ends = torch.stack([source.n_id[store.edge_index[0]], destination.n_id[store.edge_index[1]]])
        assert torch.equal(ends, data[relation].edge_index[:, store.e_id])
        assert torch.equal(store.edge_attr, data[relation].edge_attr[store.e_id])
        assert replace or len(store.e_id.unique()) == len(store.e_id)
        degrees = Counter(data[relation].edge_index[1].tolist())
        hops = zip(fanouts[relation], store.edge_index.split(store.num_sampled_edges, 1), strict=True)
        for hop, (fanout, edges) in enumerate(hops):
            expected = Counter()
            for row in range(sum(destination.num_sampled_nodes[:hop]), sum(destination.num_sampled_nodes[: hop + 1])):
                degree = degrees[int(destination.n_id[row])]
                expected[row] = degree if fanout < 0 or not degree else fanout if replace else min(fanout, degree)
            assert Counter(edges[1].tolist()) == expected
            assert (edges[0] < sum(source.num_sampled_nodes[: hop + 2])).all()
        reached[relation[0]].update(store.edge_index[0].tolist())
    for node_type, store in batch.node_items():
        assert reached[node_type] >= set(range(store.num_sampled_nodes[0], store.num_nodes))


@given(st.data(), st.integers(0, 3), st.booleans())
def test_batches_follow_the_sampling_rule(source, hops, replace):
    data = graph()
    fanouts = {r: source.draw(st.lists(st.integers(-1, 4), min_size=hops, max_size=hops)) for r in data.edge_types}
    for batch in NeighborLoader(data, fanouts, "paper", replace=replace, batch_size=16):
        check_rule(data, batch, fanouts, replace)


@pytest.mark.filterwarnings("ignore:Using 'NeighborSampler'")
@pytest.mark.parametrize("seeds", [None, torch.arange(40) % 3 == 0, torch.tensor([7, 3, 30, 2, 11]), [4, 4, 9, 4]])
@pytest.mark.parametrize("hops", [1, 3])
def test_with_all_neighbors_batches_equal_pygs(seeds, hops):
    pytest.importorskip("torch_sparse")
    data = graph()
    data["field"].n_id = torch.arange(9) + 100
    kinds = torch_geometric.loader.NeighborLoader, NeighborLoader
    loaders = [kind(data, [-1] * hops, ("paper", seeds), batch_size=3) for kind in kinds]
    for expected, actual in zip(*loaders, strict=True):
        assert actual.name == expected.name
        assert torch.equal(*(batch["paper"].n_id[: batch["paper"].batch_size] for batch in (actual, expected)))
        assert_close(in_order(actual), in_order(expected), rtol=0, atol=0)


def in_order(batch):
    """All fields that torch_sparse's sampler fills, with nodes and edges sorted by their ids in the graph."""
    fields = {}
    for name, store in (*batch.node_items(), *batch.edge_items()):
        order = (store.n_id if isinstance(name, str) else store.e_id).argsort()
        for key, value in store.items():
            if key == "edge_index":
                value = torch.stack([batch[name[0]].n_id[value[0]], batch[name[2]].n_id[value[1]]], 1)
            if not key.startswith("num_sampled"):
                fields[name, key] = value if key in ("input_id", "batch_size", "num_nodes") else value[order]
    return fields


def test_seed_fields():
    data = graph()
    by_ids = next(iter(NeighborLoader(data, [2], ("paper", torch.tensor([9, 5, 9]).int()), batch_size=3)))["paper"]
    assert (by_ids.n_id[:3].tolist(), by_ids.input_id.tolist(), by_ids.batch_size) == ([9, 5, 9], [0, 1, 2], 3)
    by_mask = next(iter(NeighborLoader(data, [2], ("paper", data["paper"].val_mask), batch_size=2)))["paper"]
    assert by_mask.n_id[:2].tolist() == by_mask.input_id.tolist() == [3, 8]
    assert list(NeighborLoader(data, [2], ("paper", []))) == []


@pytest.mark.parametrize("replace", [False, True])
def test_draws_are_uniform(replace):
    data = HeteroData()
    data["a"].num_nodes = 10
    data["a", "to", "a"].edge_index = torch.stack([torch.arange(10), torch.zeros(10, dtype=torch.int64)])
    torch.manual_seed(0)
    loader = NeighborLoader(data, [3], ("a", [0] * 4000), replace=replace, batch_size=100)
    counts = torch.cat([batch["a", "to", "a"].e_id for batch in loader]).bincount()
    # 1200 are expected of each, with a standard deviation of at most 33.
    assert (counts - 1200).abs().max() < 150


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize(
    "options", [{}, {"replace": True}, {"num_workers": 2}, {"num_workers": 1, "filter_per_worker": False}]
)
def test_repeats_under_manual_seed_and_differs_between_epochs(options):
    data = graph()
    loader = NeighborLoader(data, [1, 1], ("paper", list(range(10)) * 2), batch_size=10, **options)
    torch.manual_seed(0)
    batches = list(loader)
    first, second = contents(batches), contents(loader)
    torch.manual_seed(0)
    assert contents(loader) == first != second
    assert first[0] != first[1]
    check_rule(data, batches[1], dict.fromkeys(data.edge_types, (1, 1)), options.get("replace", False))


def test_transform_and_an_awkward_graph():
    loader = NeighborLoader(awkward(), [-1, -1], "type", batch_size=23, transform=lambda batch: batch.edge_index_dict)
    (index,) = loader
    assert index["a.b", "to", "type"].shape == (2, 40)
    assert index["nothing", "to", "type"].shape == index["type", "to", "unreachable"].shape == (2, 0)


def test_trimming_leaves_the_seeds_outputs():
    data = graph()
    convs = [HeteroConv({relation: SAGEConv((-1, -1), 8) for relation in data.edge_types}) for _ in range(3)]
    batch = next(iter(NeighborLoader(data, [2, 2, 2], "paper", batch_size=4)))
    whole, x, index = batch.x_dict, batch.x_dict, batch.edge_index_dict
    for layer, conv in enumerate(convs):
        x, index, _ = trim_to_layer(layer, batch.num_sampled_nodes_dict, batch.num_sampled_edges_dict, x, index)
        whole, x = conv(whole, batch.edge_index_dict), conv(x, index)
    assert len(x["paper"]) < len(whole["paper"])
    assert_close(x["paper"][:4], whole["paper"][:4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": (object(), object())}, "does not support remote stores"),
        ({"time_attr": "when"}, "time_attr='when' names no attribute"),
        ({"weight_attr": "edge_attr"}, "one number for each row"),
        ({"temporal_strategy": "first"}, "uniform"),
        ({"input_nodes": None}, "names no node type"),
        ({"input_nodes": "papers"}, "Did you mean 'paper'"),
        ({"input_nodes": ("paper", [40])}, "there are 40 nodes"),
        ({"input_nodes": ("paper", [-1])}, "from -1"),
        ({"input_nodes": ("paper", torch.zeros(2))}, "vector of integers"),
        ({"input_nodes": ("paper", torch.ones(3, dtype=torch.bool))}, "40 booleans"),
        ({"num_neighbors": 5}, "for each hop"),
        ({"num_neighbors": [2.5]}, "for each hop"),
        ({"num_neighbors": {CITES: [2]}}, "Missing number of neighbors"),
        ({"num_neighbors": {("a", "to", "b"): [2]}}, "exist in the graph"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(HetaError, match=message):
        NeighborLoader(**{"data": graph(), "num_neighbors": [2], "input_nodes": "paper", **arguments})


@pytest.mark.parametrize(
    ("edges", "message"),
    [([[0], [40]], "there are 40 nodes"), ([[-1], [0]], "from -1"), ([[0.5], [1]], "integers"), ([0, 1], "shape")],
)
def test_wrong_edges(edges, message):
    data = graph()
    data[CITES].edge_index = torch.tensor(edges)
    with pytest.raises(HetaError, match=message):
        NeighborLoader(data, [2], "paper")


@pytest.mark.parametrize("homogeneous", [False, True])
def test_large_matrices_come_as_pyg_would_gather_them(monkeypatch, homogeneous):
    data = graph().to_homogeneous(node_attrs=[]) if homogeneous else graph()
    for store in data.node_stores:
        store.x, store.learned = torch.randn(store.num_nodes, 7), torch.randn(store.num_nodes, 3, requires_grad=True)

    def first_batch():
        torch.manual_seed(0)
        return next(iter(NeighborLoader(data, [3, 2], None if homogeneous else "paper", batch_size=5)))

    expected, gathered, take_rows = first_batch(), [], loader_module.take_rows
    monkeypatch.setattr(loader_module, "_LARGE_BYTES", 0)
    monkeypatch.setattr(loader_module, "take_rows", lambda *args: gathered.append(take_rows(*args)))
    found = first_batch()
    assert len(gathered) >= len(data.node_stores)
    for ours, theirs in zip(found.node_stores, expected.node_stores, strict=True):
        assert list(ours) == list(theirs)
        assert ours.learned.requires_grad
        assert_close([ours.x, ours.n_id, ours.num_nodes], [theirs.x, theirs.n_id, theirs.num_nodes], rtol=0, atol=0)

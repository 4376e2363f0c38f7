"""Links, time, weights, disjoint trees, the kinds of subgraph and homogeneous graphs, in both loaders."""

import numpy as np
import pytest
import torch
import torch_geometric.loader as pyg
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch_geometric.data import Data

from heta_pyg import HetaError, LinkNeighborLoader, NeighborLoader
from tests.dropin.test_loader import CITES, graph

pytestmark = pytest.mark.filterwarnings("ignore:Using 'NeighborSampler'")
WRITES = ("author", "writes", "paper")


def homogeneous():
    data = graph()
    return Data(data["paper"].x, data[CITES].edge_index, data[CITES].edge_attr)


def described(batch, with_edge_ids):
    """A batch's nodes, edges and asked links by their ids in the graph, so that the order of rows does not count."""
    nodes = dict(batch.node_items()) if hasattr(batch, "node_items") else {"node": batch}
    edges = dict(batch.edge_items()) if hasattr(batch, "edge_items") else {("node", "to", "node"): batch}
    facts = {name: (store.n_id.sort()[0], store.x[store.n_id.argsort()]) for name, store in nodes.items()}
    for relation, store in edges.items():
        sources, destinations = nodes[relation[0]].n_id, nodes[relation[2]].n_id
        pairs = sources[store.edge_index[0]] * 1000 + destinations[store.edge_index[1]]
        facts[relation] = [pairs.sort()[0], store.e_id.sort()[0] if with_edge_ids else None]
        if "edge_label_index" in store:
            asked = sources[store.edge_label_index[0]], destinations[store.edge_label_index[1]]
            facts[relation] += [asked, store.get("edge_label"), store.input_id]
    for name, store in nodes.items():
        facts[name, "ends"] = {key: store.n_id[value] for key, value in store.items() if key.startswith(("src", "dst"))}
    return facts


def assert_equal_batches(kinds, *arguments, **options):
    pytest.importorskip("torch_sparse")
    batches = []
    for kind in kinds:
        loader, found = kind(*arguments, batch_size=5, **options), []
        # Each batch starts from a seed, since only our sampler draws from torch's generator.
        for start in range(0, len(loader.dataset), 5):
            torch.manual_seed(start)
            batch = loader(list(range(len(loader.dataset)))[start : start + 5])
            # Of two edges between one pair, a bidirectional sample keeps the id of either.
            found.append(described(batch, options.get("subgraph_type") != "bidirectional"))
        batches.append(found)
    assert batches[0]
    assert_close(*batches, rtol=0, atol=0)


@pytest.mark.parametrize("subgraph_type", ["directional", "bidirectional", "induced"])
@pytest.mark.parametrize("is_hetero", [True, False])
def test_node_batches_equal_pygs(subgraph_type, is_hetero):
    data, seeds = (graph(), "paper") if is_hetero else (homogeneous(), None)
    assert_equal_batches((pyg.NeighborLoader, NeighborLoader), data, [-1, -1], seeds, subgraph_type=subgraph_type)


@pytest.mark.parametrize("negatives", [None, {"mode": "binary", "amount": 1.5}, {"mode": "triplet", "amount": 2}])
@pytest.mark.parametrize("relation", [WRITES, CITES, None])
def test_link_batches_equal_pygs(negatives, relation):
    data = homogeneous() if relation is None else graph()
    links = (data if relation is None else data[relation]).edge_index[:, :12]
    labels = None if negatives and negatives["mode"] == "triplet" else torch.arange(12)
    asked, kinds = links if relation is None else (relation, links), (pyg.LinkNeighborLoader, LinkNeighborLoader)
    assert_equal_batches(kinds, data, [-1, -1], asked, labels, neg_sampling=negatives)


def timed_graph(seed, on):
    data, generator = graph(), torch.Generator().manual_seed(seed)
    for store in data.node_stores[:2] if on == "nodes" else data.edge_stores[:-1]:
        store.time = torch.randperm(store.num_nodes if on == "nodes" else store.num_edges, generator=generator)
    return data


def check_trees(data, batch, times, fanout, strategy):
    """Each expanded node has the edges that NumPy finds for it, at its own seed's time."""
    for relation, store in batch.edge_items():
        (sources, destinations), rows = data[relation].edge_index.numpy(), batch[relation[2]]
        assert torch.equal(batch[relation[0]].batch[store.edge_index[0]], rows.batch[store.edge_index[1]])
        assert np.array_equal(batch[relation[0]].n_id[store.edge_index[0]], sources[store.e_id.numpy()])
        when = data[relation].time.numpy() if "time" in data[relation] else None
        when = data[relation[0]].time.numpy()[sources] if "time" in data[relation[0]] else when
        for row in range(sum(rows.num_sampled_nodes[:-1])):
            known = destinations == int(rows.n_id[row])
            known = np.flatnonzero(known if when is None else known & (when <= int(times[rows.batch[row]])))
            taken = store.e_id[store.edge_index[1] == row].numpy()
            assert len(set(taken)) == len(taken) == (len(known) if fanout < 0 else min(fanout, len(known)))
            assert set(taken) <= set(known)
            if strategy == "last" and when is not None:
                assert sorted(when[taken]) == sorted(when[known])[len(known) - len(taken) :]


@given(
    st.integers(0, 99), st.sampled_from(["nodes", "edges"]), st.integers(-1, 3), st.sampled_from(["uniform", "last"])
)
def test_nothing_later_than_a_seed_is_sampled(seed, on, fanout, strategy):
    data, times = timed_graph(seed, on), torch.tensor([5, 30, 0, 99])
    options = {"time_attr": "time", "temporal_strategy": strategy, "batch_size": 4}
    (batch,) = NeighborLoader(data, [fanout] * 2, ("paper", [3, 3, 8, 1]), times, **options)
    assert batch["paper"].seed_time.tolist() == times.tolist()
    check_trees(data, batch, times, fanout, strategy)
    links = data[WRITES].edge_index[:, :4]
    (batch,) = LinkNeighborLoader(data, [fanout] * 2, (WRITES, links), None, times, **options)
    check_trees(data, batch, times, fanout, strategy)
    assert torch.equal(batch["author"].n_id[batch[WRITES].edge_label_index[0]], links[0])


def test_a_seed_with_no_input_time_is_asked_at_its_own():
    data = graph()
    data["paper"].time = torch.arange(40)
    (batch,) = NeighborLoader(data, [-1, -1], ("paper", [30, 4]), time_attr="time", batch_size=2)
    check_trees(data, batch, [30, 4], -1, "uniform")
    with pytest.raises(HetaError, match="input_time"):
        next(iter(NeighborLoader(data, [2], "author", time_attr="time")))
    with pytest.raises(HetaError, match="one for each"):
        NeighborLoader(data, [2], "paper", torch.zeros(3), time_attr="time")


def test_disjoint_trees_are_each_seeds_own_sample():
    data = graph()
    (batch,) = NeighborLoader(data, [-1, -1], ("paper", [4, 4, 9]), disjoint=True, batch_size=3)
    check_trees(data, batch, None, -1, "uniform")
    for tree, seed in enumerate([4, 4, 9]):
        (alone,) = NeighborLoader(data, [-1, -1], ("paper", [seed]))
        for name, store in batch.node_items():
            assert sorted(store.n_id[store.batch == tree].tolist()) == sorted(alone[name].n_id.tolist())


@pytest.mark.parametrize("replace", [False, True])
def test_draws_follow_the_weights(replace):
    weights = np.array([0.0, 1, 2, 3, 10])
    data = Data(edge_index=torch.tensor([[1, 2, 3, 4, 5], [0] * 5]), weight=torch.tensor(weights), num_nodes=6)
    torch.manual_seed(0)
    loader = NeighborLoader(data, [2], torch.zeros(4000, dtype=torch.int64), replace=replace, weight_attr="weight")
    counts = loader(list(range(4000))).e_id.bincount(minlength=5).numpy()
    first = weights / weights.sum()
    second = first if replace else first * ((first / (1 - first)).sum() - first / (1 - first))
    assert counts[0] == 0
    assert np.abs(counts - 4000 * (first + second)).max() < 170  # Four standard deviations.


def test_lists_of_text_come_with_their_rows():
    data = graph()
    data["paper"].title = [f"paper {number}" for number in range(40)]
    batch = next(iter(NeighborLoader(data, [2], "paper", batch_size=3)))["paper"]
    assert batch.title == [f"paper {number}" for number in batch.n_id.tolist()]


def test_wrong_links_are_named():
    with pytest.raises(HetaError, match="edge_label_index run from 0 to 40"):
        LinkNeighborLoader(graph(), [2], (CITES, torch.tensor([[0, 40], [1, 2]])))
    with pytest.raises(HetaError, match="names no relation"):
        LinkNeighborLoader(graph(), [2])

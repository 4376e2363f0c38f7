from collections import Counter

import numpy as np
import pytest
from scipy.stats import kstest

from heta_pyg import Engine
from tests.support import graphs
from tests.support.oracle import SMALL, sampled_edges


def neighbors(edge_index, node):
    return Counter(edge_index[0, edge_index[1] == node].tolist())


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("fanout", [(2,), (3, -1), (1, 4, 2)])
def test_blocks_hold_each_nodes_fanout_of_its_own_edges(fanout, across):
    data = graphs.academic()
    with Engine(data, **SMALL | {"fanout": fanout, "fanout_across": across}) as engine:
        batch = next(engine.batches(0))
    below = batch.input_ids
    for block, edges, limit in zip(batch.blocks, sampled_edges(batch), fanout[::-1], strict=True):
        read = {node_type: set(ids) for node_type, ids in block.nodes.items()}
        for node_type, ids in block.nodes.items():
            into = [relation for relation in data.edge_types if relation[2] == node_type]
            np.testing.assert_array_equal(below[node_type][: len(ids)], ids)
            for node in ids:
                for relations in [into] if across else [[relation] for relation in into]:
                    pairs = [(neighbors(edges[r], node), neighbors(data[r].edge_index, node)) for r in relations]
                    degree = sum(whole.total() for _, whole in pairs)
                    assert all(drawn <= whole for drawn, whole in pairs)
                    assert sum(drawn.total() for drawn, _ in pairs) == (degree if limit < 0 else min(limit, degree))
        for relation, edge_index in edges.items():
            read.setdefault(relation[0], set()).update(edge_index[0].tolist())
        assert {t: sorted(ids) for t, ids in below.items()} == {t: sorted(ids) for t, ids in read.items()}
        below = block.nodes


def test_an_epoch_visits_each_training_node_once_in_an_order_of_its_own():
    data = graphs.academic()
    with Engine(data, **SMALL) as engine:
        first, second = ([batch.seeds.tolist() for batch in engine.batches(epoch)] for epoch in (0, 1))
    assert [len(seeds) for seeds in first] == [10, 10, 4]
    assert sorted(node for seeds in first for node in seeds) == data["paper"].train_mask.nonzero().flatten().tolist()
    assert first != second


def test_metapaths_name_the_relations_of_each_layer():
    with Engine(graphs.academic(), **SMALL, metapaths=["cites,writes", "author:writes:paper"]) as engine:
        first, last = next(engine.batches(0)).blocks
    assert {relation[1] for relation in last.edges} == {"cites", "writes"}
    assert {relation[1] for relation in first.edges} == {"writes"}


def test_tables_start_xavier_uniform_over_the_whole_table():
    with Engine(graphs.academic(scale=20), embed_dim=16, device="cpu") as engine:
        rows, moments = np.split(engine.store.tables["author"].state(), [16], axis=1)
    bound = (6 / (1000 + 16)) ** 0.5
    assert kstest(rows.ravel(), "uniform", (-bound, 2 * bound)).pvalue > 0.001
    assert not moments.any()

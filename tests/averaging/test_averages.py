"""The averages along metapaths, against SciPy's sparse products, and the model that reads them."""

import os
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from heta_pyg import Engine, HetaError, train
from heta_pyg.averaging import products, spread
from tests.support import graphs
from tests.support.graphs import QUICK, losses, result, saved
from tests.support.oracle import SMALL, assert_same, trace_engine
from tests.support.processes import run_heta, run_ranks

OPTIONS = SMALL | {"model": "sehgnn", "answer_hops": 4, "embed_dim": 9}
TASKS = {"classes": lambda data: data, "amounts": graphs.with_amounts, "sets": graphs.with_sets}


def averages(data, **options):
    """The paths, and the inputs of the target nodes that this rank holds, by node."""
    with Engine(data, **OPTIONS | options) as engine:
        tiers = engine.store.tiers.get(engine.task.target)
        return engine.model.spec.paths, {} if tiers is None else dict(zip(tiers.ids, np.array(tiers.slow), strict=True))


def in_small_pieces(data, options):
    products.BLOCK_BYTES, products.CHUNK_ENTRIES, spread.CHUNK_BYTES = 1, 200, 3000
    return averages(data, **options)


def as_matrix(rows):
    return np.stack([rows[node] for node in range(len(rows))])


def test_averages_in_a_file_train_the_same_model(monkeypatch):
    in_memory = trace_engine(graphs.academic(), OPTIONS)
    monkeypatch.setattr("heta_pyg.files.CHUNK_BYTES", 3000)
    assert_same(in_memory, [trace_engine(graphs.academic(), OPTIONS)], "in a file", 0)


def test_attention_that_has_settled_leaves_no_subnormal_gradients():
    with Engine(graphs.academic(), **OPTIONS | {"precision": "fp32"}) as engine:
        layer, gradients = engine.model.layers[0], []
        layer.gate.data.fill_(1)
        layer.query.weight.data *= 300
        layer.query.register_full_backward_hook(lambda _, __, of_outputs: gradients.append(of_outputs[0].abs()))
        for batch in engine.batches(0):
            engine.backward(engine.loss(engine.model(batch), batch))
    sizes = torch.cat(gradients)
    assert sizes[sizes > 0].min() > 1e-25


def product_of(data, relations, count):
    product = sparse.eye_array(count).tocsr()
    for relation in relations:
        sources, destinations = data[relation].edge_index.numpy()
        shape = data[relation[2]].num_nodes, data[relation[0]].num_nodes
        adjacency = sparse.csr_array((np.ones(len(sources)), (destinations, sources)), shape)
        product = product @ sparse.diags_array(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency
    return product


def expected_averages(data, paths, target="paper"):
    store, columns = data[target], []
    answers = np.eye(4)[store.y] * store.train_mask.numpy()[:, None]
    for path in paths:
        product = product_of(data, path.relations, store.num_nodes)
        if path.source is None:
            columns.append((product - sparse.diags_array(product.diagonal())) @ answers)
        else:
            columns.append(product @ data[path.source].x.double().numpy())
    return np.hstack(columns)


@pytest.mark.parametrize(("size", "options"), [(1, {}), (2, {}), (3, {"layout": "meta"}), (3, {"parts": 2})])
def test_the_averages_are_scipys_on_any_ranks(size, options):
    data = graphs.academic(all_features=True)
    data["author"].x = data["author"].x.half()
    by_rank = run_ranks(size, in_small_pieces, data, options)
    paths = by_rank[0][0]
    assert [len(path.relations) for path in paths if path.source == "paper"] == [0, 2, 1, 2, 2]
    assert (len(paths), max(len(path.relations) for path in paths)) == (10 + 21, 4)
    expected = expected_averages(data, paths)
    assert set().union(*(rows for _, rows in by_rank)) == set(range(40))
    for _, rows in by_rank:
        for node, row in rows.items():
            np.testing.assert_allclose(row, expected[node], atol=1e-6)


def test_a_type_without_features_gets_fixed_random_rows_however_they_are_cut():
    paths, whole = averages(graphs.academic(), metapaths=["writes"], seed=1)
    assert [str(path) for path in paths] == ["'paper' by itself", "'author' by writes"] and paths[1].width == 9
    ((_, pieces),) = run_ranks(1, in_small_pieces, graphs.academic(), {"metapaths": ["writes"], "seed": 2})
    np.testing.assert_array_equal(as_matrix(pieces), as_matrix(whole))
    assert np.linalg.matrix_rank(as_matrix(whole)[:, 8:]) == 9


def other_than(y):
    return 1 - y if y.ndim == 2 else (y + 1) % 4 if y.dtype == torch.int64 else 3 * y + 1000


@pytest.mark.parametrize("task", TASKS)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), node=st.sampled_from([0, 2, 5, 16, 37]))
def test_no_label_reaches_its_own_node_and_no_held_out_label_reaches_any(task, seed, node):
    data = TASKS[task](graphs.academic(seed))
    papers, before = data["paper"], as_matrix(averages(data)[1])
    papers.y[~papers.train_mask] = other_than(papers.y)[~papers.train_mask]
    papers.y[-1] = 3 if task == "classes" else papers.y[-1]
    np.testing.assert_array_equal(as_matrix(averages(data)[1]), before)
    papers.y[node] = other_than(papers.y)[node]
    after = as_matrix(averages(data)[1])
    np.testing.assert_allclose(after[node], before[node], rtol=1e-6, atol=1e-12)
    assert ((after[node] == 0) == (before[node] == 0)).all()
    assert not np.allclose(after, before), "The other nodes do read it."


def traces(spread):
    return [trace_engine(make(graphs.academic()), OPTIONS | spread) for make in TASKS.values()]


@pytest.mark.parametrize(("size", "spread"), [(2, {"cache_size": 9000}), (3, {}), (2, {"layout": "meta"})])
def test_losses_and_gradients_are_the_same_on_any_ranks(size, spread):
    for task, expected, *found in zip(TASKS, traces({}), *run_ranks(size, traces, spread), strict=True):
        assert_same(expected, found, task)


def test_it_learns_from_the_neighbors_labels_alone_and_resumes_exactly(heta, tmp_path):
    data = graphs.shoppers()
    data["user", "bought", "item"].edge_index = data["item", "sold_to", "user"].edge_index.flip(0)
    data["item"].x, data["user"].x = torch.ones(30, 1), torch.ones(300, 1)
    command = "train", saved(data, tmp_path / "graph.pt"), "--model", "sehgnn"
    assert "Averaged along 4 metapaths" in heta(*command, "--out", tmp_path / "whole", "--epochs", 30).out
    assert result(tmp_path / "whole")["test_accuracy"] > 0.95
    heta(*command, "--out", tmp_path / "broken", "--epochs", 7)
    heta(*command, "--out", tmp_path / "broken", "--epochs", 30, "--resume")
    assert losses(tmp_path / "broken") == losses(tmp_path / "whole")
    heta("predict", tmp_path / "whole", "--out", tmp_path / "out.csv", "--embeddings", tmp_path / "vectors.npy")
    assert np.load(tmp_path / "vectors.npy").shape == (300, 64)
    assert train(data, tmp_path / "blind", model="sehgnn", answer_hops=0, epochs=30)["test_accuracy"] < 0.6


def test_an_awkward_graph_trains(tmp_path):
    assert train(graphs.awkward(), tmp_path, model="sehgnn", epochs=2, fanout=(1, 1, 1), quiet=True)["steps"] == 2


def train_on_own_machine(folder):
    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    machine = folder / f"machine-{os.environ['RANK']}"
    run_heta("train", machine / "parts", "--out", machine / "run", "--epochs", 2, *QUICK)


def test_each_machine_averages_its_own_sub_metatrees(heta, graph, tmp_path):
    out = heta("partition", graph, "--parts", 2, "--model", "sehgnn", "--out", tmp_path / "parts").out
    assert "the training answers by writes,rev_writes: 4 columns" in out
    for rank in range(2):
        parts = tmp_path / f"machine-{rank}" / "parts"
        shutil.copytree(tmp_path / "parts" / f"part-{1 - rank}", parts / f"part-{1 - rank}")
        shutil.copy(tmp_path / "parts" / "manifest.json", parts)
    run_ranks(2, train_on_own_machine, tmp_path)
    heta("train", graph, "--out", tmp_path / "alone", "--epochs", 2, "--model", "sehgnn", *QUICK)
    assert losses(tmp_path / "machine-0" / "run") == pytest.approx(losses(tmp_path / "alone"), rel=1e-9)
    assert "No rank has all that it takes" in heta("train", parts, "--out", tmp_path / "run", "--parts", 1, code=1).err


def test_too_many_metapaths_are_refused_at_once_and_naming_some_mends_it():
    with pytest.raises(HetaError, match=r"More than 256 metapaths.*--metapath"):
        Engine(graphs.academic(), model="sehgnn", fanout=(1,) * 30)
    assert len(averages(graphs.academic(), fanout=(1,) * 30, metapaths=["cites,cites,writes"])[0]) == 4 + 2

"""Each kernel against a few lines of NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare, kstest

from heta_pyg.data import edges as edges_module
from heta_pyg.data.edges import EdgeList
from heta_pyg.kernels import gather, hashing, sample
from heta_pyg.kernels.csc import offsets
from heta_pyg.sampling.numbering import Numbering

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(0, 400), st.booleans(), st.sampled_from([np.int32, np.int64, np.uint8]))
def test_edge_lists_become_sorted_neighbor_lists(seed, count, distinct, dtype):
    rng = np.random.default_rng(seed)
    sources, destinations = (
        rng.integers(60, size=count).astype(dtype),
        rng.geometric(0.4, count).clip(0, 8).astype(dtype),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(edges_module, "READ_EDGES", 37)
        patch.setattr(edges_module, "PASS_EDGES", 90)
        lists = EdgeList(((sources, destinations),), distinct).to_csc(60, 10)
    pairs = list(zip(destinations, sources, strict=True))
    assert list(zip(lists.destinations(), lists.indices, strict=True)) == sorted(set(pairs) if distinct else pairs)
    assert lists.indices.dtype == np.int32


@given(seeds, st.sampled_from([np.float16, np.float32, np.float64]), st.integers(1, 270))
def test_sum_rows_and_its_backward_pass_are_a_matrix_product(seed, dtype, width):
    rng = np.random.default_rng(seed)
    matrix, indptr = rng.normal(size=(20, width + 2)).astype(dtype), offsets(rng.integers(4, size=9))
    ids, scale, grad = rng.integers(20, size=indptr[-1]), rng.random(9), rng.normal(size=(9, width))
    dense = np.zeros((9, 20))
    np.add.at(dense, (np.repeat(np.arange(9), np.diff(indptr)), ids), np.repeat(scale, np.diff(indptr)))
    out, back = np.full((9, width), np.nan), np.full((20, width), np.nan)
    gather.sum_rows(out, matrix, indptr, ids, scale)
    gather.spread_rows(back, gather.Spread(grad, indptr, ids, scale), add=False)
    gather.spread_rows(back, gather.Spread(grad, indptr, ids, scale), add=True)
    np.testing.assert_allclose(out, dense @ matrix[:, :width].astype(float), atol=1e-12)
    np.testing.assert_allclose(back, 2 * dense.T @ grad, atol=1e-12)


def test_every_finite_float16_is_decoded_exactly():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)].reshape(-1, 32)
    out = np.empty(halves.shape, np.float32)
    gather.take_rows(out, halves, np.arange(len(halves)))
    np.testing.assert_array_equal(out, halves.astype(np.float32))


@given(seeds, st.integers(-1, 40).filter(bool))
def test_draws_are_distinct_and_depend_on_the_node_alone(seed, fanout):
    rng, key = np.random.default_rng(seed), hashing.key_of(seed)
    nodes, degrees = rng.permutation(1000)[:30], rng.integers(60, size=30)
    indptr, places = sample.draw_places(nodes, degrees, fanout, key)
    for index, drawn in enumerate(np.split(places, indptr[1:-1])):
        assert len(set(drawn)) == len(drawn) == (degrees[index] if fanout < 0 else min(fanout, degrees[index]))
        assert set(drawn) <= set(range(degrees[index]))
        alone = sample.draw_places(nodes[index : index + 1], degrees[index : index + 1], fanout, key)[1]
        np.testing.assert_array_equal(alone, drawn)


@pytest.mark.parametrize("over", ["nodes", "steps"])
def test_every_subset_of_neighbors_is_equally_likely(over):
    draws = [(np.arange(7000), 0)] if over == "nodes" else [(np.array([5]), step) for step in range(7000)]
    places = [sample.draw_places(ids, np.full(len(ids), 7), 3, hashing.key_of(0, step))[1] for ids, step in draws]
    _, counts = np.unique((1 << np.concatenate(places).reshape(-1, 3)).sum(1), return_counts=True)
    assert len(counts) == 35
    assert chisquare(counts).pvalue > 0.001


def test_long_lists_are_sampled_evenly():
    _, places = sample.draw_places(np.arange(4000), np.full(4000, 3_000_000_000), 25, hashing.key_of(1))
    assert kstest(places / 3e9, "uniform").pvalue > 0.001


def test_dropout_keeps_the_right_share_independently():
    keep = hashing.dropout_mask(np.arange(4000), 64, 0.3, hashing.key_of(0))
    assert keep.mean() == pytest.approx(0.7, abs=0.005)
    for neighbors in (keep[1:] & keep[:-1], keep[:, 1:] & keep[:, :-1]):
        assert neighbors.mean() == pytest.approx(0.49, abs=0.005)


def test_stored_runs_keep_their_draws():
    """A resumed run repeats the unbroken one only while these stay as they are."""
    key = hashing.key_of(0, 1, "neighbors", 0, ("a", "to", "b"))
    assert key == 2188724267844843270
    assert sample.draw_places(np.array([3]), np.array([100]), 4, key)[1].tolist() == [88, 31, 61, 7]
    assert hashing.shuffled(np.arange(6), key).tolist() == [4, 1, 5, 2, 3, 0]


def test_threads_change_no_bit():
    rng, threads, results = np.random.default_rng(0), torch.get_num_threads(), []
    grad, indptr = rng.normal(size=(900, 33)).astype(np.float32), offsets(rng.integers(30, size=900))
    ids, scale = rng.integers(50, size=indptr[-1]), rng.random(900, np.float32)
    for count in (1, 2):
        torch.set_num_threads(count)
        results.append(np.empty((50, 33), np.float32))
        gather.spread_rows(results[-1], gather.Spread(grad, indptr, ids, scale), add=False)
    torch.set_num_threads(threads)
    np.testing.assert_array_equal(*results)


@given(seeds, st.sampled_from([1, 64, 130, 100_000]), st.booleans())
def test_each_sampled_node_gets_one_row_after_the_first_ones(seed, count, by_appearance):
    rng, numbering = np.random.default_rng(seed), Numbering({"a": count}, by_appearance)
    for _ in range(2):
        first, *lists = (rng.integers(count, size=rng.integers(200)) for _ in range(3))
        rows = [ids.copy() for ids in lists]
        ids = numbering.number({"a": first}, [("a", each) for each in rows])["a"].tolist()
        assert ids[: len(first)] == first.tolist()
        assert sorted(ids[len(first) :]) == np.setdiff1d(np.concatenate(lists), first).tolist()
        assert np.concatenate(rows).tolist() == [ids.index(node) for node in np.concatenate(lists)]

"""Cached tables against `nn.Embedding` with `torch.optim.SparseAdam`."""

import copy

import pytest
import torch
import torch.distributed as dist
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from heta_pyg import CachedAdam, CachedEmbedding, HetaError
from tests.support.processes import run_ranks

ROWS, WIDTH = 11, 3
ROW_BYTES = 3 * WIDTH * 8
# Steps, each of some backward passes, each of two look-ups, each of any ids.
histories = st.lists(st.lists(st.tuples(*[st.lists(st.integers(0, ROWS - 1), max_size=7)] * 2), max_size=2), max_size=5)


def plain_table(**arguments):
    torch.manual_seed(0)
    return nn.Embedding(ROWS, WIDTH, sparse=True, dtype=torch.float64, **arguments)


def follow(history, table, optimizer, share=slice(None)):
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)
    for passes in history:
        optimizer.zero_grad()
        for look_ups in passes:
            sum((table(torch.tensor(ids[share], dtype=torch.int64)) + 1).sin().sum() for ids in look_ups).backward()
        optimizer.step()
        scheduler.step()


def check_against_sparse_adam(device="cpu"):
    group = dist.group.WORLD if dist.is_initialized() else None
    share = slice(dist.get_rank(), None, dist.get_world_size()) if group else slice(None)

    @settings(derandomize=True, deadline=None, max_examples=25, database=None)
    @given(histories, st.sampled_from([None, 4]))
    def check(history, padding):
        plain = plain_table(padding_idx=padding)
        oracle = torch.optim.SparseAdam(plain.parameters(), 0.1, (0.8, 0.9), 1e-6)
        follow(history, plain, oracle)
        for rows in (0, 2, ROWS):
            cached = CachedEmbedding(plain_table(padding_idx=padding), rows * ROW_BYTES, device, group)
            optimizer = CachedAdam(cached, 0.1, (0.8, 0.9), 1e-6)
            follow(history, cached, optimizer, share)
            assert len(cached.table.fast) == min(rows, len(range(ROWS)[share]))
            assert_close(cached.state_dict(), plain.state_dict(), rtol=1e-10, atol=1e-10)
            state = optimizer.state_dict()["state"][0]
            assert_close(
                state, oracle.state_dict()["state"].get(0, {n: 0 * v for n, v in state.items()}), rtol=1e-10, atol=1e-10
            )

    check()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_tables_and_moments_equal_sparse_adams(ranks):
    run_ranks(ranks, check_against_sparse_adam, make_group=ranks > 1)


def test_training_moves_between_plain_and_cached_tables_by_state_dict():
    history = [[([1, 2, 2], [7])], [([2, 3], [])]]
    unbroken, plain = plain_table(), plain_table()
    oracle, optimizer = (torch.optim.SparseAdam(table.parameters(), 0.1) for table in (unbroken, plain))
    cached = nn.Sequential(CachedEmbedding(nn.Embedding(ROWS, WIDTH).double(), 4 * ROW_BYTES, "cpu"))
    tables = [(nn.Sequential(plain), optimizer), (cached, CachedAdam(cached))]
    for turn in range(3):
        (table, optimizer), (other, other_optimizer) = tables[turn % 2], tables[1 - turn % 2]
        follow(history, unbroken, oracle)
        follow(history, table, optimizer)
        other.load_state_dict(table.state_dict())
        other_optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_close(cached[0].weight, unbroken.weight.detach(), rtol=1e-10, atol=1e-10)


def test_the_cache_learns_which_rows_are_hot():
    table = CachedEmbedding(plain_table(), 2 * ROW_BYTES, "cpu")
    follow([[([5, 9], [step % ROWS])] for step in range(8)], table, CachedAdam(table))
    table.table.hits = table.table.reads = 0
    assert table(torch.tensor([[5, 9], [9, 5]])).shape == (2, 2, WIDTH)
    assert table.hit_rate == 1


def test_mistakes_are_refused():
    table = CachedEmbedding(plain_table(), device="cpu")
    for ids in ([ROWS], [-1]):
        with pytest.raises(IndexError, match="out of range"):
            table(torch.tensor(ids))
    with pytest.raises(HetaError, match="max_norm"):
        CachedEmbedding(plain_table(max_norm=1))
    with pytest.raises(HetaError, match="not its parameters"):
        CachedAdam(table.parameters())
    with pytest.raises(RuntimeError, match="size mismatch"):
        table.load_state_dict(nn.Embedding(2, 2).state_dict())

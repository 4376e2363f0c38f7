"""Summing or averaging neighbors in one pass, with no copy of the inputs and no tensor per edge."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Input, Rows
from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.kernels.gather import Product, Spread, spread_rows, sum_rows, take_ids
from heta_pyg.kernels.memory import aligned
from heta_pyg.nn.second_order import with_higher_derivatives
from heta_pyg.sampling.blocks import Adjacency

_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}
_HUGE_VALUES = 1 << 20
# A matrix product multiplies about this many values in the time that a kernel takes to fetch one.
_PRODUCTS_FOR_A_READ = 8


def aggregate(x: Input, adjacency: Adjacency, mean: bool, then: Product | None = None) -> Tensor:
    """`[adjacency.num_rows, width]`: the sum or mean of each row's neighbors in `x`, and zero where there are none.

    If `kernels_can_read(x)`, they can make a product of the result on the way.
    """
    if not kernels_can_read(x):
        total = F.embedding_bag(adjacency.indices, dense(x), adjacency.indptr, mode="sum", include_last_offset=True)
        return total / adjacency.divisors().unsqueeze(1) if mean else total
    fast = _Aggregate.apply(anchor_of(x), x, adjacency, mean, then)
    if not isinstance(x, Tensor):
        return fast
    return with_higher_derivatives([fast], partial(_edge_by_edge, adjacency, mean), x)[0]


def rows_at(x: Input, places: Tensor) -> Tensor:
    """`x[places]`, on the CPU with the backward pass of our kernels."""
    if not kernels_can_read(x):
        return x.index_select(0, places) if isinstance(x, Tensor) else x[places]
    return aggregate(x, Adjacency(torch.arange(len(places) + 1), places), mean=False)


def some_rows(x: Input, index: slice | Tensor) -> Tensor | SparseRows:
    """`x[index]`, except that sparse rows stay so."""
    if isinstance(x, SparseRows):
        return x.some(index)
    return x if isinstance(x, Tensor) and isinstance(index, slice) and index == slice(0, len(x)) else x[index]


def dense(x: Input) -> Tensor:
    return x if isinstance(x, Tensor) else x[:]


def projects_first(x: Input, adjacency: Adjacency, channels: int, heads: int = 1, is_fused: bool = False) -> bool:
    """Whether it is less work to project all of `x` than the sums of its rows, of which each head has its own."""
    (rows, width), edges, per_product = x.shape, len(adjacency.indices), channels / _PRODUCTS_FOR_A_READ
    sums_first = width * (edges * (1 + (heads - 1) / 4) + adjacency.num_rows * per_product)
    passes = 3 if isinstance(x, Rows) else 1  # Those are first copied together, and their gradient is written out.
    products_first = rows * width * (passes + per_product) + edges * channels * (1 if is_fused else heads)
    return isinstance(x, SparseRows) or products_first < sums_first


def one_each(adjacency: Adjacency) -> Adjacency:
    """For inputs that have a row for each edge."""
    return replace(adjacency, indices=torch.arange(len(adjacency.indices), device=adjacency.indices.device))


def _edge_by_edge(adjacency: Adjacency, mean: bool, x: Tensor) -> list[Tensor]:
    messages = x.index_select(0, adjacency.indices)
    total = x.new_zeros(adjacency.num_rows, x.shape[1]).index_add(0, adjacency.destinations(), messages)
    return [total / adjacency.divisors().unsqueeze(1) if mean else total]


def empty_rows(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """On the CPU. A large one comes in huge pages, whose first writing takes a fraction of the time."""
    if math.prod(shape) < _HUGE_VALUES or dtype not in _NUMPY_TYPES:
        return torch.empty(*shape, dtype=dtype, device="cpu")
    return torch.from_numpy(aligned(tuple(shape), _NUMPY_TYPES[dtype]))


def kernels_can_read(x: Input) -> bool:
    return isinstance(x, Rows) or (isinstance(x, Tensor) and x.is_cpu and x.dtype in (torch.float32, torch.float64))


def anchor_of(x: Input) -> Tensor:
    return x.anchor if isinstance(x, Rows) else dense(x)


def locate(x: Input, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that holds the values of `x`, and where these rows are in it."""
    return (
        (x.stored, take_ids(x.ids, rows.numpy())) if isinstance(x, Rows) else (dense(x).detach().numpy(), rows.numpy())
    )


def hand_back(spread: Spread, rows: Rows | None, shape: Sequence[int]) -> Tensor | None:
    """What a backward pass returns for `anchor_of(x)`. If `x` is `rows`, they keep the gradient for their update."""
    if rows is not None:
        rows.pending.append(spread)
        return None
    out = empty_rows(shape, torch.from_numpy(spread.grad).dtype)
    spread_rows(out.numpy(), spread, add=False)
    return out


class _Aggregate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, x: Input, adjacency: Adjacency, mean: bool, then: Product | None) -> Tensor:
        out = empty_rows((adjacency.num_rows, x.shape[1]), x.dtype)
        counts = adjacency.divisors().to(x.dtype)
        scale = (counts.reciprocal_() if mean else counts.fill_(1)).numpy()
        matrix, ids = locate(x, adjacency.indices)
        sum_rows(out.numpy(), matrix, adjacency.indptr.numpy(), ids, scale, then)
        ctx.rows, ctx.shape, ctx.adjacency, ctx.scale = x if isinstance(x, Rows) else None, x.shape, adjacency, scale
        ctx.set_materialize_grads(False)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 5
        spread = Spread(grad.numpy(), ctx.adjacency.indptr.numpy(), ctx.adjacency.indices.numpy(), ctx.scale)
        return hand_back(spread, ctx.rows, ctx.shape), None, None, None, None

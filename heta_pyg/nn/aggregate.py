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

from heta_pyg.cache.rows import Rows
from heta_pyg.kernels.gather import spread_rows, sum_rows
from heta_pyg.kernels.memory import aligned
from heta_pyg.nn.second_order import with_higher_derivatives
from heta_pyg.sampling.blocks import Adjacency

Input = Tensor | Rows
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}
_HUGE_VALUES = 1 << 20


def aggregate(x: Input, adjacency: Adjacency, mean: bool) -> Tensor:
    """`[adjacency.num_rows, width]`: the sum or mean of each row's neighbors in `x`, and zero where there are none."""
    if not kernels_can_read(x):
        assert isinstance(x, Tensor)
        total = F.embedding_bag(adjacency.indices, x, adjacency.indptr, mode="sum", include_last_offset=True)
        return total / adjacency.divisors().unsqueeze(1) if mean else total
    fast = _Aggregate.apply(anchor_of(x), x, adjacency, mean)
    return (
        fast if isinstance(x, Rows) else with_higher_derivatives([fast], partial(_edge_by_edge, adjacency, mean), x)[0]
    )


def rows_at(x: Input, places: Tensor) -> Tensor:
    """`x[places]`, on the CPU with the backward pass of our kernels."""
    if not kernels_can_read(x):
        assert isinstance(x, Tensor)
        return x.index_select(0, places)
    return aggregate(x, Adjacency(torch.arange(len(places) + 1), places), mean=False)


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
    return isinstance(x, Rows) or (x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64))


def anchor_of(x: Input) -> Tensor:
    return x.anchor if isinstance(x, Rows) else x


def locate(x: Input, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that holds the values of `x`, and where these rows are in it."""
    return (x.stored, x.ids[rows.numpy()]) if isinstance(x, Rows) else (x.detach().numpy(), rows.numpy())


class _Aggregate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, x: Input, adjacency: Adjacency, mean: bool) -> Tensor:
        out = empty_rows((adjacency.num_rows, x.shape[1]), x.dtype)
        counts = adjacency.divisors().to(x.dtype)
        scale = (counts.reciprocal_() if mean else counts.fill_(1)).numpy()
        matrix, ids = locate(x, adjacency.indices)
        sum_rows(out.numpy(), matrix, adjacency.indptr.numpy(), ids, scale)
        ctx.rows, ctx.shape, ctx.adjacency, ctx.scale = x if isinstance(x, Rows) else None, x.shape, adjacency, scale
        ctx.set_materialize_grads(False)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if grad is None:
            return None, None, None, None
        out, add = (empty_rows(ctx.shape, grad.dtype), False) if ctx.rows is None else ctx.rows.gradient_buffer()
        adjacency = ctx.adjacency
        spread_rows(out.numpy(), grad.numpy(), adjacency.indptr.numpy(), adjacency.indices.numpy(), ctx.scale, add)
        return out if ctx.rows is None else None, None, None, None

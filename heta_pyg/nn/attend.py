"""Attention over raw rows: score them with a folded query, sum them for each head, and leave projecting for last."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Input, Rows
from heta_pyg.kernels import attention
from heta_pyg.kernels.gather import sum_by_id
from heta_pyg.nn.aggregate import anchor_of, empty_rows, kernels_can_read, locate, projects_first
from heta_pyg.nn.second_order import with_higher_derivatives
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

_WIDE = 8


@dataclass(frozen=True)
class Attention:
    """Weighs `x[j] @ value + bias` by the softmax of `leaky_relu(x[j] @ query + offset + of_edges)` over neighbors.

    Attributes:
        query: `[heads, rows, width]`, or `[heads, 1, width]` if all rows have the same.
        offset: `[rows, heads]`.
        value: `[heads, width, channels]`.
        bias: `[heads, channels]`.
        of_edges: `[edges, heads]`.
        keep: `[edges, heads]`: what dropout multiplies each weight by, after the softmax.
    """

    query: Tensor
    offset: Tensor
    value: Tensor
    slope: float = 1.0
    bias: Tensor | None = None
    of_edges: Tensor | None = None
    keep: Tensor | None = None


def suits_kernel(x: Input, adjacency: Adjacency, channels: int, heads: int) -> bool:
    """If not, `projected` serves. On the CPU it has no kernels, and so pays only where it narrows the rows a lot."""
    is_wide = x.shape[1] >= _WIDE * channels and projects_first(x, adjacency, channels, heads)
    return kernels_can_read(x) and not is_wide


def attend(x: Input, adjacency: Adjacency, given: Attention) -> Softmax:
    """For an `x` that `suits_kernel`."""
    tensors = given.query, given.offset, given.value, given.of_edges, given.keep
    weights = [None if tensor is None else tensor.to(x.dtype) for tensor in tensors]
    *sums, maximum = _Attend.apply(anchor_of(x), *weights, x, adjacency, given.slope)
    if isinstance(x, Tensor):
        sums = list(with_higher_derivatives(sums, partial(_edge_by_edge, adjacency, given.slope), x, *weights))
    total, denominator, kept = sums
    total = total if given.bias is None else torch.addcmul(total, kept.unsqueeze(-1), given.bias.to(total.dtype))
    return Softmax(total, denominator.unsqueeze(-1), maximum.unsqueeze(-1))


def _edge_by_edge(
    adjacency: Adjacency,
    slope: float,
    x: Tensor,
    query: Tensor,
    offset: Tensor,
    value: Tensor,
    of_edges: Tensor | None,
    keep: Tensor | None,
) -> list[Tensor]:
    """What the kernel gives, in operations that have derivatives of any order."""
    neighbors, rows = x.index_select(0, adjacency.indices), adjacency.destinations()
    queries = query if query.shape[1] == 1 else query.index_select(1, rows)
    scores = (neighbors * queries).sum(2).T + offset.index_select(0, rows)
    scores = F.leaky_relu(scores if of_edges is None else scores + of_edges, slope)
    values = (neighbors @ value).transpose(0, 1)
    with_ones = torch.cat([values, values.new_ones(*values.shape[:2], 1)], dim=2)
    softmax = Softmax.over(scores, with_ones if keep is None else with_ones * keep.unsqueeze(2), rows, len(offset))
    return [softmax.total[..., :-1], softmax.denominator[..., 0], softmax.total[..., -1], softmax.maximum[..., 0]]


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        anchor: Tensor,
        query: Tensor,
        offset: Tensor,
        value: Tensor,
        of_edges: Tensor | None,
        keep: Tensor | None,
        x: Input,
        adjacency: Adjacency,
        slope: float,
    ) -> tuple[Tensor, ...]:
        matrix, ids = locate(x, adjacency.indices)
        ctx.edges = matrix, adjacency.indptr.numpy(), ids
        by_edge = [(offset[:0] if tensor is None else tensor).numpy() for tensor in (of_edges, keep)]
        outputs, ctx.weights = attention.attend(
            ctx.edges, query.numpy(), offset.numpy(), value.numpy(), slope, *by_edge
        )
        ctx.rows, ctx.shape, ctx.adjacency, ctx.keep = (
            x if isinstance(x, Rows) else None,
            x.shape,
            adjacency,
            by_edge[1],
        )
        ctx.save_for_backward(anchor, query, value)  # The anchor, so that autograd notices if `x` is changed in place.
        results = tuple(map(torch.from_numpy, outputs))
        ctx.mark_non_differentiable(results[-1])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_total: Tensor | None, *of_rows: Tensor | None) -> Any:
        if grad_total is None:  # `attend`'s callers use the other sums only with it.
            return (None,) * 9
        (_, query, value), zeros = ctx.saved_tensors, grad_total.new_zeros(grad_total.shape[:2])
        of_denominator, of_kept = ((zeros if grad is None else grad).numpy() for grad in of_rows[:2])
        arrays = grad_total.numpy(), of_denominator, of_kept, query.numpy(), value.numpy(), ctx.keep
        *grads, grad_edges = attention.attend_backward(ctx.edges, ctx.weights, *arrays, ctx.needs_input_grad[0])
        grad_x = None
        if ctx.needs_input_grad[0]:
            grad_x, add = (
                (empty_rows(ctx.shape, grad_total.dtype), False) if ctx.rows is None else ctx.rows.gradient_buffer()
            )
            sum_by_id(grad_x.numpy(), grad_edges, ctx.adjacency.indices.numpy(), add)
        wanted = zip(grads, ctx.needs_input_grad[1:], strict=False)
        of_weights = (torch.from_numpy(grad) if needed else None for grad, needed in wanted)
        return grad_x if ctx.rows is None else None, *of_weights, None, None, None, None

"""Attention on our kernels, mostly over raw rows: score them with a folded query, sum them, and project last."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Input, Rows
from heta_pyg.kernels import attention, by_head
from heta_pyg.kernels.gather import Spread
from heta_pyg.nn.aggregate import anchor_of, hand_back, kernels_can_read, locate, projects_first
from heta_pyg.nn.second_order import with_higher_derivatives
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

_WIDE = 8


@dataclass(frozen=True)
class Attention:
    """Weighs `value @ x[j] + bias` by the softmax of `leaky_relu(query @ key @ x[j] + offset + of_edges)`.

    It stands for a `Softmax` that is not yet computed, since the kernel does less if only the result is asked for.

    Attributes:
        x: One that kernels can read.
        query: `[rows, heads, depth]`, or None for ones at depth 1.
        key: `[heads, depth, width]`.
        value: `[heads, channels, width]`. None if `x` is a tensor that is projected already. Each head then has its own
            channels of `x`, to which its key belongs, and there is no query; a key of depth 0 leaves `x` unscored.
        offset: `[rows, heads]`.
        bias: `[heads, channels]`.
        of_edges: `[edges, heads]`.
        keep: `[edges, heads]`: what dropout multiplies each weight by, after the softmax.
    """

    x: Input
    adjacency: Adjacency
    query: Tensor | None
    key: Tensor
    value: Tensor | None
    offset: Tensor
    slope: float = 1.0
    bias: Tensor | None = None
    of_edges: Tensor | None = None
    keep: Tensor | None = None

    def result(self) -> Tensor:
        return self._run(divides=True).total

    def pack(self) -> Tensor:
        return self._run(divides=False).pack()

    def _run(self, divides: bool) -> Softmax:
        x, settings = self.x, (self.adjacency, self.slope, divides)
        tensors = self.query, self.key, self.value, self.offset, self.of_edges, self.keep
        weights = [None if tensor is None else tensor.to(x.dtype) for tensor in tensors]
        *sums, maximum = _Attend.apply(anchor_of(x), *weights, x, *settings)
        if isinstance(x, Tensor):
            sums = list(with_higher_derivatives(sums, partial(_edge_by_edge, *settings), x, *weights))
        total, denominator, kept = sums
        if self.bias is not None:
            total = torch.addcmul(total, kept.unsqueeze(-1), self.bias.to(total.dtype))
        return Softmax(total, denominator.unsqueeze(-1), maximum.unsqueeze(-1))


def suits_kernel(x: Input, adjacency: Adjacency, channels: int, heads: int) -> bool:
    """For a query that meets the keys. If not, `nn/projected.py` serves, which pays only if it narrows rows a lot."""
    is_wide = x.shape[1] >= _WIDE * channels and projects_first(x, adjacency, channels, heads)
    return kernels_can_read(x) and not is_wide


def _edge_by_edge(
    adjacency: Adjacency,
    slope: float,
    divides: bool,
    x: Tensor,
    query: Tensor | None,
    key: Tensor,
    value: Tensor | None,
    offset: Tensor,
    of_edges: Tensor | None,
    keep: Tensor | None,
) -> list[Tensor]:
    """What the kernel gives, in operations that have derivatives of any order."""
    neighbors, rows = x.index_select(0, adjacency.indices), adjacency.destinations()
    if value is None:
        values = neighbors.unflatten(1, (len(key), -1))
        keys = (values.unsqueeze(2) * key).sum(3)
    else:
        keys, values = ((neighbors @ weight.mT).transpose(0, 1) for weight in (key, value))
    scores = (keys if query is None else keys * query.index_select(0, rows)).sum(2) + offset.index_select(0, rows)
    scores = F.leaky_relu(scores if of_edges is None else scores + of_edges, slope)
    with_ones = torch.cat([values, values.new_ones(*values.shape[:2], 1)], dim=2)
    softmax = Softmax.over(scores, with_ones if keep is None else with_ones * keep.unsqueeze(2), rows, len(offset))
    total = softmax.result() if divides else softmax.total
    return [total[..., :-1], softmax.denominator[..., 0], total[..., -1]]


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        anchor: Tensor,
        query: Tensor | None,
        key: Tensor,
        value: Tensor | None,
        offset: Tensor,
        of_edges: Tensor | None,
        keep: Tensor | None,
        x: Input,
        adjacency: Adjacency,
        slope: float,
        divides: bool,
    ) -> tuple[Tensor, ...]:
        matrix, ids = locate(x, adjacency.indices)
        queries = key.new_empty(0, *key.shape[:2]) if query is None else query
        weights = queries.numpy(), key.numpy(), (key[:0] if value is None else value).numpy(), offset.numpy()
        terms, kept = ((offset[:0] if tensor is None else tensor).numpy() for tensor in (of_edges, keep))
        ctx.given = attention.Given(matrix, adjacency.indptr.numpy(), ids, *weights, terms, kept, slope, divides)
        outputs, ctx.by_edge = (by_head if value is None else attention).attend(ctx.given)
        ctx.rows, ctx.shape, ctx.sources = x if isinstance(x, Rows) else None, x.shape, adjacency.indices.numpy()
        ctx.save_for_backward(value, key, query, anchor)  # So that autograd notices if one is changed in place.
        results = tuple(map(torch.from_numpy, outputs))
        ctx.mark_non_differentiable(results[-1])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_total: Tensor | None, *of_rows: Tensor | None) -> Any:
        if grad_total is None:  # The other sums are used only with it.
            return (None,) * 11
        value, key, *_ = ctx.saved_tensors
        to_x, to_query = ctx.needs_input_grad[:2]
        zeros = key.new_zeros(grad_total.shape[:2])
        given = tuple((zeros if grad is None else grad).numpy() for grad in (grad_total, *of_rows[:2]))
        if value is None:
            *grads, grad_rows = by_head.attend_backward(ctx.given, ctx.by_edge, given)
            grad_x = torch.from_numpy(grad_rows) if to_x else None
        else:
            *grads, grad_edges = attention.attend_backward(ctx.given, ctx.by_edge, given, to_query, to_x)
            grad_x = hand_back(Spread.one_each(grad_edges, ctx.sources), ctx.rows, ctx.shape) if to_x else None
        wanted = zip(grads, ctx.needs_input_grad[1:], strict=False)
        return grad_x, *(torch.from_numpy(grad) if needed else None for grad, needed in wanted), *(None,) * 5

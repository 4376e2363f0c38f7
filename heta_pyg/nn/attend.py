"""Attention over raw rows: score them with a folded query, sum them for each head, and leave projecting for last."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Rows
from heta_pyg.kernels import attention
from heta_pyg.kernels.gather import sum_by_id
from heta_pyg.nn.aggregate import Input, anchor_of, kernels_can_read, locate
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency


def attend(x: Input, adjacency: Adjacency, query: Tensor, offset: Tensor, slope: float, value: Tensor) -> Softmax:
    """The softmax over each row's neighbors `j` of `leaky_relu(x[j] @ query + offset)`, applied to `x[j] @ value`.

    Args:
        query: `[heads, rows, width]`, or `[heads, 1, width]` if all rows have the same.
        offset: `[rows, heads]`.
        value: `[heads, width, channels]`.
    """
    if kernels_can_read(x):
        weights = (tensor.to(x.dtype) for tensor in (query, offset, value))
        total, denominator, maximum = _Attend.apply(anchor_of(x), *weights, x, adjacency, slope)
    else:
        assert isinstance(x, Tensor)
        wide = torch.promote_types(x.dtype, torch.float32)
        total, denominator, maximum = _attend_with_torch(x.to(wide), adjacency, query.to(wide), offset.to(wide), slope)
        total = torch.bmm(total.to(x.dtype), value).transpose(0, 1)
    return Softmax(total, denominator.unsqueeze(-1), maximum.unsqueeze(-1))


def _attend_with_torch(
    x: Tensor, adjacency: Adjacency, query: Tensor, offset: Tensor, slope: float
) -> tuple[Tensor, Tensor, Tensor]:
    sources, rows = adjacency.indices, adjacency.destinations()
    if query.shape[1] == 1:
        scores = (x @ query[:, 0].T)[sources]
    else:
        neighbors = x[sources]
        scores = torch.stack([(neighbors * head[rows]).sum(1) for head in query], dim=1)
    scores = F.leaky_relu(scores + offset[rows], slope)
    maximum = torch.full_like(offset, torch.finfo(offset.dtype).min)
    maximum.scatter_reduce_(0, rows.unsqueeze(1).expand_as(scores), scores.detach(), "amax")
    weights = (scores - maximum[rows]).exp()
    totals = [
        F.embedding_bag(sources, x, adjacency.indptr, mode="sum", per_sample_weights=head, include_last_offset=True)
        for head in weights.T.contiguous()
    ]
    return torch.stack(totals), torch.zeros_like(offset).index_add(0, rows, weights), maximum


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        anchor: Tensor,
        query: Tensor,
        offset: Tensor,
        value: Tensor,
        x: Input,
        adjacency: Adjacency,
        slope: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        matrix, ids = locate(x, adjacency.indices)
        ctx.edges = matrix, adjacency.indptr.numpy(), ids
        outputs, ctx.weights = attention.attend(ctx.edges, query.numpy(), offset.numpy(), value.numpy(), slope)
        total, denominator, maximum = map(torch.from_numpy, outputs)
        ctx.rows, ctx.shape, ctx.adjacency = x if isinstance(x, Rows) else None, x.shape, adjacency
        ctx.save_for_backward(anchor, query, value)  # The anchor, so that autograd notices if `x` is changed in place.
        ctx.mark_non_differentiable(maximum)
        ctx.set_materialize_grads(False)
        return total, denominator, maximum

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_total: Tensor | None, grad_denominator: Tensor | None, _: None) -> Any:
        if grad_total is None or grad_denominator is None:  # `attend`'s callers use both or neither.
            return (None,) * 7
        _, query, value = ctx.saved_tensors
        arrays = grad_total.numpy(), grad_denominator.numpy(), query.numpy(), value.numpy()
        *grads, grad_edges = attention.attend_backward(ctx.edges, ctx.weights, *arrays, ctx.needs_input_grad[0])
        grad_x = None
        if ctx.needs_input_grad[0]:
            grad_x, add = (grad_total.new_empty(ctx.shape), False) if ctx.rows is None else ctx.rows.gradient_buffer()
            sum_by_id(grad_x.numpy(), grad_edges, ctx.adjacency.indices.numpy(), add)
        return grad_x if ctx.rows is None else None, *map(torch.from_numpy, grads), None, None, None

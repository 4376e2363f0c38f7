"""Running the convs of a bundle's relations as one, with work that follows its edges and not its rows."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Input
from heta_pyg.devices import narrowed
from heta_pyg.nn.aggregate import aggregate, rows_at
from heta_pyg.nn.attention_convs import GAT
from heta_pyg.nn.conv_terms import Fused, LinearConv
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Bundle


def as_one(convs: Sequence[Fused | None]) -> list[Fused] | None:
    """The same convs, if all are fused and alike."""
    fused = [conv for conv in convs if conv is not None]
    settings = {conv.settings for conv in fused}
    return fused if len(fused) == len(convs) and len(settings) == 1 and None not in settings else None


def from_neighbors(convs: Sequence[Fused], x: Input, x_dst: Tensor | None, bundle: Bundle) -> Tensor:
    """`[bundle.num_rows, channels]`: the sum over the relations of what depends on the neighbors."""
    if isinstance(first := convs[0], LinearConv):
        weights = torch.stack([conv.neighbors.weight for conv in convs if isinstance(conv, LinearConv)])
        by_list = grouped_linear(aggregate(x, bundle.lists, first.mean), weights, bundle.bounds)
    else:
        assert x_dst is not None
        by_list = _attend([conv for conv in convs if isinstance(conv, GAT)], x, x_dst, bundle)
    return by_list.new_zeros(bundle.num_rows, by_list.shape[1]).index_add(0, bundle.destinations, by_list)


def from_nodes(convs: Sequence[Fused], x_dst: Input) -> Tensor | None:
    """The sum of the convs' `from_node`, by one product."""
    weights = [root.weight for conv in convs if (root := conv.root) is not None]
    biases = [bias for conv in convs if (bias := conv.bias) is not None]
    terms = [linear(x_dst, torch.stack(weights).sum(0))] if weights else []
    terms += [torch.stack(biases).sum(0).expand(len(x_dst), -1)] if biases else []
    return reduce(torch.add, terms) if terms else None


def grouped_linear(x: Tensor, weights: Tensor, bounds: Sequence[int]) -> Tensor:
    """`x[bounds[i]:bounds[i + 1]] @ weights[i].T` for each `i`, as one step of autograd that copies nothing."""
    x, weights = narrowed(x), narrowed(weights)
    groups = [(group, slice(start, stop)) for group, (start, stop) in enumerate(pairwise(bounds)) if start < stop]
    return _GroupedLinear.apply(x, weights, groups)


def _attend(convs: Sequence[GAT], x: Input, x_dst: Tensor, bundle: Bundle) -> Tensor:
    conv, lists = convs[0].conv, bundle.lists

    def projected(side: str) -> tuple[Tensor, Tensor]:
        """The weights of one end, and its attention vectors folded through them."""
        weights = torch.stack([(getattr(each.conv, f"lin_{side}") or each.conv.lin).weight for each in convs])
        attention = torch.cat([getattr(each.conv, f"att_{side}") for each in convs])
        return weights, torch.einsum("rhc,rhci->rhi", attention, weights.unflatten(1, (conv.heads, -1)))

    (to_values, to_scores), (_, to_offsets) = projected("src"), projected("dst")
    weights = torch.cat([to_values, to_scores.to(to_values.dtype)], dim=1)
    by_edge = grouped_linear(rows_at(x, lists.indices), weights, bundle.edge_bounds)
    values, scores = by_edge.split([to_values.shape[1], conv.heads], dim=1)
    offsets = grouped_linear(rows_at(x_dst, bundle.destinations), to_offsets, bundle.bounds)
    list_of = lists.destinations()
    scores = F.leaky_relu(scores + offsets.index_select(0, list_of), conv.negative_slope)
    return convs[0].join_heads(Softmax.over(scores, values.unflatten(1, (conv.heads, -1)), list_of, lists.num_rows))


class _GroupedLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, groups: list[tuple[int, slice]]) -> Tensor:
        out, turned = x.new_empty(len(x), weights.shape[1]), weights.mT
        for group, rows in groups:
            torch.mm(x[rows], turned[group], out=out[rows])
        ctx.save_for_backward(x, weights)
        ctx.groups = groups
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        (x, weights), grad = ctx.saved_tensors, grad.contiguous()
        grad_x, grad_weights = (
            torch.empty_like(x) if ctx.needs_input_grad[0] else None,
            weights.new_zeros(weights.shape),
        )
        for group, rows in ctx.groups:
            torch.mm(grad[rows].T, x[rows], out=grad_weights[group])
            if grad_x is not None:
                torch.mm(grad[rows], weights[group], out=grad_x[rows])
        return grad_x, grad_weights, None

"""GATv2's scores, with no tensor of channels for each edge in the forward pass."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.kernels import additive
from heta_pyg.kernels.gather import Spread
from heta_pyg.nn.aggregate import hand_back, kernels_can_read
from heta_pyg.nn.second_order import with_higher_derivatives
from heta_pyg.sampling.blocks import Adjacency


def additive_scores(keys: Tensor, queries: Tensor, attention: Tensor, adjacency: Adjacency, slope: float) -> Tensor:
    """`[edges, heads]`: `attention[head] @ leaky_relu(keys[source] + queries[row])`, over that head's channels."""

    def edge_by_edge(keys: Tensor, queries: Tensor, attention: Tensor) -> list[Tensor]:
        both = keys.index_select(0, adjacency.indices) + queries.index_select(0, adjacency.destinations())
        return [(F.leaky_relu(both, slope).unflatten(1, attention.shape) * attention).sum(2)]

    if not kernels_can_read(keys):
        return edge_by_edge(keys, queries, attention)[0]
    spread = torch.block_diag(*attention.to(keys.dtype))
    fast = _Scores.apply(keys, queries.to(keys.dtype), spread, adjacency, slope)
    return with_higher_derivatives([fast], edge_by_edge, keys, queries, attention)[0]


class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, keys: Tensor, queries: Tensor, attention: Tensor, edges: Adjacency, slope: float) -> Tensor:
        ctx.rest = edges.indptr.numpy(), edges.indices.numpy(), slope
        ctx.save_for_backward(keys, queries, attention)
        ctx.set_materialize_grads(False)
        return torch.from_numpy(additive.scores(keys.numpy(), queries.numpy(), attention.numpy(), *ctx.rest))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 5
        arrays = [tensor.numpy() for tensor in (grad, *ctx.saved_tensors)]
        by_edge, *others = additive.scores_backward(*arrays, *ctx.rest)
        grad_keys = hand_back(Spread.one_each(by_edge, ctx.rest[1]), None, arrays[1].shape)
        return grad_keys, *map(torch.from_numpy, others), None, None

"""The convs that we know well enough to reorder: aggregate the raw rows first, then project the few results.

The PyG conv keeps its parameters; these are views of it.
"""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import GATConv, GraphConv, Linear, MeanAggregation, SAGEConv, SumAggregation

from heta_pyg.nn.aggregate import Input, aggregate
from heta_pyg.nn.attend import attend
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

_GLOBAL_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")


@dataclass(frozen=True)
class LinearConv:
    """`neighbors(sum or mean of the neighbors) + root(the node)`: `SAGEConv` and `GraphConv`."""

    neighbors: Linear
    root: Linear | None
    mean: bool

    @property
    def bias(self) -> Tensor | None:
        return self.neighbors.bias

    @property
    def settings(self) -> tuple[Any, ...]:
        """Convs with the same can run as one."""
        return self.mean, self.neighbors.weight.shape

    def __call__(self, x: Input, x_dst: Tensor, adjacency: Adjacency) -> Tensor:
        return plus(self.from_neighbors(x, adjacency), self.from_node(x_dst))

    def from_neighbors(self, x: Input, adjacency: Adjacency) -> Tensor:
        return linear(aggregate(x, adjacency, self.mean), self.neighbors.weight)

    def from_node(self, x_dst: Tensor) -> Tensor | None:
        return _affine(x_dst, self.root, self.bias)


@dataclass(frozen=True)
class AttentionConv:
    """`GATConv`. Its attention vectors are folded through the projections, so that they score raw rows."""

    conv: GATConv

    @property
    def root(self) -> Linear | None:
        return self.conv.res

    @property
    def bias(self) -> Tensor | None:
        return self.conv.bias

    @property
    def settings(self) -> tuple[Any, ...]:
        return self.conv.att_src.shape, self.conv.concat, self.conv.negative_slope

    def __call__(self, x: Input, x_dst: Tensor, adjacency: Adjacency) -> Tensor:
        return plus(self.join_heads(self.softmax(x, adjacency, self.offset(x_dst))), self.from_node(x_dst))

    def offset(self, x_dst: Tensor) -> Tensor:
        """`[rows, heads]`: the destination's part of each score."""
        return F.linear(x_dst, self._folded(self.conv.att_dst, self.conv.lin_dst).squeeze(1))

    def softmax(self, x: Input, adjacency: Adjacency, offset: Tensor) -> Softmax:
        query, value = self._folded(self.conv.att_src, self.conv.lin_src), self._by_head(self.conv.lin_src).mT
        return attend(x, adjacency, query, offset, self.conv.negative_slope, value)

    def join_heads(self, softmax: Softmax) -> Tensor:
        return softmax.result().flatten(1) if self.conv.concat else softmax.result().mean(1)

    def from_node(self, x_dst: Tensor) -> Tensor | None:
        return _affine(x_dst, self.root, self.bias)

    def _by_head(self, module: Linear | None) -> Tensor:
        return (module or self.conv.lin).weight.unflatten(0, (self.conv.heads, -1))

    def _folded(self, attention: Tensor, module: Linear | None) -> Tensor:
        return attention.transpose(0, 1) @ self._by_head(module)


Fused = LinearConv | AttentionConv


def fuse(conv: Any) -> Fused | None:
    """The fused form of a conv, if its exact type and settings are known and nothing observes or alters it."""
    if type(conv) not in (SAGEConv, GraphConv, GATConv) or not is_plain(conv):
        return None
    mean = type(conv.aggr_module) is MeanAggregation
    if not (mean or type(conv.aggr_module) is SumAggregation) or conv.node_dim not in (0, -2):
        return None
    if type(conv) is GATConv:
        unknown = mean or conv.add_self_loops or conv.lin_edge is not None or (conv.dropout and conv.training)
        return None if unknown else AttentionConv(conv)
    if type(conv) is GraphConv:
        return LinearConv(conv.lin_rel, conv.lin_root, mean)
    if conv.normalize or conv.project:
        return None
    return LinearConv(conv.lin_l, conv.lin_r if conv.root_weight else None, mean)


def is_plain(conv: nn.Module) -> bool:
    """Whether a PyG conv is as its constructor left it. Lazy sizes count as hooks until the first call."""
    if conv.flow != "source_to_target" or conv.explain:
        return False
    if any(getattr(torch.nn.modules.module, f"_global_{hooks}") for hooks in _GLOBAL_HOOKS):
        return False
    for module in conv.modules():
        attributes = vars(module)
        if not type(module).__module__.startswith(("torch_geometric.", "torch.nn.modules.container")):
            return False
        if attributes.keys() & {"forward", "message", "aggregate", "update"} or "parametrizations" in module._modules:
            return False
        if any(hooks for name, hooks in attributes.items() if name.endswith("_hooks") and "state_dict" not in name):
            return False
    return True


def _affine(x: Tensor, module: Linear | None, bias: Tensor | None) -> Tensor | None:
    if module is not None:
        return linear(x, module.weight, bias)
    return None if bias is None else bias.expand(len(x), -1)


def plus(out: Tensor, term: Tensor | None) -> Tensor:
    return out if term is None else out + term.to(out.dtype)

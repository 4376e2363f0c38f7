"""The convs that we know well enough to reorder: aggregate the raw rows first, then project the few results.

The PyG conv keeps its parameters; these are views of it.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import GraphConv, Linear, MeanAggregation, SAGEConv, SumAggregation

from heta_pyg.nn.aggregate import Input, aggregate
from heta_pyg.sampling.blocks import Adjacency

_GLOBAL_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")


@dataclass(frozen=True)
class LinearConv:
    """`neighbors(sum or mean of the neighbors) + root(the node)`: `SAGEConv` and `GraphConv`."""

    neighbors: Linear
    root: Linear | None
    mean: bool

    def __call__(self, x: Input, x_dst: Tensor, adjacency: Adjacency) -> Tensor:
        out = F.linear(aggregate(x, adjacency, self.mean), self.neighbors.weight, self.neighbors.bias)
        return out if self.root is None else out + F.linear(x_dst, self.root.weight)


def fuse(conv: nn.Module) -> LinearConv | None:
    """The fused form of a conv, if its exact class and settings are known and nothing observes or alters it."""
    if type(conv) not in (SAGEConv, GraphConv) or not is_plain(conv):
        return None
    if type(conv.aggr_module) not in (MeanAggregation, SumAggregation) or conv.node_dim not in (0, -2):
        return None
    mean = type(conv.aggr_module) is MeanAggregation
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

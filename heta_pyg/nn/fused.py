"""Which convs have a fused form."""

from functools import cache
from typing import Any

import torch
from torch import nn
from torch_geometric.nn import GATConv, GATv2Conv, GraphConv, MeanAggregation, SAGEConv, SumAggregation, TransformerConv

from heta_pyg.nn.attention_convs import GAT, GATv2, Transformer
from heta_pyg.nn.conv_terms import Fused, LinearConv

_GLOBAL_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")
_VIEWS: dict[type, Any] = {
    SAGEConv: LinearConv,
    GraphConv: LinearConv,
    GATConv: GAT,
    GATv2Conv: GATv2,
    TransformerConv: Transformer,
}


def fuse(conv: Any) -> Fused | None:
    """The fused form of a conv, if its exact type and settings are known and nothing observes or alters it."""
    return None if why_not_fused(conv) else _VIEWS[type(conv)](conv)


def why_not_fused(conv: Any) -> str | None:
    name = type(conv).__name__
    if type(conv) not in _VIEWS:
        return f"{name} is none of {', '.join(known.__name__ for known in _VIEWS)}"
    known = (SumAggregation, MeanAggregation) if _VIEWS[type(conv)] is LinearConv else (SumAggregation,)
    if type(conv.aggr_module) not in known or conv.node_dim not in (0, -2):
        return f"{name} has aggr={conv.aggr!r} and node_dim={conv.node_dim}"
    return f"{name} has project=True" if getattr(conv, "project", False) else why_not_plain(conv)


def why_not_plain(conv: nn.Module) -> str | None:
    """How a PyG conv differs from what its constructor left, if it does."""
    if conv.flow != "source_to_target" or conv.explain:
        return "it is being explained, or its flow is reversed"
    if any(getattr(torch.nn.modules.module, f"_global_{hooks}") for hooks in _GLOBAL_HOOKS):
        return "all modules have a hook"
    for module in conv.modules():
        attributes = vars(module)
        if module is not conv and not type(module).__module__.startswith(
            ("torch_geometric.", "torch.nn.modules.container")
        ):
            return f"it holds a {type(module).__name__}"
        if attributes.keys() & {"forward", "message", "aggregate", "update"} or "parametrizations" in module._modules:
            return "a method or a weight of it was replaced"
        if any(map(attributes.get, _hook_names(tuple(attributes)))):
            return "it has a hook, or lazy sizes that its first call settles"
    return None


@cache
def _hook_names(attributes: tuple[str, ...]) -> list[str]:
    return [name for name in attributes if name.endswith("_hooks") and "state_dict" not in name]

"""The convs that we know well enough to reorder: aggregate the raw rows first, then project the few results.

The PyG conv keeps its parameters; these are views of it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import (
    GATConv,
    GATv2Conv,
    GraphConv,
    Linear,
    MeanAggregation,
    SAGEConv,
    SumAggregation,
    TransformerConv,
)

from heta_pyg.nn.additive import additive_scores
from heta_pyg.nn.aggregate import Input, aggregate, one_each, rows_at
from heta_pyg.nn.attend import Attention, attend
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

_GLOBAL_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")


@dataclass(frozen=True)
class OfEdges:
    """What an attention conv has for each edge, in the order of an `Adjacency`. `keep` is its dropout's factor."""

    attributes: Tensor | None = None
    keep: Tensor | None = None


class Fused(ABC):
    """A conv as two terms: one from a node's neighbors, which is zero without any, and one linear in the node itself.

    Attributes:
        is_sum: Whether the result is just their sum.
        reads_destinations: Whether the first term needs the nodes' own rows.
        edge_width: That of the edge attributes which it reads, or 0.
        dropout: The rate at which it drops edges now.
    """

    root: Linear | None = None
    bias: Tensor | None = None
    is_sum = True
    has_self_loops = reads_destinations = False
    edge_width, dropout = 0, 0.0

    def __call__(self, x: Input, x_dst: Tensor, adjacency: Adjacency) -> Tensor:
        """On a block."""
        adjacency = adjacency.with_self_loops() if self.has_self_loops else adjacency
        edges = OfEdges(keep=self.draw(len(adjacency.indices), x_dst))
        return self.combine(self.from_neighbors(x, x_dst, adjacency, edges), self.from_node(x_dst))

    @property
    def splits(self) -> bool:
        """Whether the two terms can be on different ranks."""
        return self.is_sum and not self.has_self_loops

    @property
    @abstractmethod
    def widths(self) -> tuple[int, int | None]:
        """Of the sources, and of the destinations if it reads them."""

    @property
    def settings(self) -> object:
        """Convs with equal ones can run as one. None for one that runs only alone."""
        return None

    @abstractmethod
    def from_neighbors(self, x: Input, x_dst: Tensor | None, adjacency: Adjacency, edges: OfEdges) -> Tensor: ...

    def from_node(self, x_dst: Tensor) -> Tensor | None:
        if self.root is not None:
            return linear(x_dst, self.root.weight, self.bias)
        return None if self.bias is None else self.bias.expand(len(x_dst), -1)

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        return plus(from_neighbors, from_node)

    def draw(self, count: int, like: Tensor) -> Tensor | None:
        """`keep` for so many edges, as PyG would draw it."""
        return None


class LinearConv(Fused):
    """`neighbors(sum or mean of the neighbors) + root(the node)`: `SAGEConv` and `GraphConv`."""

    def __init__(self, conv: SAGEConv | GraphConv) -> None:
        self.mean = type(conv.aggr_module) is MeanAggregation
        if type(conv) is GraphConv:
            self.neighbors, self.root = conv.lin_rel, conv.lin_root
        else:
            self.neighbors, self.root = conv.lin_l, conv.lin_r if conv.root_weight else None
            self.is_sum = not conv.normalize
        self.bias = self.neighbors.bias

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.neighbors.weight.shape[1], None if self.root is None else self.root.weight.shape[1]

    @property
    def settings(self) -> object:
        return (self.mean, self.neighbors.weight.shape) if self.is_sum else None

    def from_neighbors(self, x: Input, x_dst: Tensor | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        return linear(aggregate(x, adjacency, self.mean), self.neighbors.weight)

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        out = plus(from_neighbors, from_node)
        return out if self.is_sum else unit_rows(out)


class AttentionConv(Fused):
    """A softmax over each node's neighbors, which needs of the node only its `query`."""

    reads_destinations = True

    def __init__(self, conv: Any) -> None:
        self.conv, self.dropout = conv, conv.dropout if conv.training else 0.0
        self.has_self_loops = getattr(conv, "add_self_loops", False)
        self.edge_width = 0 if conv.lin_edge is None else conv.lin_edge.weight.shape[1]

    @property
    def query_width(self) -> int:
        return self.conv.heads * self.conv.out_channels

    @abstractmethod
    def query(self, x_dst: Tensor) -> Tensor:
        """`[rows, query_width]`."""

    @abstractmethod
    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax: ...

    def from_neighbors(self, x: Input, x_dst: Tensor | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        assert x_dst is not None
        return self.join_heads(self.softmax(x, adjacency, self.query(x_dst), edges))

    def join_heads(self, softmax: Softmax) -> Tensor:
        return softmax.result().flatten(1) if self.conv.concat else softmax.result().mean(1)

    def draw(self, count: int, like: Tensor) -> Tensor | None:
        return F.dropout(like.new_ones(count, self.conv.heads), self.dropout) if self.dropout else None

    def _by_head(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (self.conv.heads, -1))

    def _bias_by_head(self, module: Linear) -> Tensor | None:
        return None if module.bias is None else self._by_head(module.bias)


class GAT(AttentionConv):
    """Its attention vectors are folded through the projections, so that they score raw rows."""

    def __init__(self, conv: GATConv) -> None:
        super().__init__(conv)
        self.root, self.bias = conv.res, conv.bias
        self.of_sources, self.of_destinations = conv.lin_src or conv.lin, conv.lin_dst or conv.lin

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.of_sources.weight.shape[1], self.of_destinations.weight.shape[1]

    @property
    def settings(self) -> object:
        if self.dropout or self.has_self_loops:
            return None
        return self.conv.att_src.shape, self.conv.concat, self.conv.negative_slope

    @property
    def query_width(self) -> int:
        return self.conv.heads

    def query(self, x_dst: Tensor) -> Tensor:
        return F.linear(x_dst, self._folded(self.conv.att_dst, self.of_destinations).squeeze(1))

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax:
        conv, of_edges = self.conv, None
        if edges.attributes is not None and len(edges.attributes):
            of_edges = F.linear(edges.attributes, self._folded(conv.att_edge, conv.lin_edge).squeeze(1))
        folded, value = self._folded(conv.att_src, self.of_sources), self._by_head(self.of_sources.weight).mT
        return attend(x, adjacency, Attention(folded, query, value, conv.negative_slope, None, of_edges, edges.keep))

    def _folded(self, attention: Tensor, module: Linear) -> Tensor:
        return attention.transpose(0, 1) @ self._by_head(module.weight)


class GATv2(AttentionConv):
    """Its scores are not linear in the source, so the sources are projected first, and the kernel weighs those."""

    def __init__(self, conv: GATv2Conv) -> None:
        super().__init__(conv)
        self.root, self.bias = conv.res, conv.bias

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.conv.lin_l.weight.shape[1], self.conv.lin_r.weight.shape[1]

    def query(self, x_dst: Tensor) -> Tensor:
        return linear(x_dst, self.conv.lin_r.weight, self.conv.lin_r.bias)

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax:
        conv = self.conv
        if len(adjacency.indices) < len(x) or edges.attributes is not None:
            x, adjacency = rows_at(x, adjacency.indices), one_each(adjacency)
        values = linear(x if isinstance(x, Tensor) else x[:], conv.lin_l.weight, conv.lin_l.bias)
        keys = values if edges.attributes is None else values + F.linear(edges.attributes, conv.lin_edge.weight)
        scores = additive_scores(keys, query, conv.att[0], adjacency, conv.negative_slope)
        own_channels = self._by_head(values.new_ones(self.query_width).diag_embed()).mT
        nothing = values.new_zeros(conv.heads, 1, self.query_width), scores.new_zeros(len(query), conv.heads)
        return attend(values, adjacency, Attention(*nothing, own_channels, of_edges=scores, keep=edges.keep))


class Transformer(AttentionConv):
    """Each row's query is folded through the keys' projection. An edge's attributes stand beside its source's row."""

    def __init__(self, conv: TransformerConv) -> None:
        super().__init__(conv)
        self.root, self.bias = (conv.lin_skip, conv.lin_skip.bias) if conv.root_weight else (None, None)
        self.is_sum = conv.lin_beta is None

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.conv.lin_key.weight.shape[1], self.conv.lin_query.weight.shape[1]

    def query(self, x_dst: Tensor) -> Tensor:
        return linear(x_dst, self.conv.lin_query.weight, self.conv.lin_query.bias)

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax:
        conv, weights = self.conv, [self.conv.lin_key.weight, self.conv.lin_value.weight]
        if edges.attributes is not None:
            x, adjacency = torch.cat([rows_at(x, adjacency.indices), edges.attributes], dim=1), one_each(adjacency)
            weights = [torch.cat([weight, conv.lin_edge.weight], dim=1) for weight in weights]
        (key, value), scale = map(self._by_head, weights), 1 / math.sqrt(conv.out_channels)
        queries, key_bias = query.unflatten(1, (conv.heads, -1)), self._bias_by_head(conv.lin_key)
        offset = query.new_zeros(queries.shape[:2]) if key_bias is None else (queries * (key_bias * scale)).sum(2)
        folded, bias = queries.transpose(0, 1) @ (key * scale), self._bias_by_head(conv.lin_value)
        return attend(x, adjacency, Attention(folded, offset, value.mT, bias=bias, keep=edges.keep))

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        if self.is_sum or from_node is None:
            return plus(from_neighbors, from_node)
        both = torch.cat([from_neighbors, from_node, from_neighbors - from_node], dim=1)
        return torch.lerp(from_neighbors, from_node, self.conv.lin_beta(both).sigmoid())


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
        if any(hooks for name, hooks in attributes.items() if name.endswith("_hooks") and "state_dict" not in name):
            return "it has a hook, or lazy sizes that its first call settles"
    return None


def plus(out: Tensor, term: Tensor | None) -> Tensor:
    return out if term is None else out + term.to(out.dtype)


def unit_rows(rows: Tensor) -> Tensor:
    """`F.normalize`, whose own backward pass takes twice as many passes over the rows."""
    return rows * torch.linalg.vecdot(rows, rows).clamp(min=1e-24).rsqrt().unsqueeze(1)

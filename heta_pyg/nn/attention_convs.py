"""The fused forms of PyG's attention convs."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.nn import GATConv, GATv2Conv, Linear, TransformerConv

from heta_pyg.cache.rows import Input
from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.data.schema import EdgeType
from heta_pyg.nn.additive import additive_scores
from heta_pyg.nn.aggregate import kernels_can_read, one_each, projects_first, rows_at
from heta_pyg.nn.attend import Attention, suits_kernel
from heta_pyg.nn.conv_terms import Fused, OfEdges, plus
from heta_pyg.nn.linear import linear
from heta_pyg.nn.projected import Lists, project, project_sources
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency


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
    def query(self, x_dst: Input) -> Tensor:
        """`[rows, query_width]`."""

    @abstractmethod
    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax | Attention: ...

    def from_neighbors(self, x: Input, x_dst: Input | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        assert x_dst is not None
        return self.from_query(x, adjacency, self.query(x_dst), edges)

    def from_query(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Tensor:
        return self.join_heads(self.softmax(x, adjacency, query, edges))

    def join_heads(self, softmax: Softmax | Attention) -> Tensor:
        by_head = softmax.result()
        return by_head.flatten(1) if self.conv.concat else by_head.mean(1)

    def draw(self, count: int) -> Tensor | None:
        if not self.dropout:
            return None
        return F.dropout(next(self.conv.parameters()).new_ones(count, self.conv.heads), self.dropout)

    def _by_head(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (self.conv.heads, -1))

    def _bias_by_head(self, module: Linear) -> Tensor | None:
        return None if module.bias is None else self._by_head(module.bias)


class GAT(AttentionConv):
    """Its attention vectors are folded through the projections to score raw rows, unless projecting is less work."""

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

    def query(self, x_dst: Input) -> Tensor:
        return linear(x_dst, self.query_weight())

    def query_weight(self) -> Tensor:
        return self._folded(self.conv.att_dst, self.of_destinations).squeeze(1)

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax | Attention:
        conv, of_edges = self.conv, None
        if edges.attributes is not None and len(edges.attributes):
            of_edges = F.linear(edges.attributes, self._folded(conv.att_edge, conv.lin_edge).squeeze(1))
        if not self.suits_kernel(x):
            values, lists = project_sources([x], [adjacency], [self.of_sources.weight], conv.heads)
            offsets = lists.by_edge(query) if of_edges is None else lists.by_edge(query) + of_edges.T.flatten()
            return lists.softmax(_scores([self], lists, values, offsets), values, edges.keep)
        if projects_first(x, adjacency, len(self.of_sources.weight), conv.heads, is_fused=True):
            x, key, value = linear(x, self.of_sources.weight).to(x.dtype), conv.att_src.transpose(0, 1), None
        else:
            key, value = self._folded(conv.att_src, self.of_sources), self._by_head(self.of_sources.weight)
        return Attention(x, adjacency, None, key, value, query, conv.negative_slope, None, of_edges, edges.keep)

    def suits_kernel(self, x: Input) -> bool:
        return kernels_can_read(x) or (isinstance(x, SparseRows) and x.device.type == "cpu")

    def _folded(self, attention: Tensor, module: Linear) -> Tensor:
        return torch.bmm(attention.transpose(0, 1), self._by_head(module.weight))


def queries_of(convs: Mapping[EdgeType, AttentionConv], x_dst: Input) -> dict[EdgeType, Tensor]:
    """Each one's query. GAT's is so narrow that reading the rows is all its cost, so those share one product."""
    gats = [conv for conv in convs.values() if isinstance(conv, GAT)]
    if len(convs) < 2 or len(gats) < len(convs):
        return {relation: conv.query(x_dst) for relation, conv in convs.items()}
    joined = linear(x_dst, torch.cat([conv.query_weight() for conv in gats]))
    return dict(zip(convs, joined.split([conv.query_width for conv in gats], dim=1), strict=True))


def run_together(
    convs: Sequence[GAT], xs: Sequence[Input], destinations: Sequence[Input], adjacencies: Sequence[Adjacency]
) -> Sequence[Tensor]:
    """Each one's result on a block, projecting first. They have equal settings, no root, and all a bias or none."""
    heads = convs[0].conv.heads
    values, lists = project_sources(xs, adjacencies, [conv.of_sources.weight for conv in convs], heads)
    weights, rows = (conv.of_destinations.weight for conv in convs), (adjacency.rows for adjacency in adjacencies)
    own = project(list(zip(destinations, rows, weights, strict=True))).unflatten(1, (heads, -1))
    offsets = (own * lists.by_list([conv.conv.att_dst.squeeze(0) for conv in convs])).sum(2)
    out = convs[0].join_heads(lists.softmax(_scores(convs, lists, values, lists.by_edge(offsets)), values))
    biases = [conv.bias for conv in convs if conv.bias is not None]
    return plus(out, lists.by_list(biases) if biases else None).split(lists.sizes)


def _scores(convs: Sequence[GAT], lists: Lists, values: Tensor, offsets: Tensor) -> Tensor:
    of_sources = lists.dots(values, lists.by_list([conv.conv.att_src.squeeze(0) for conv in convs]))
    return F.leaky_relu(of_sources + offsets, convs[0].conv.negative_slope)


class GATv2(AttentionConv):
    """Its scores are not linear in the source, so the sources are projected first, and the kernel weighs those."""

    def __init__(self, conv: GATv2Conv) -> None:
        super().__init__(conv)
        self.root, self.bias = conv.res, conv.bias

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.conv.lin_l.weight.shape[1], self.conv.lin_r.weight.shape[1]

    def query(self, x_dst: Input) -> Tensor:
        return linear(x_dst, self.conv.lin_r.weight, self.conv.lin_r.bias)

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax | Attention:
        conv = self.conv
        if (len(adjacency.indices) < len(x) and kernels_can_read(x)) or edges.attributes is not None:
            x, adjacency = rows_at(x, adjacency.indices), one_each(adjacency)
        values = linear(x, conv.lin_l.weight, conv.lin_l.bias)
        keys = values if edges.attributes is None else values + F.linear(edges.attributes, conv.lin_edge.weight)
        scores = additive_scores(keys, query, conv.att[0], adjacency, conv.negative_slope)
        if not kernels_can_read(values):
            lists = Lists([adjacency], [0], conv.heads)
            return lists.softmax(scores.T.flatten(), values.unflatten(1, (conv.heads, -1)), edges.keep)
        no_key, zeros = scores.new_empty(conv.heads, 0, conv.out_channels), scores.new_zeros(len(query), conv.heads)
        return Attention(values, adjacency, None, no_key, None, zeros, of_edges=scores, keep=edges.keep)


class Transformer(AttentionConv):
    """Each row's query is folded through the keys' projection. An edge's attributes stand beside its source's row."""

    def __init__(self, conv: TransformerConv) -> None:
        super().__init__(conv)
        self.root, self.bias = (conv.lin_skip, conv.lin_skip.bias) if conv.root_weight else (None, None)
        self.is_sum = conv.lin_beta is None

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.conv.lin_key.weight.shape[1], self.conv.lin_query.weight.shape[1]

    def query(self, x_dst: Input) -> Tensor:
        return linear(x_dst, self.conv.lin_query.weight, self.conv.lin_query.bias)

    def softmax(self, x: Input, adjacency: Adjacency, query: Tensor, edges: OfEdges) -> Softmax | Attention:
        conv, weights = self.conv, [self.conv.lin_key.weight, self.conv.lin_value.weight]
        if edges.attributes is not None:
            x, adjacency = torch.cat([rows_at(x, adjacency.indices), edges.attributes], dim=1), one_each(adjacency)
            weights = [torch.cat([weight, conv.lin_edge.weight], dim=1) for weight in weights]
        (key, value), scale = map(self._by_head, weights), 1 / math.sqrt(conv.out_channels)
        queries, key_bias = query.unflatten(1, (conv.heads, -1)), self._bias_by_head(conv.lin_key)
        if not suits_kernel(x, adjacency, self.query_width, conv.heads):
            both = zip(weights, (conv.lin_key.bias, conv.lin_value.bias), strict=True)
            keys, values = (linear(x, weight, bias).unflatten(1, (conv.heads, -1)) for weight, bias in both)
            lists = Lists([adjacency], [0], conv.heads)
            return lists.softmax(lists.dots(keys, queries * scale), values, edges.keep)
        offset = query.new_zeros(queries.shape[:2]) if key_bias is None else (queries * (key_bias * scale)).sum(2)
        bias = self._bias_by_head(conv.lin_value)
        return Attention(x, adjacency, queries, key * scale, value, offset, bias=bias, keep=edges.keep)

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        if self.is_sum or from_node is None:
            return plus(from_neighbors, from_node)
        both = torch.cat([from_neighbors, from_node, from_neighbors - from_node], dim=1)
        return torch.lerp(from_neighbors, from_node, self.conv.lin_beta(both).sigmoid())

"""A conv that we know well enough to reorder, as two terms. PyG's conv keeps the parameters; this is a view of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch_geometric.nn import GraphConv, Linear, MeanAggregation, SAGEConv

from heta_pyg.cache.rows import Input
from heta_pyg.nn.aggregate import rows_at
from heta_pyg.nn.linear import linear, linear_of_neighbors
from heta_pyg.sampling.blocks import Adjacency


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

    def __call__(self, x: Input, x_dst: Input, adjacency: Adjacency) -> Tensor:
        """On a block."""
        adjacency = adjacency.with_self_loops() if self.has_self_loops else adjacency
        edges = OfEdges(keep=self.draw(len(adjacency.indices)))
        return self.combine(self.from_filled_rows(x, x_dst, adjacency, edges), self.from_node(x_dst))

    def from_filled_rows(self, x: Input, x_dst: Input | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        """`from_neighbors`, with no work for rows without edges if there are many."""
        if (rows := adjacency.few_filled_rows()) is None:
            return self.from_neighbors(x, x_dst, adjacency, edges)
        own = rows_at(x_dst, rows) if x_dst is not None and self.reads_destinations else None
        values = self.from_neighbors(x, own, adjacency.of_rows(rows), edges)
        return values.new_zeros(adjacency.num_rows, values.shape[1]).index_copy_(0, rows, values)

    @property
    def splits(self) -> bool:
        """Whether the two terms can be on different ranks."""
        return self.is_sum and not self.has_self_loops and not self.dropout

    @property
    @abstractmethod
    def widths(self) -> tuple[int, int | None]:
        """Of the sources, and of the destinations if it reads them."""

    @property
    def settings(self) -> object:
        """Convs with equal ones can run as one. None for one that runs only alone."""
        return None

    @abstractmethod
    def from_neighbors(self, x: Input, x_dst: Input | None, adjacency: Adjacency, edges: OfEdges) -> Tensor: ...

    def from_node(self, x_dst: Input) -> Tensor | None:
        if self.root is not None:
            return linear(x_dst, self.root.weight, self.bias)
        return None if self.bias is None else self.bias.expand(len(x_dst), -1)

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        return plus(from_neighbors, from_node)

    def draw(self, count: int) -> Tensor | None:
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

    def from_neighbors(self, x: Input, x_dst: Input | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        return linear_of_neighbors(x, adjacency, self.mean, self.neighbors.weight)

    def combine(self, from_neighbors: Tensor, from_node: Tensor | None) -> Tensor:
        out = plus(from_neighbors, from_node)
        return out if self.is_sum else unit_rows(out)


def plus(out: Tensor, term: Tensor | None) -> Tensor:
    return out if term is None else out + term.to(out.dtype)


def unit_rows(rows: Tensor) -> Tensor:
    """`F.normalize`, whose own backward pass takes twice as many passes over the rows."""
    return rows * torch.linalg.vecdot(rows, rows).clamp(min=1e-24).rsqrt().unsqueeze(1)

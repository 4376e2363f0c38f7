"""What one layer computes on one rank."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.routes import Route


@dataclass(frozen=True)
class Adjacency:
    """One relation's edges, grouped by destination.

    The input rows `indices[indptr[i]:indptr[i + 1]]` are the neighbors of output row `start + i`. Both are int64.
    If the relation is cut, `counts` has the size of each row's sample on all ranks together.
    """

    indptr: Tensor
    indices: Tensor
    start: int = 0
    counts: Tensor | None = None

    @property
    def num_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.num_rows)

    def divisors(self) -> Tensor:
        """What each row's sum is divided by for the mean."""
        return (self.indptr.diff() if self.counts is None else self.counts).clamp(min=1)

    def to(self, device: torch.device) -> "Adjacency":
        counts = None if self.counts is None else self.counts.to(device)
        return Adjacency(self.indptr.to(device), self.indices.to(device), self.start, counts)

    def destinations(self) -> Tensor:
        """For each edge, its destination counted from `start`."""
        return torch.repeat_interleave(self.indptr.diff(), output_size=len(self.indices))


@dataclass(frozen=True)
class Seeds:
    """The first `counts[type]` rows of the root types, whose relations are spread over the ranks.

    Attributes:
        shared: The relations that this rank computes for those rows.
        local: The relations that it computes for the others, which need no communication.
    """

    counts: Mapping[NodeType, int]
    shared: Collection[EdgeType]
    local: Collection[EdgeType]


@dataclass(frozen=True)
class Block:
    """The nodes that a layer computes on this rank, and the edges into them.

    Each type's output rows are also its first input rows, so `x[type][:len(nodes[type])]` are the nodes themselves.

    Attributes:
        layer: Counted from 0, which reads the input features.
        nodes: The ids of the output rows of each type.
        edges: The relations that this rank computes.
        key: What the random draws of this step depend on.
        route: How other ranks' relations get here, if there are any.
        seeds: In the meta layout, the rows that need them.
        of_whole_layer: If the block is one chunk of a layer over the whole graph, that layer's relations with edges.
    """

    layer: int
    nodes: dict[NodeType, np.ndarray]
    edges: dict[EdgeType, Adjacency]
    key: tuple[Any, ...]
    exchanges: Exchanges
    route: Route | None = None
    seeds: Seeds | None = None
    of_whole_layer: set[EdgeType] | None = None

    def to(self, device: torch.device) -> "Block":
        return replace(self, edges={relation: edges.to(device) for relation, edges in self.edges.items()})

    def relations_with_edges(self) -> set[EdgeType]:
        """Those with a sampled edge on any rank. Every rank must call this."""
        if self.of_whole_layer is not None:
            return self.of_whole_layer
        own = [relation for relation, edges in self.edges.items() if len(edges.indices)]
        return {(src, name, dst) for some in self.exchanges.ranks.gather_json(own) for src, name, dst in some}

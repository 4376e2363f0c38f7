"""What one layer computes on one rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.routes import Route


@dataclass(frozen=True)
class Adjacency:
    """One relation's edges, grouped by destination.

    The input rows `indices[indptr[i]:indptr[i + 1]]` are the neighbors of output row `start + i`. Both are int64.
    """

    indptr: Tensor
    indices: Tensor
    start: int = 0

    @property
    def num_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.num_rows)

    def destinations(self) -> Tensor:
        """For each edge, its destination counted from `start`."""
        return torch.repeat_interleave(self.indptr.diff(), output_size=len(self.indices))


@dataclass(frozen=True)
class Block:
    """The nodes that a layer computes on this rank, and the edges into them.

    Each type's output rows are also its first input rows, so `x[type][:len(nodes[type])]` are the nodes themselves.

    Attributes:
        layer: Counted from 0, which reads the input features.
        nodes: The ids of the output rows of each type.
        edges: The relations that this rank computes.
        shared: How many of each type's first rows also need other ranks' relations.
        route: How those get here.
        key: What the random draws of this step depend on.
    """

    layer: int
    nodes: dict[NodeType, np.ndarray]
    edges: dict[EdgeType, Adjacency]
    shared: dict[NodeType, int]
    shared_relations: frozenset[EdgeType]
    local_relations: frozenset[EdgeType]
    route: Route | None
    key: tuple[Any, ...]

"""What one layer computes on one rank."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.devices import Move
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.routes import Route, ToOwners

_MANY_ROWS = 1024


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

    def few_filled_rows(self) -> Tensor | None:
        """The rows that have an edge, if that is under half of many. A device would have to be waited for."""
        if not self.indptr.is_cpu or self.num_rows < _MANY_ROWS:
            return None
        indptr = self.indptr.numpy()
        is_filled = indptr[1:] > indptr[:-1]
        return torch.from_numpy(np.flatnonzero(is_filled)) if 2 * np.count_nonzero(is_filled) < self.num_rows else None

    def of_rows(self, rows: Tensor) -> "Adjacency":
        """Without the other rows, which must have no edge."""
        counts = None if self.counts is None else self.counts[rows]
        return Adjacency(torch.cat([self.indptr[rows], self.indptr[-1:]]), self.indices, 0, counts)

    def moved(self, move: Move) -> "Adjacency":
        counts = None if self.counts is None else move(self.counts)
        return Adjacency(move(self.indptr), move(self.indices), self.start, counts)

    def with_self_loops(self) -> "Adjacency":
        """For a relation within one type: each row has itself as a neighbor, once."""
        bounds = torch.arange(self.num_rows + 1, device=self.indices.device)
        rows, own = self.destinations(), bounds[:-1]
        others = self.indices != rows + self.start
        rows, order = torch.cat([rows[others], own]).sort(stable=True)
        sources = torch.cat([self.indices[others], own + self.start])[order]
        return Adjacency(torch.searchsorted(rows, bounds), sources, self.start)

    def destinations(self) -> Tensor:
        """For each edge, its destination counted from `start`."""
        return torch.repeat_interleave(self.indptr.diff(), output_size=len(self.indices))


@dataclass(frozen=True)
class Bundle:
    """The edges of relations between the same two types, with a list only where a node has an edge in a relation.

    Attributes:
        lists: By relation, and within one by row. Those of relation `i` are `bounds[i]` to `bounds[i + 1]`.
        edge_bounds: The same for their edges.
        destinations: Each list's output row, counted from `start`, and below `num_rows`.
    """

    relations: tuple[EdgeType, ...]
    lists: Adjacency
    bounds: list[int]
    edge_bounds: list[int]
    destinations: Tensor
    start: int
    num_rows: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.num_rows)

    def moved(self, move: Move) -> "Bundle":
        return replace(self, lists=self.lists.moved(move), destinations=move(self.destinations))

    def adjacency(self, number: int) -> Adjacency:
        """Of one relation, with a list for every row."""
        own, lists = slice(*self.bounds[number : number + 2]), self.lists

        def by_row(of_lists: Tensor) -> Tensor:
            return of_lists.new_zeros(self.num_rows).index_copy_(0, self.destinations[own], of_lists)

        lengths = by_row(lists.indptr[own.start : own.stop + 1].diff())
        indices = lists.indices[slice(*self.edge_bounds[number : number + 2])]
        counts = None if lists.counts is None else by_row(lists.counts[own])
        return Adjacency(torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]), indices, self.start, counts)


class Edges(Mapping[EdgeType, Adjacency]):
    """Each relation's `Adjacency`. For a relation in a bundle it is made when asked for, at the cost of all rows."""

    def __init__(self, single: Mapping[EdgeType, Adjacency], bundles: Sequence[Bundle] = ()) -> None:
        self.single, self.bundles = single, bundles
        self._bundled = {r: (bundle, number) for bundle in bundles for number, r in enumerate(bundle.relations)}

    def __getitem__(self, relation: EdgeType) -> Adjacency:
        if relation in self.single:
            return self.single[relation]
        bundle, number = self._bundled[relation]
        return bundle.adjacency(number)

    def __contains__(self, relation: object) -> bool:
        return relation in self.single or relation in self._bundled

    def __iter__(self) -> Iterator[EdgeType]:
        return chain(self.single, self._bundled)

    def __len__(self) -> int:
        return len(self.single) + len(self._bundled)

    def start(self, relation: EdgeType) -> int:
        return (self.single[relation] if relation in self.single else self._bundled[relation][0]).start

    def sizes(self) -> dict[EdgeType, int]:
        """The number of each relation's edges."""
        bundled = {r: b.edge_bounds[number + 1] - b.edge_bounds[number] for r, (b, number) in self._bundled.items()}
        return {relation: len(edges.indices) for relation, edges in self.single.items()} | bundled

    def divided(self, test: Callable[[EdgeType], bool]) -> tuple["Edges", "Edges"]:
        """Those of the relations that pass a test, and the others. It must agree within a bundle."""

        def with_result(result: bool) -> Edges:
            single = {relation: edges for relation, edges in self.single.items() if test(relation) == result}
            return Edges(single, [bundle for bundle in self.bundles if test(bundle.relations[0]) == result])

        return with_result(True), with_result(False)

    def moved(self, move: Move) -> "Edges":
        single = {relation: edges.moved(move) for relation, edges in self.single.items()}
        return Edges(single, [bundle.moved(move) for bundle in self.bundles])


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
        times: In a timed graph, the time of each output row. A node may then have several rows.
        own_ages: For types that have times, the code of each such row's age.
        neighbor_ages: For each relation, that of its rows' neighbors.
        masks: Dropout's, which reach a device for all types at once.
    """

    layer: int
    nodes: dict[NodeType, np.ndarray]
    edges: Edges
    key: tuple[Any, ...]
    exchanges: Exchanges
    route: Route | None = None
    seeds: Seeds | None = None
    of_whole_layer: set[EdgeType] | None = None
    times: Mapping[NodeType, np.ndarray] = field(default_factory=dict)
    own_ages: Mapping[NodeType, Tensor] = field(default_factory=dict)
    neighbor_ages: Mapping[EdgeType, Tensor] = field(default_factory=dict)
    masks: dict[object, dict[NodeType, Tensor]] = field(default_factory=dict, init=False)

    def moved(self, move: Move) -> "Block":
        own = {node_type: move(codes) for node_type, codes in self.own_ages.items()}
        of_neighbors = {relation: move(codes) for relation, codes in self.neighbor_ages.items()}
        route = self.route.moved(move) if isinstance(self.route, ToOwners) else self.route
        return replace(self, edges=self.edges.moved(move), route=route, own_ages=own, neighbor_ages=of_neighbors)

    def relations_with_edges(self) -> set[EdgeType]:
        """Those with a sampled edge on any rank. Every rank must call this."""
        if self.of_whole_layer is not None:
            return self.of_whole_layer
        own = [relation for relation, size in self.edges.sizes().items() if size]
        return {(src, name, dst) for some in self.exchanges.ranks.gather_json(own) for src, name, dst in some}

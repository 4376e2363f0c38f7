"""Drawing neighbors from one part's relations."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heta_pyg.data.edges import CSC
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.kernels.csc import expand, mark_sources
from heta_pyg.kernels.hashing import key_of
from heta_pyg.kernels.jit import frozen
from heta_pyg.kernels.sample import draw_places, drop_listed, keep_window, list_bounds, read_places
from heta_pyg.kernels.times import AGE_WIDTH, mean_ages, visible, with_counts
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.sampling.bundles import BundledLists, FilledLists, is_sparse
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.sampling.moments import BatchTimes, at_the_times_of, nodes_of


@dataclass(frozen=True)
class Drawn:
    """Sampled lists of neighbors: one for each node from a single relation, or from a bundle those with an edge.

    Attributes:
        counts: For cut relations, the size of each list on all ranks together.
        bundled: For a bundle, each list's relation as a place in `relations`, and its node as a place in `nodes`.
        ages: In a timed graph, each list's code of its neighbors' ages and number.
    """

    relations: tuple[EdgeType, ...]
    nodes: np.ndarray
    indptr: np.ndarray
    neighbors: np.ndarray
    counts: np.ndarray | None
    bundled: tuple[np.ndarray, np.ndarray] | None = None
    ages: np.ndarray | None = None

    def for_each_list(self, of_relations: np.ndarray, of_nodes: np.ndarray) -> np.ndarray:
        """The sum of a number for its relation and one for its node."""
        relations, nodes = self.bundled or (0, slice(None))
        return of_relations[relations] + of_nodes[nodes]

    def without(self, hidden: Hidden) -> "Drawn":
        """`counts` stay as they are."""
        if not hidden.touches(self.relations):
            return self
        lists = self.for_each_list(hidden.first_lists(self.relations), self.nodes)
        indptr, neighbors = drop_listed(self.indptr, self.neighbors, lists, hidden.lists, hidden.sources)
        return replace(self, indptr=indptr, neighbors=neighbors)


class NeighborLists:
    """The neighbor lists that a part holds.

    Args:
        across: Whether a fanout counts a node's neighbors in all relations together, as in OGB's baselines.
    """

    def __init__(self, graph: Graph, plan: Plan, part: Part, across: bool) -> None:
        self._plan, self._part, self._across = plan, part, across
        self._lists: dict[EdgeType, CSC] = {}
        self._whole: dict[EdgeType, np.ndarray] = {}
        self._skipped: dict[EdgeType, np.ndarray] = {}
        sparse: dict[tuple[NodeType, NodeType], dict[EdgeType, FilledLists]] = {}
        self._held = set(part.relations)
        for relation in filter(self._held.__contains__, plan.schema.edges):
            cut = graph.cut(relation, part.rows[relation[0]]) if plan.is_cut(part, relation[0]) else None
            lists = cut.lists if cut else graph.csc(relation)
            whole = cut.whole if cut else lists.indptr
            if not across and plan.schema.timed is None and is_sparse(whole):
                sparse.setdefault((relation[0], relation[2]), {})[relation] = FilledLists.of(lists, cut)
                continue
            self._lists[relation], self._whole[relation] = lists, whole
            if cut:
                self._skipped[relation] = cut.skipped
        self._bundles = {
            ends: BundledLists(list(filled), list(filled.values()), plan.schema.nodes[ends[1]].count)
            for ends, filled in sparse.items()
        }
        if across:
            destinations = {relation[2] for relation in part.relations}
            others = {r for layer in plan.layers for r in layer if r[2] in destinations} - self._whole.keys()
            self._whole |= {relation: graph.indptr(relation) for relation in others}

    def together(
        self, relations: Iterable[EdgeType], rows: Callable[[EdgeType], object] = lambda _: None
    ) -> list[tuple[EdgeType, ...]]:
        """These relations, which are in the schema's order, in the groups that one draw serves.

        `rows` tells apart relations that are wanted for other nodes.
        """
        groups: dict[object, list[EdgeType]] = {}
        for relation in relations:
            groups.setdefault(relation if relation in self._lists else (relation[::2], rows(relation)), []).append(
                relation
            )
        return list(map(tuple, groups.values()))

    def draw(
        self, relations: tuple[EdgeType, ...], layer: int, nodes: np.ndarray, fanout: int, key: tuple[Any, ...]
    ) -> Drawn:
        """A uniform sample without replacement of each node's neighbors, or this part's share of it."""
        relation = relations[0]
        if relation not in self._lists:
            return self._draw_bundled(relations, layer, nodes, fanout, key)
        lists, counts = self._lists[relation], None
        starts, lengths = list_bounds(lists.indptr, nodes)
        degrees = self._degrees([relation], nodes) if relation in self._skipped else lengths
        if self._across and fanout >= 0:
            joined = [other for other in self._plan.layers[layer] if other[2] == relation[2]]
            drawn = draw_places(
                nodes, self._degrees(joined, nodes), fanout, key_of(*key, "neighbors", layer, relation[2])
            )
            indptr, places = keep_window(*drawn, self._degrees(joined[: joined.index(relation)], nodes), degrees)
        else:
            indptr, places = draw_places(nodes, degrees, fanout, key_of(*key, "neighbors", layer, relation))
        if relation in self._skipped:
            counts = np.diff(indptr)
            indptr, places = keep_window(indptr, places, self._skipped[relation][nodes], lengths)
        return Drawn(relations, nodes, indptr, read_places(indptr, places, starts, lists.indices), counts)

    def draw_as_of(
        self, relation: EdgeType, layer: int, keys: np.ndarray, fanout: int, key: tuple[Any, ...], times: BatchTimes
    ) -> Drawn:
        """For nodes at times, of the neighbors up to then. The first layer reads plain nodes, and the others keys."""
        lists, nodes, moments = self._lists[relation], nodes_of(keys), times.at(keys)
        starts, lengths = list_bounds(lists.indptr, nodes)
        counts, salts = visible(starts, lengths, lists.times, moments)
        if times.takes_latest and lists.times is not None and fanout >= 0:
            starts = starts + (counts - fanout).clip(min=0)
            indptr, places = draw_places(salts, counts.clip(max=fanout), -1, key_of())
        else:
            indptr, places = draw_places(salts, counts, fanout, key_of(*key, "neighbors", layer, relation))
        neighbors = read_places(indptr, places, starts, lists.indices)
        ages = np.zeros((len(keys), AGE_WIDTH), np.float32)
        if lists.times is not None:
            ages = mean_ages(indptr, places, starts, lists.times, moments)
        neighbors = at_the_times_of(keys, indptr, neighbors) if layer else neighbors
        return Drawn((relation,), keys, indptr, neighbors, None, ages=with_counts(ages, counts))

    def mark_neighbors(
        self, layer: int, node_type: NodeType, nodes: np.ndarray, marks: Mapping[NodeType, np.ndarray]
    ) -> None:
        """Mark, by type, all the nodes that a layer reads for these through the relations held here."""
        for relations in self._into(layer, node_type):
            if (lists := self._lists.get(relations[0])) is not None:
                mark_sources(marks[relations[0][0]], frozen(lists.indptr), frozen(lists.indices), frozen(nodes))
                continue
            bundle = self._bundle_of(relations)
            found, _, _ = bundle.lists_of(relations, nodes)
            _, places = expand(bundle.starts[found], bundle.starts[found] + bundle.lengths[found])
            marks[relations[0][0]][bundle.indices[places]] = True

    def whole_lists(self, layer: int, node_type: NodeType) -> list[np.ndarray]:
        """An `indptr` for each relation or bundle held here that a layer uses into a type."""
        groups = self._into(layer, node_type)
        return [self._whole[g[0]] if g[0] in self._lists else self._bundle_of(g).edges_before for g in groups]

    def _into(self, layer: int, node_type: NodeType) -> list[tuple[EdgeType, ...]]:
        return self.together(r for r in self._plan.layers[layer] if r[2] == node_type and r in self._held)

    def _bundle_of(self, relations: Sequence[EdgeType]) -> BundledLists:
        return self._bundles[relations[0][0], relations[0][2]]

    def _draw_bundled(
        self, relations: tuple[EdgeType, ...], layer: int, nodes: np.ndarray, fanout: int, key: tuple[Any, ...]
    ) -> Drawn:
        """Each list gets the draw that it would get from its relation alone."""
        bundle, counts = self._bundle_of(relations), None
        lists, numbers, rows = bundle.lists_of(relations, nodes)
        keys = np.array([key_of(*key, "neighbors", layer, relation) for relation in relations], np.uint64)
        indptr, places = draw_places(nodes[rows], bundle.degrees[lists], fanout, keys[numbers])
        if self._plan.is_cut(self._part, relations[0][0]):
            counts = np.diff(indptr)
            indptr, places = keep_window(indptr, places, bundle.skipped[lists], bundle.lengths[lists])
        neighbors = read_places(indptr, places, bundle.starts[lists], bundle.indices)
        return Drawn(relations, nodes, indptr, neighbors, counts, (numbers, rows))

    def _degrees(self, relations: Sequence[EdgeType], nodes: np.ndarray) -> np.ndarray:
        return sum((list_bounds(self._whole[r], nodes)[1] for r in relations), np.zeros_like(nodes))

"""Drawing neighbors from one part's relations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heta_pyg.data.edges import CSC
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.kernels.csc import mark_sources
from heta_pyg.kernels.hashing import key_of
from heta_pyg.kernels.jit import frozen
from heta_pyg.kernels.sample import draw_places, keep_window, read_places
from heta_pyg.partitioning.plan import Part, Plan


class NeighborLists:
    """The neighbor lists that a part holds.

    Args:
        across: Whether a fanout counts a node's neighbors in all relations together, as in OGB's baselines.
    """

    def __init__(self, graph: Graph, plan: Plan, part: Part, across: bool) -> None:
        self._plan, self._across = plan, across
        self._lists: dict[EdgeType, CSC] = {}
        self._whole: dict[EdgeType, np.ndarray] = {}
        self._skipped: dict[EdgeType, np.ndarray] = {}
        for relation in part.relations:
            if plan.is_cut(part, relation[0]):
                cut = graph.cut(relation, part.rows[relation[0]])
                self._lists[relation], self._whole[relation], self._skipped[relation] = (
                    cut.lists,
                    cut.whole,
                    cut.skipped,
                )
            else:
                self._lists[relation] = graph.csc(relation)
                self._whole[relation] = self._lists[relation].indptr
        if across:
            destinations = {relation[2] for relation in part.relations}
            others = {r for layer in plan.layers for r in layer if r[2] in destinations} - self._whole.keys()
            self._whole |= {relation: graph.indptr(relation) for relation in others}

    def draw(
        self, relation: EdgeType, layer: int, nodes: np.ndarray, fanout: int, key: tuple[Any, ...]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A uniform sample without replacement of each node's neighbors, or this part's share of it.

        Returns:
            `indptr`, the source ids, and for a cut relation the size of each node's whole sample.
        """
        lists, degrees, counts = self._lists[relation], self._degrees([relation], nodes), None
        if self._across and fanout >= 0:
            joined = [other for other in self._plan.layers[layer] if other[2] == relation[2]]
            drawn = draw_places(
                nodes, self._degrees(joined, nodes), fanout, key_of(*key, "neighbors", layer, relation[2])
            )
            indptr, places = keep_window(*drawn, self._degrees(joined[: joined.index(relation)], nodes), degrees)
        else:
            indptr, places = draw_places(nodes, degrees, fanout, key_of(*key, "neighbors", layer, relation))
        starts = lists.indptr[nodes]
        if relation in self._skipped:
            counts = np.diff(indptr)
            indptr, places = keep_window(
                indptr, places, self._skipped[relation][nodes], lists.indptr[nodes + 1] - starts
            )
        return indptr, read_places(indptr, places, starts, lists.indices), counts

    def mark_neighbors(
        self, layer: int, node_type: NodeType, nodes: np.ndarray, marks: Mapping[NodeType, np.ndarray]
    ) -> None:
        """Mark, by type, all the nodes that a layer reads for these through the relations held here."""
        for relation in self._plan.layers[layer]:
            if relation[2] == node_type and (lists := self._lists.get(relation)) is not None:
                mark_sources(marks[relation[0]], frozen(lists.indptr), frozen(lists.indices), frozen(nodes))

    def whole_lists(self, layer: int, node_type: NodeType) -> list[np.ndarray]:
        """The `indptr` of each relation held here that a layer uses into a type."""
        return [self._whole[r] for r in self._plan.layers[layer] if r[2] == node_type and r in self._lists]

    def _degrees(self, relations: Sequence[EdgeType], nodes: np.ndarray) -> np.ndarray:
        return sum((self._whole[r][nodes + 1] - self._whole[r][nodes] for r in relations), np.zeros_like(nodes))

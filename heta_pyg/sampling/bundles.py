"""The neighbor lists of relations in which most nodes have no edge, as in a knowledge graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heta_pyg.data.edges import CSC, Cut
from heta_pyg.data.schema import EdgeType
from heta_pyg.kernels.csc import expand, offsets

# A relation is bundled if at most this share of its destinations have an edge in it.
SPARSE_SHARE = 0.25


def is_sparse(indptr: np.ndarray) -> bool:
    return int(np.count_nonzero(indptr[1:] != indptr[:-1])) <= SPARSE_SHARE * (len(indptr) - 1)


@dataclass(frozen=True)
class FilledLists:
    """Those of one relation that are not empty: each one's node, length here, whole length, and neighbors before."""

    nodes: np.ndarray
    lengths: np.ndarray
    degrees: np.ndarray
    skipped: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, lists: CSC, cut: Cut | None) -> Self:
        nodes = np.flatnonzero(lists.indptr[1:] != lists.indptr[:-1])
        lengths = lists.indptr[nodes + 1] - lists.indptr[nodes]
        if cut is None:
            return cls(nodes, lengths, lengths, np.zeros_like(nodes), lists.indices)
        return cls(nodes, lengths, cut.whole[nodes + 1] - cut.whole[nodes], cut.skipped[nodes], lists.indices)


class BundledLists:
    """Relations between the same two types, with only the lists that have an edge, by node.

    Attributes:
        first: Node `v` has the lists from `first[v]` to `first[v + 1]`.
        numbers: Each list's relation, as a place in `relations`.
        starts: Where it begins in `indices`.
        edges_before: For each node, the edges of all earlier nodes.
    """

    def __init__(self, relations: Sequence[EdgeType], filled: Sequence[FilledLists], count: int) -> None:
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(lists, name) for lists in filled])

        order = np.argsort(joined("nodes"), kind="stable")
        numbers = np.arange(len(relations), dtype=np.min_scalar_type(len(relations)))  # Few bits sort fast.
        self.relations, self.indices = tuple(relations), joined("indices")
        self.first = offsets(np.bincount(joined("nodes"), minlength=count))
        self.numbers = np.repeat(numbers, [len(lists.nodes) for lists in filled])[order]
        self.starts = offsets(joined("lengths"))[order]
        self.lengths, self.degrees, self.skipped = (joined(name)[order] for name in ("lengths", "degrees", "skipped"))
        self.edges_before = offsets(self.lengths)[self.first]

    def lists_of(self, relations: Sequence[EdgeType], nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lists of these nodes, by relation, and the places of each one's relation and node among those given."""
        places = {relation: place for place, relation in enumerate(relations)}
        place_of = np.array([places.get(relation, -1) for relation in self.relations])
        rows, lists = expand(self.first[nodes], self.first[nodes + 1])
        order = np.argsort(self.numbers[lists], kind="stable")
        order = order[place_of[self.numbers[lists[order]]] >= 0]
        return lists[order], place_of[self.numbers[lists[order]]], rows[order]

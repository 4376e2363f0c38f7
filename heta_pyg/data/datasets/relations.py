"""Adding reverse relations, and recognising those that a graph has."""

from collections.abc import Mapping

import numpy as np

from heta_pyg.data.edges import CSC, EdgeList, id_dtype
from heta_pyg.data.schema import EdgeType


def reverse_of(relation: EdgeType) -> EdgeType:
    return relation[2], f"rev_{relation[1]}", relation[0]


def are_opposite(one: EdgeType, other: EdgeType) -> bool:
    return (one[0], one[2]) == (other[2], other[0])


def listed(edges: EdgeList | CSC) -> EdgeList:
    if isinstance(edges, EdgeList):
        return edges
    count = len(edges.indptr) - 1
    return EdgeList.of(edges.indices, np.repeat(np.arange(count, dtype=id_dtype(count)), np.diff(edges.indptr)))


def both_ways(edges: Mapping[EdgeType, EdgeList]) -> dict[EdgeType, EdgeList]:
    """As PyG's `ToUndirected`: a relation within one type becomes undirected, and any other gets a reverse."""
    forward = {name: pairs.undirected() if name[0] == name[2] else pairs for name, pairs in edges.items()}
    return forward | {reverse_of(name): pairs.reversed() for name, pairs in edges.items() if name[0] != name[2]}


def mirrors(one: EdgeList | CSC, other: EdgeList | CSC) -> bool:
    """Whether each holds the other's edges reversed, in any order."""
    return len(one) == len(other) and listed(one).checksum() == listed(other).reversed().checksum()


def before_undirected(edges: EdgeList) -> EdgeList | None:
    """The edges that `EdgeList.undirected` made these from, if it did."""
    half = len(edges.pieces) // 2
    first, second = edges.pieces[:half], edges.pieces[half:]
    if not edges.distinct or len(first) != len(second):
        return None
    mirrored = all(one[0] is other[1] and one[1] is other[0] for one, other in zip(first, second, strict=True))
    return EdgeList(first) if mirrored else None


def without_reverse(edges: Mapping[EdgeType, EdgeList | CSC]) -> list[EdgeType]:
    """The relations with no reverse, by name or by content. A symmetric relation is its own reverse."""

    def has_reverse(relation: EdgeType) -> bool:
        opposite = [other for other in edges if are_opposite(other, relation)]
        if any(other == reverse_of(relation) or relation == reverse_of(other) for other in opposite):
            return True
        return any(mirrors(edges[other], edges[relation]) for other in opposite)

    return [relation for relation in edges if not has_reverse(relation)]

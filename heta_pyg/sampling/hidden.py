"""Links that a sample must not show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heta_pyg.data.mirrors import Families
from heta_pyg.data.pairs import DESTINATION, SOURCE, Pairs
from heta_pyg.data.schema import EdgeType

_NODE_BITS = 44


@dataclass(frozen=True)
class Hidden:
    """Some pairs, in both directions and in every relation of their family.

    Attributes:
        lists: Sorted. For each hidden edge, a number for its destination and the relations that may hold it.
        sources: Its source, sorted among equal `lists`.
    """

    families: Families
    lists: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs, families: Families) -> Self:
        sources, destinations = (pairs.triples[:, end].astype(np.int64) for end in (SOURCE, DESTINATION))
        forward = pairs.for_each([_first_list(families[r], r[0], r[2]) for r in pairs.relations])
        backward = pairs.for_each([_first_list(families[r], r[2], r[0]) for r in pairs.relations])
        lists = np.concatenate([forward + destinations, backward + sources])
        others = np.concatenate([sources, destinations])
        order = np.lexsort((others, lists))
        return cls(families, lists[order], others[order])

    def touches(self, relations: Sequence[EdgeType]) -> bool:
        return any(relation in self.families for relation in relations)

    def first_lists(self, relations: Sequence[EdgeType]) -> np.ndarray:
        """For each relation, the number of node 0's list. That of a relation in no family is below all in `lists`."""
        return np.array([_first_list(self.families.get(r, -1), r[0], r[2]) for r in relations])


def _first_list(family: int, source: str, destination: str) -> int:
    return (2 * family + (source < destination)) << _NODE_BITS

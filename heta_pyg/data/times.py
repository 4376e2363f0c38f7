"""When rows became known, and when questions are asked.

All times of one dataset have one type: int64 in any unit, or float64, which for dates is seconds since 1970.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from heta_pyg.data.schema import EdgeType, NodeType


@dataclass(frozen=True)
class Times:
    """Of the types and relations that have any.

    Attributes:
        edges: An edge's own time, in the order in which the edges were given.
        id_places: Each node's place when its type is sorted by the users' ids, which orders equal times.
    """

    nodes: Mapping[NodeType, np.ndarray]
    edges: Mapping[EdgeType, np.ndarray] = field(default_factory=dict)
    id_places: Mapping[NodeType, np.ndarray] = field(default_factory=dict)

    def covers(self, relation: EdgeType) -> bool:
        return relation in self.edges or relation[0] in self.nodes or relation[2] in self.nodes

    def of_edges(self, relation: EdgeType, sources: np.ndarray, destinations: np.ndarray) -> np.ndarray:
        """The latest of each edge's own time and its ends'."""
        ends = ((relation[0], sources), (relation[2], destinations))
        known = [self.nodes[node_type][ids] for node_type, ids in ends if node_type in self.nodes]
        return np.maximum.reduce([*known, self.edges[relation]] if relation in self.edges else known)


@dataclass(frozen=True)
class Moments:
    """Nodes at times."""

    nodes: np.ndarray
    times: np.ndarray
    are_dates: bool

    def __len__(self) -> int:
        return len(self.nodes)

    def take(self, places: np.ndarray) -> "Moments":
        return Moments(self.nodes[places], self.times[places], self.are_dates)

    def find(self, wanted: "Moments") -> np.ndarray:
        """The first place here of each, or -1."""
        times, numbers = np.unique(np.concatenate([self.times, wanted.times]), return_inverse=True)
        keys = np.concatenate([self.nodes, wanted.nodes]).astype(np.int64) * len(times) + numbers
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        places = first[same[len(self) :]]
        return np.where(places < len(self), places, -1)

    def as_column(self) -> pa.Array:
        """Dates are in UTC."""
        are_whole = self.times.dtype.kind == "i" or not (self.times % 1).any()
        if not self.are_dates:
            return pa.array(self.times.astype(np.int64) if are_whole else self.times)
        unit, ticks = ("s", self.times) if are_whole else ("us", np.round(self.times * 1e6))
        return pa.array(ticks.astype(np.int64), pa.timestamp(unit))

    def shown(self, place: int) -> str:
        return str(self.take(np.array([place])).as_column()[0].as_py()).removesuffix(" 00:00:00")


def split_by_time(times: np.ndarray, usable: np.ndarray) -> dict[str, np.ndarray] | None:
    """About 80, 10 and 10 percent of the usable cases, with none of one time apart. None for under three times."""
    distinct, counts = np.unique(times[usable], return_counts=True)
    if len(distinct) < 3:
        return None
    before = (counts.cumsum() - counts) / counts.sum()
    test = int(np.abs(before - 0.9).argmin().clip(2))
    val = int(np.abs(before - 0.8).argmin().clip(1, test - 1))
    numbers = np.searchsorted(distinct[[val, test]], times, side="right")
    return {name: np.flatnonzero(usable & (numbers == number)) for number, name in enumerate(("train", "val", "test"))}

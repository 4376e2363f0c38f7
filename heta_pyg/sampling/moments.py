"""Rows that are nodes at times. Such a row's key has the node in its low bits, and above them a time of the batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from heta_pyg.data.schema import NodeIds, NodeType

_NODE_BITS = 36


def nodes_of(keys: np.ndarray) -> np.ndarray:
    return keys & np.int64((1 << _NODE_BITS) - 1)


def moment_of(keys: np.ndarray) -> np.ndarray:
    return keys >> _NODE_BITS


def keys_of(nodes: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return moments.astype(np.int64) << _NODE_BITS | nodes


@dataclass(frozen=True)
class BatchTimes:
    """`takes_latest` says whether a fanout takes the latest neighbors, and not a uniform sample."""

    times: np.ndarray
    takes_latest: bool = False

    @classmethod
    def of(cls, nodes: np.ndarray, times: np.ndarray, takes_latest: bool) -> tuple[Self, np.ndarray]:
        """With the distinct keys of these rows. Rows of one time share their neighbors' rows."""
        distinct, numbers = np.unique(times, return_inverse=True)
        keys = keys_of(nodes, numbers)
        repeats = np.delete(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
        keys[repeats] = keys_of(nodes[repeats], len(distinct) + np.arange(len(repeats)))
        return cls(np.concatenate([distinct, times[repeats]]), takes_latest), keys

    def at(self, keys: np.ndarray) -> np.ndarray:
        return self.times[moment_of(keys)]


def at_the_times_of(keys: np.ndarray, indptr: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """The keys of each row's neighbors."""
    return neighbors | np.repeat(keys - nodes_of(keys), np.diff(indptr))


def number_keys(first: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
    """Overwrite the found keys with their rows, which follow those of `first`. Returns all keys by row."""
    by_type: Mapping[NodeType, list[np.ndarray]] = {t: [first.get(t, keys[:0])] for t, keys in (*first.items(), *found)}
    for node_type, keys in found:
        by_type[node_type].append(keys)
    numbered = {}
    for node_type, (leading, *pieces) in by_type.items():
        coded = pa.array(np.concatenate([leading, *pieces])).dictionary_encode()
        rows, start = coded.indices.to_numpy(), len(leading)
        for piece in pieces:
            piece[:], start = rows[start : start + len(piece)], start + len(piece)
        numbered[node_type] = coded.dictionary.to_numpy().copy()
    return numbered

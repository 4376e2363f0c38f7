"""Counter-based randomness: every draw is a hash of what it is for, so no order of work can change it."""

import hashlib
import json
from typing import Any

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import frozen, inlined, parallel, serial


def key_of(*names: Any) -> np.uint64:
    """A 64-bit key for numbers, strings and tuples of them, the same in every process and release."""
    digest = hashlib.blake2b(json.dumps(names, default=int).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inlined
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that starts at `key`. It can serve as a key in turn."""
    state = key + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def uniform(key: np.uint64, counter: int) -> float:
    """A draw from [0, 1)."""
    return float(np.int64(mix(key, counter) >> np.uint64(11))) * 2.0**-53


def shuffled(ids: np.ndarray, key: np.uint64) -> np.ndarray:
    """`ids` in an order that depends on the key and on which ids there are, not on the order they came in."""
    return ids[np.argsort(hash_each(ids, key))]


def hash_each(ids: np.ndarray, key: np.uint64) -> np.ndarray:
    return _hash_each(frozen(ids), key)


def drawn_below(limit: int, count: int, key: np.uint64) -> np.ndarray:
    """`count` uniform draws, with replacement."""
    return (hash_each(np.arange(count), key) % np.uint64(limit)).astype(np.int64)


def fill_uniform(matrix: np.ndarray, ids: range, width: int, bound: float, key: np.uint64) -> None:
    """Fill the first `width` columns from [-bound, bound), taking `matrix` as the rows `ids` of a table."""
    _fill_uniform(matrix, ids.start, ids.step, width, bound, key)


def fixed_rows(ids: np.ndarray, columns: range, bound: float, key: np.uint64) -> np.ndarray:
    """Some columns of a float32 row from [-bound, bound) for each of these ids, which are any uint64."""
    rows = np.empty((len(ids), len(columns)), np.float32)
    _fill_fixed(rows, frozen(ids), columns.start, bound, key)
    return rows


def dropout_mask(
    ids: np.ndarray, width: int, rate: float, key: np.uint64, kept: Any = np.True_, gate: np.ndarray | None = None
) -> np.ndarray:
    """`[len(ids), width]`: `kept` where the channel of that node is kept and any `gate` is positive, and else zero."""
    keep = np.empty((len(ids), width), kept.dtype)
    threshold = np.uint64(min(int(rate * 2**64), 2**64 - 1))
    _fill_mask(keep, frozen(ids), threshold, key, kept, frozen(keep[:0] if gate is None else gate))
    return keep


@serial
def sum_of_hashes(first: np.ndarray, second: np.ndarray) -> np.uint64:
    """A checksum of pairs that does not depend on their order."""
    total = np.uint64(0)
    for i in range(len(first)):
        total += mix(np.uint64(first[i]) << np.uint64(32), second[i])
    return total


@serial
def _hash_each(ids: np.ndarray, key: np.uint64) -> np.ndarray:
    hashes = np.empty(len(ids), np.uint64)
    for i in range(len(ids)):
        hashes[i] = mix(key, ids[i])
    return hashes


@parallel
def _fill_uniform(matrix: np.ndarray, first_row: int, step: int, width: int, bound: float, key: np.uint64) -> None:
    for i in prange(len(matrix)):
        row_key = mix(key, first_row + step * np.int64(i))
        for channel in range(width):
            matrix[i, channel] = (2.0 * uniform(row_key, channel) - 1.0) * bound


@parallel
def _fill_fixed(rows: np.ndarray, ids: np.ndarray, first_column: int, bound: float, key: np.uint64) -> None:
    for i in prange(len(ids)):
        row_key = mix(key, ids[i])
        for column in range(rows.shape[1]):
            rows[i, column] = (2.0 * uniform(row_key, first_column + column) - 1.0) * bound


@parallel
def _fill_mask(
    keep: np.ndarray, ids: np.ndarray, threshold: np.uint64, key: np.uint64, kept: Any, gate: np.ndarray
) -> None:
    for i in prange(len(ids)):
        node_key = mix(key, ids[i])
        for channel in range(keep.shape[1]):
            keep[i, channel] = kept * (mix(node_key, channel) >= threshold)
        for channel in range(gate.shape[1] if len(gate) else 0):
            keep[i, channel] *= gate[i, channel] > 0

"""Finding many strings among many others.

Arrow's `index_in` waits for several cache misses in a row for each string. Here hashing, probing and comparing are
separate passes, so that the misses of neighbouring strings overlap.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.kernels.hashing import mix
from heta_pyg.kernels.jit import frozen, serial

# A slot holds the upper half of a string's hash and, in its lower half, the string's position plus one.
_LOWER_HALF = np.uint64(0xFFFFFFFF)


class TextIndex:
    """Over strings of the type `large_string`, without nulls. Of equal ones, it finds the first."""

    def __init__(self, texts: pa.Array) -> None:
        self.texts = texts
        self._slots = np.zeros(2 << len(texts).bit_length(), np.uint64)
        _insert(self._slots, hashes(texts))

    def find(self, wanted: pa.Array) -> np.ndarray:
        """The position of each string, or -1."""
        positions = _probe(self._slots, hashes(wanted))
        differs = pc.not_equal(self.texts.take(pa.array(positions, mask=positions < 0)), wanted).fill_null(False)
        if len(collided := np.flatnonzero(differs.to_numpy(zero_copy_only=False))):
            positions[collided] = pc.index_in(wanted.take(collided), self.texts).fill_null(-1).to_numpy()
        return positions


def bytes_and_offsets(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """String `i` is the UTF-8 in `data[offsets[i]:offsets[i + 1]]`."""
    if not len(texts):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, offset_buffer, data = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]


def hashes(texts: pa.Array) -> np.ndarray:
    return _hash_each(*map(frozen, bytes_and_offsets(texts)))


@serial
def _hash_each(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)  # FNV-1a, then mixed so that both halves are good.
        for at in range(offsets[i], offsets[i + 1]):
            state = (state ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
        hashes[i] = mix(state, 0)
    return hashes


@serial
def _insert(slots: np.ndarray, hashes: np.ndarray) -> None:
    mask = len(slots) - 1
    for i in range(len(hashes)):
        slot = np.int64(hashes[i]) & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = (hashes[i] & ~_LOWER_HALF) | np.uint64(i + 1)


@serial
def _probe(slots: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    mask, positions = len(slots) - 1, np.empty(len(hashes), np.int32)
    entries = np.empty(len(hashes), np.uint64)
    for i in range(len(hashes)):
        entries[i] = slots[np.int64(hashes[i]) & mask]
    for i in range(len(hashes)):
        slot, entry = np.int64(hashes[i]) & mask, entries[i]
        while entry and entry ^ hashes[i] > _LOWER_HALF:
            slot = (slot + 1) & mask
            entry = slots[slot]
        positions[i] = np.int64(entry & _LOWER_HALF) - 1
    return positions

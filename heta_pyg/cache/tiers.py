"""Rows in a slow tier, with a hot subset in a fast one: host memory under a device, or a file under RAM."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.sparse_matrix import Matrix, SparseMatrix
from heta_pyg.devices import Move, send_together, staging_buffer, upload
from heta_pyg.files import CHUNK_BYTES
from heta_pyg.kernels.gather import take_rows

_TIMED_ROWS, _TIMINGS = 4096, 3


@dataclass(frozen=True)
class Split:
    """Which places of a read are hits, with their slots, and which are misses, with their rows in the slow tier."""

    ids: np.ndarray
    hits: Tensor
    slots: Tensor
    misses: Tensor
    missed: np.ndarray

    def moved(self, move: Move) -> "Split":
        if not len(self.hits):
            return self
        return replace(self, hits=move(self.hits), slots=move(self.slots), misses=move(self.misses))


class Tiers:
    """Read-only rows. Ids are the nodes' own, and `slow[i]` is the node `ids[i]`, in an array or a `SparseMatrix`.

    Attributes:
        width: How many of the first columns a read returns.
        hits, reads: The rows served from the fast tier so far, and all rows served.
    """

    def __init__(self, slow: Any, ids: range, width: int, device: torch.device) -> None:
        self.slow, self.ids, self.width, self.device = slow, ids, width, device
        self.dtype = torch.from_numpy(np.empty(0, slow.dtype)).dtype
        self.fast = torch.empty(0, slow.shape[1], dtype=self.dtype, device=device)
        self.hits = self.reads = 0
        self._cached = np.empty(0, np.int64)
        self._slots: np.ndarray | None = None

    @property
    def row_bytes(self) -> int:
        """What caching one row costs."""
        return self.slow.shape[1] * self.slow.itemsize

    def places(self, ids: np.ndarray) -> np.ndarray:
        return ids if (self.ids.start, self.ids.step) == (0, 1) else (ids - self.ids.start) // self.ids.step

    def cache(self, places: np.ndarray) -> None:
        """Make these rows of the slow tier the cached ones."""
        self.fast = self.fast.new_empty(0, self.slow.shape[1])  # Frees the old rows first.
        self.fast = torch.empty(len(places), self.slow.shape[1], dtype=self.dtype, device=self.device)
        self._cached, self._slots = np.sort(places), None
        if len(places):
            self._slots = np.full(len(self.slow), -1, np.int32)
            self._slots[self._cached] = np.arange(len(places))
        for slots in self._slot_chunks():
            self.fast[slots] = torch.from_numpy(np.asarray(self.slow[self._cached[slots]])).to(self.device)

    def read(self, ids: np.ndarray) -> Tensor:
        """The rows on the device, in their stored type."""
        split = send_together(self.split(ids).moved, self.device)
        return self.finish(split, self.missed_rows(split))

    def split(self, ids: np.ndarray) -> Split:
        places = self.places(ids)
        slots = np.full(len(places), -1) if self._slots is None else self._slots[places]
        hits, misses = np.flatnonzero(slots >= 0), np.flatnonzero(slots < 0)
        of_hits = torch.from_numpy(slots[hits].astype(np.int64))
        return Split(ids, torch.from_numpy(hits), of_hits, torch.from_numpy(misses), places[misses])

    def missed_rows(self, split: Split) -> Tensor:
        """They cross in one copy. On the CPU nothing has to, and this is the result itself, with gaps for the hits."""
        on_cpu = self.device.type == "cpu"
        rows = staging_buffer((len(split.ids if on_cpu else split.missed), self.width), self.dtype, self.device)
        _copy_rows(rows.numpy(), self.slow, split.missed, split.misses.numpy() if on_cpu else None)
        return upload(rows, self.device) if len(rows) else rows.new_empty(rows.shape, device=self.device)

    def finish(self, split: Split, missed: Tensor) -> Tensor:
        """The rest of a read, whose other steps a thread can take ahead of it."""
        self.hits, self.reads = self.hits + len(split.hits), self.reads + len(split.ids)
        if not len(split.hits):
            return missed
        if self.device.type == "cpu":
            _copy_rows(missed.numpy(), self.fast.numpy(), split.slots.numpy(), split.hits.numpy())
            return missed
        out = missed.new_empty(len(split.ids), self.width).index_copy_(0, split.misses, missed)
        return out.index_copy_(0, split.hits, self.fast[split.slots, : self.width])

    def miss_penalty(self) -> float:
        """The seconds that a miss costs, for each byte that caching its row would take. Call it with nothing cached."""
        count, times = min(_TIMED_ROWS, len(self.slow)), []
        for attempt in range(_TIMINGS):
            places = np.random.default_rng(attempt).choice(len(self.slow), count, replace=False)
            started = time.perf_counter()
            self._miss(places)
            times.append(time.perf_counter() - started)
        self.hits = self.reads = 0
        return min(times) / max(1, count * self.row_bytes)

    def _miss(self, places: np.ndarray) -> Tensor:
        rows = self.read(self.ids.start + places * self.ids.step)
        rows[:1].cpu()  # Waits for the copy.
        return rows

    def _slot_chunks(self) -> list[slice]:
        step = max(1, CHUNK_BYTES // 4 // self.row_bytes)
        return [slice(start, start + step) for start in range(0, len(self._cached), step)]


def _copy_rows(out: np.ndarray, matrix: Matrix, ids: np.ndarray, to: np.ndarray | None) -> None:
    if isinstance(matrix, SparseMatrix):
        matrix, ids = np.asarray(matrix[ids]), np.arange(len(ids))
    if matrix.dtype == np.float16:  # As bits, so that they stay small until they are on the device.
        out, matrix = out.view(np.int16), matrix.view(np.int16)
    take_rows(out, matrix, ids, to)

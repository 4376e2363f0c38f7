"""Rows in a slow tier, with a hot subset in a fast one: host memory under a device, or a file under RAM."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from heta_pyg.devices import staging_buffer, upload
from heta_pyg.files import CHUNK_BYTES
from heta_pyg.kernels.gather import take_rows

_TIMED_ROWS, _TIMINGS = 4096, 3


@dataclass(frozen=True)
class Staged:
    """The host's half of a read: which places of the result are hits, and the rows for the others.

    On the CPU nothing has to cross, so `missed_rows` is the result itself, with gaps for the hits.
    """

    hits: np.ndarray
    slots: np.ndarray
    misses: np.ndarray
    missed_rows: Tensor


class Tiers:
    """Read-only rows. Ids are the nodes' own, and `slow[i]` is the node `ids[i]`.

    Attributes:
        width: How many of the first columns a read returns.
        hits, reads: The rows served from the fast tier so far, and all rows served.
    """

    def __init__(self, slow: np.ndarray, ids: range, width: int, device: torch.device) -> None:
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
            self.fast[slots] = torch.from_numpy(self.slow[self._cached[slots]]).to(self.device)

    def stage(self, ids: np.ndarray) -> Staged:
        """Gather the misses on the host. For features, another thread can do this ahead of the step."""
        places = self.places(ids)
        hits, slots, misses = self._split(places)
        on_cpu = self.device.type == "cpu"
        rows = staging_buffer(len(places if on_cpu else misses), self.width, self.dtype, self.device)
        _copy_rows(rows.numpy(), self.slow, places[misses], misses if on_cpu else None)
        return Staged(hits, slots, misses, rows)

    def finish(self, staged: Staged) -> Tensor:
        """The rows on the device, in their stored type. The misses cross in one copy."""
        self.hits, self.reads = self.hits + len(staged.hits), self.reads + len(staged.hits) + len(staged.misses)
        if self.device.type == "cpu":
            _copy_rows(staged.missed_rows.numpy(), self.fast.numpy(), staged.slots, staged.hits)
            return staged.missed_rows
        missed = upload(staged.missed_rows, self.device)
        if not len(staged.hits):
            return missed
        out = missed.new_empty(len(staged.hits) + len(missed), self.width)
        out.index_copy_(0, self._index(staged.misses), missed)
        return out.index_copy_(0, self._index(staged.hits), self.fast[self._index(staged.slots), : self.width])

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
        rows = self.finish(self.stage(self.ids.start + places * self.ids.step))
        rows[:1].cpu()  # Waits for the copy.
        return rows

    def _split(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of these are cached, their slots, and which are not."""
        slots = np.full(len(places), -1) if self._slots is None else self._slots[places]
        hits = np.flatnonzero(slots >= 0)
        return hits, slots[hits].astype(np.int64), np.flatnonzero(slots < 0)

    def _index(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def _slot_chunks(self) -> list[slice]:
        step = max(1, CHUNK_BYTES // 4 // self.row_bytes)
        return [slice(start, start + step) for start in range(0, len(self._cached), step)]


def _copy_rows(out: np.ndarray, matrix: np.ndarray, ids: np.ndarray, to: np.ndarray | None) -> None:
    if matrix.dtype == np.float16:  # As bits, so that they stay small until they are on the device.
        out, matrix = out.view(np.int16), matrix.view(np.int16)
    take_rows(out, matrix, ids, to)

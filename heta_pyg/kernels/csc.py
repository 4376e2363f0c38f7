"""Grouping edges by one of their ends, with counting sorts."""

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import TASKS, balanced_share, even_share, frozen, kernel_threads, parallel, serial

_INSERTION_SORT_LIMIT = 32
_SHORTEST_STRETCH = 8192


def offsets(counts: np.ndarray) -> np.ndarray:
    """The `indptr` of lists with these lengths."""
    indptr = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=indptr[1:])
    return indptr


def expand(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each number of the ranges from `starts` to `stops`, and before that the place of its range."""
    indptr = offsets(stops - starts)
    rows = np.repeat(np.arange(len(starts)), stops - starts)
    return rows, np.arange(indptr[-1]) + (starts - indptr[:-1])[rows]


def group_places(ids: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """For each number below `columns`, the places where `ids` has it, in rising order: an `indptr`, and the places."""
    return transpose(np.empty(0, np.int64), ids, columns)


def transpose(indptr: np.ndarray, indices: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Regroup edges by `indices`, keeping their order. Returns the new `indptr`, and each edge's old row."""
    # Each thread counts its own stretch of the edges, which pays while there are more edges than counters.
    stretches = max(1, min(kernel_threads(), len(indices) // max(columns, _SHORTEST_STRETCH)))
    cursors = np.zeros((stretches, columns), np.int32 if len(indices) < 2**31 else np.int64)
    starts, rows = np.empty(columns + 1, np.int64), np.empty(len(indices), np.int64)
    _transpose(starts, rows, cursors, frozen(indptr), frozen(indices))
    return starts, rows


@serial
def count_into(counts: np.ndarray, ids: np.ndarray) -> None:
    for i in range(len(ids)):
        counts[ids[i]] += 1


@serial
def mark_sources(marks: np.ndarray, indptr: np.ndarray, indices: np.ndarray, nodes: np.ndarray) -> None:
    for node in nodes:
        for edge in range(indptr[node], indptr[node + 1]):
            marks[indices[edge]] = True


@serial
def place_sources(out: np.ndarray, cursors: np.ndarray, first: int, src: np.ndarray, dst: np.ndarray) -> None:
    """Append each source to its destination's list, for the `len(cursors)` destinations from `first` on."""
    for edge in range(len(dst)):
        row = dst[edge] - first
        if 0 <= row < len(cursors):
            out[cursors[row]] = src[edge]
            cursors[row] += 1


@parallel
def sort_lists(indptr: np.ndarray, indices: np.ndarray) -> None:
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task, TASKS)
        for row in range(first, last):
            begin, end = indptr[row], indptr[row + 1]
            # Shell sort: in place, and plain insertion for the short lists that most nodes have.
            gap = 1
            while end - begin > _INSERTION_SORT_LIMIT and gap * 3 < end - begin:
                gap = gap * 9 // 4 + 1
            while gap > 0:
                for i in range(begin + gap, end):
                    value, hole = indices[i], i
                    while hole - gap >= begin and indices[hole - gap] > value:
                        indices[hole] = indices[hole - gap]
                        hole -= gap
                    indices[hole] = value
                gap = gap * 4 // 9


@parallel
def count_below(counts: np.ndarray, indptr: np.ndarray, indices: np.ndarray, limit: int) -> None:
    """How many values of each sorted list are below `limit`."""
    for row in prange(len(counts)):
        low, high = indptr[row], indptr[row + 1]
        while low < high:
            middle = (low + high) // 2
            if indices[middle] < limit:
                low = middle + 1
            else:
                high = middle
        counts[row] = low - indptr[row]


@serial
def drop_repeats(indptr: np.ndarray, indices: np.ndarray, degrees: np.ndarray) -> int:
    """Squeeze repeats out of sorted lists in place. Writes the new lengths to `degrees` and returns their sum."""
    kept = 0
    for row in range(len(degrees)):
        start = kept
        for edge in range(indptr[row], indptr[row + 1]):
            if kept == start or indices[edge] != indices[kept - 1]:
                indices[kept] = indices[edge]
                kept += 1
        degrees[row] = kept - start
    return kept


@parallel
def _transpose(
    starts: np.ndarray, rows: np.ndarray, cursors: np.ndarray, indptr: np.ndarray, indices: np.ndarray
) -> None:
    """With an empty `indptr`, each edge is a row."""
    stretches, columns = cursors.shape
    for stretch in prange(stretches):
        first, last = even_share(len(indices), stretch, stretches)
        for edge in range(first, last):
            cursors[stretch, np.uint64(indices[edge])] += 1
    total = 0
    for column in range(columns):
        starts[column] = total
        for each in range(stretches):
            count, cursors[each, column] = cursors[each, column], total
            total += count
    starts[columns] = total
    for stretch in prange(stretches):
        first, last = even_share(len(indices), stretch, stretches)
        row = np.searchsorted(indptr, first, side="right") - 1
        for edge in range(first, last):
            while len(indptr) and indptr[row + 1] <= edge:
                row += 1
            own = np.uint64(indices[edge])
            rows[np.uint64(cursors[stretch, own])] = row if len(indptr) else edge
            cursors[stretch, own] += 1

"""Gathering rows of a matrix, and summing them on the way.

A matrix may be wider than the output, in which case its first columns are read. Indices are not checked here.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.csc import group_places, transpose
from heta_pyg.kernels.jit import TASKS, balanced_share, even_share, frozen, parallel
from heta_pyg.kernels.memory import LOOKAHEAD, prefetch_row, readable, widen


def take_rows(out: np.ndarray, matrix: np.ndarray, ids: np.ndarray, to: np.ndarray | None = None) -> None:
    """`out[:] = matrix[ids]`, or `out[to] = matrix[ids]`, in the type of `out`."""
    _take(out, readable(matrix), frozen(ids), frozen(np.empty(0, np.int64) if to is None else to))


def sum_rows(out: np.ndarray, matrix: np.ndarray, indptr: np.ndarray, ids: np.ndarray, scale: np.ndarray) -> None:
    """`out[i] = scale[i] * matrix[ids[indptr[i]:indptr[i + 1]]].sum(0)`."""
    _sum(out, readable(matrix), frozen(indptr), frozen(ids), frozen(scale), False, False)


def spread_rows(
    out: np.ndarray, grad: np.ndarray, indptr: np.ndarray, ids: np.ndarray, scale: np.ndarray, add: bool
) -> None:
    """The backward pass of `sum_rows`, added to `out` or written over it."""
    # Regrouped by source, each row is written once and by one thread.
    by_source, rows = transpose(indptr, ids, len(out))
    _sum(out, readable(grad), frozen(by_source), frozen(rows), frozen(scale), True, add)


def sum_by_id(out: np.ndarray, rows: np.ndarray, ids: np.ndarray, add: bool) -> None:
    """`out[j] = rows[ids == j].sum(0)`, or that added to it."""
    by_id, places = group_places(ids, len(out))
    _sum(out, readable(rows), frozen(by_id), frozen(places), frozen(np.ones(len(out), out.dtype)), False, add)


def filled_rows(matrix: np.ndarray) -> np.ndarray:
    """Those that are not all zero."""
    counts = np.empty(len(matrix), np.int32)
    count_nonzeros(counts, frozen(matrix))
    return np.flatnonzero(counts)


@parallel
def count_nonzeros(counts: np.ndarray, matrix: np.ndarray) -> None:
    for row in prange(len(matrix)):
        count = 0
        for channel in range(matrix.shape[1]):
            count += matrix[row, channel] != 0
        counts[row] = count


@parallel
def _take(out: np.ndarray, matrix: np.ndarray, ids: np.ndarray, to: np.ndarray) -> None:
    width = out.shape[1]
    for task in prange(TASKS):
        first, last = even_share(len(ids), task, TASKS)
        for i in range(first, last):
            prefetch_row(matrix, ids[min(i + LOOKAHEAD, len(ids) - 1)], width)
            row, place = ids[i], to[i] if len(to) else i
            for channel in range(width):
                out[place, channel] = widen(matrix[row, channel])


@parallel
def _sum(
    out: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    scale: np.ndarray,
    scale_is_by_id: bool,
    add: bool,
) -> None:
    width = out.shape[1]
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task, TASKS)
        for i in range(first, last):
            if not add:
                for channel in range(width):
                    out[i, channel] = 0
            for edge in range(indptr[i], indptr[i + 1]):
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                row = ids[edge]
                weight = scale[row] if scale_is_by_id else scale[i]
                for channel in range(width):
                    out[i, channel] += weight * widen(matrix[row, channel])

"""Matrix products of many rows with a small matrix.

A gradient that has passed a ReLU and dropout is mostly zero, so each product has a second kernel that skips zeros.
"""

from collections.abc import Iterator

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import even_share, frozen, inlined, parallel, task_count
from heta_pyg.kernels.memory import aligned, aligned_copy, prefetch_next
from heta_pyg.kernels.small import multiply
from heta_pyg.kernels.vectors import WIDE_LANES, load, lowest_bit, nonzero_lanes, splat, store, wide_zeros_for

_TILE, _SMALL_TILE = 64, 8
_SPARSE_SHARE = 1 / 3


def project(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray, bias: np.ndarray | None = None) -> None:
    """`out[:] = rows @ matrix + bias`."""
    inputs = frozen(rows), frozen(aligned_copy(matrix))
    if bias is None and _pays_to_skip_zeros(rows, matrix):
        _project_sparse(out, *inputs)
    else:
        _project(out, *inputs, frozen(np.empty(0, out.dtype) if bias is None else bias))


def sum_outer_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left.T @ right`, summed in an order that does not depend on the threads."""
    sums = aligned((task_count(len(left), per_task=2048), left.shape[1], right.shape[1]), left.dtype)
    kernel = _sum_sparse_outer_products if _pays_to_skip_zeros(left, right) else _sum_outer_products
    kernel(sums, frozen(left), frozen(right))
    return sums.sum(0)


def _pays_to_skip_zeros(left: np.ndarray, right: np.ndarray) -> bool:
    if left.shape[1] % WIDE_LANES or right.shape[1] % (2 * WIDE_LANES):
        return False
    probe = left[:: max(1, len(left) // 32)]
    return int(np.count_nonzero(probe)) < _SPARSE_SHARE * probe.size


@parallel
def _project(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray, bias: np.ndarray) -> None:
    for tile in prange((len(out) + _SMALL_TILE - 1) // _SMALL_TILE):
        start = int(np.int64(tile)) * _SMALL_TILE
        stop = min(start + _SMALL_TILE, len(out))
        for i in range(start, stop):
            prefetch_next(rows, i)
            prefetch_next(out, i)
            for channel in range(len(bias)):
                out[i, channel] = bias[channel]
        multiply(out[start:stop], len(bias) > 0, rows[start:stop], matrix, None)


@parallel
def _sum_outer_products(sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for task in prange(len(sums)):
        first, last = even_share(len(left), task, len(sums))
        sums[task] = 0
        for start in range(first, last, _TILE):
            stop = min(start + _TILE, last)
            multiply(sums[task], True, left[start:stop].T, right[start:stop], None)


@inlined
def _nonzero_columns(matrix: np.ndarray, row: int) -> Iterator[int]:
    for start in range(0, matrix.shape[1], WIDE_LANES):
        lanes = nonzero_lanes(load(matrix, row, start, wide_zeros_for(matrix)))
        while lanes:
            yield start + lowest_bit(lanes)
            lanes &= lanes - np.uint64(1)


@parallel
def _project_sparse(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    for i in prange(len(out)):
        zero = wide_zeros_for(out)
        prefetch_next(rows, np.int64(i))
        prefetch_next(out, np.int64(i))
        for column in range(0, out.shape[1], 2 * WIDE_LANES):
            first = second = zero
            for place in _nonzero_columns(rows, np.int64(i)):
                factor = splat(rows[i, np.uint64(place)], zero)
                first = first + factor * load(matrix, place, column, zero)
                second = second + factor * load(matrix, place, column + WIDE_LANES, zero)
            store(out, i, column, first)
            store(out, i, column + WIDE_LANES, second)


@parallel
def _sum_sparse_outer_products(sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    width = right.shape[1]
    for task in prange(len(sums)):
        first, last = even_share(len(left), task, len(sums))
        own, zero = sums[task], wide_zeros_for(sums)
        own[:] = 0
        for i in range(first, last):
            prefetch_next(right, i)
            for place in _nonzero_columns(left, i):
                factor = splat(left[np.uint64(i), np.uint64(place)], zero)
                for column in range(0, width, WIDE_LANES):
                    store(own, place, column, load(own, place, column, zero) + factor * load(right, i, column, zero))

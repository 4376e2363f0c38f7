"""Matrix products of many rows with a small matrix."""

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import even_share, frozen, parallel, task_count
from heta_pyg.kernels.memory import aligned, aligned_copy
from heta_pyg.kernels.small import multiply

_TILE = 64


def project(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray, bias: np.ndarray | None = None) -> None:
    """`out[:] = rows @ matrix + bias`."""
    _project(out, frozen(rows), frozen(aligned_copy(matrix)), frozen(np.empty(0, out.dtype) if bias is None else bias))


def sum_outer_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left.T @ right`, summed in an order that does not depend on the threads."""
    sums = aligned((task_count(len(left), per_task=1024), left.shape[1], right.shape[1]), left.dtype)
    _sum_outer_products(sums, frozen(left), frozen(right))
    return sums.sum(0)


@parallel
def _project(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray, bias: np.ndarray) -> None:
    for tile in prange((len(out) + _TILE - 1) // _TILE):
        start = int(np.int64(tile)) * _TILE
        stop = min(start + _TILE, len(out))
        for i in range(start, stop):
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

"""GATv2's score of an edge from `j` to `i`: for each head, `attention @ leaky_relu(keys[j] + queries[i])`.

The rows have the heads side by side, and `attention` is `[heads, width]` with zeros outside each head's own channels.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import balanced_share, frozen, parallel, tasks_for_lists
from heta_pyg.kernels.memory import LOOKAHEAD, aligned, prefetch_row
from heta_pyg.kernels.small import dots, multiply

# Edges are taken this many at a time, so that a task's buffer stays small however long a list is.
_TILE = 32


def scores(
    keys: np.ndarray, queries: np.ndarray, attention: np.ndarray, indptr: np.ndarray, ids: np.ndarray, slope: float
) -> np.ndarray:
    """`[edges, heads]`."""
    out, rows = (
        np.empty((len(ids), len(attention)), keys.dtype),
        aligned((tasks_for_lists(indptr), _TILE, keys.shape[1]), keys.dtype),
    )
    _scores(out, rows, *map(frozen, (keys, queries, attention, indptr, ids)), keys.dtype.type(slope))
    return out


def scores_backward(
    grad: np.ndarray,
    keys: np.ndarray,
    queries: np.ndarray,
    attention: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    slope: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradients of each edge's key, of the queries and of `attention`."""
    tasks, width, dtype = tasks_for_lists(indptr), keys.shape[1], keys.dtype
    by_edge, by_row = aligned((len(ids), width), dtype), np.zeros(queries.shape, dtype)
    by_task, tiles = np.zeros((tasks, *attention.shape), dtype), aligned((tasks, _TILE, width), dtype)
    inputs = map(frozen, (grad, keys, queries, attention, indptr, ids))
    _backward(by_edge, by_row, by_task, tiles, *inputs, dtype.type(slope))
    return by_edge, by_row, by_task.sum(0)


@parallel
def _scores(
    out: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    queries: np.ndarray,
    attention: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    slope: np.floating,
) -> None:
    width = keys.shape[1]
    for task in prange(len(rows)):
        i, last = balanced_share(indptr, task, len(rows))
        for start in range(indptr[i], indptr[last], _TILE):
            stop = min(start + _TILE, indptr[last])
            for edge in range(start, stop):
                prefetch_row(keys, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                while indptr[i + 1] <= edge:
                    i += 1
                source = ids[edge]
                for channel in range(width):
                    value = keys[source, channel] + queries[i, channel]
                    rows[task, edge - start, channel] = value if value > 0 else slope * value
            dots(out[start:stop], rows[task], None, attention)


@parallel
def _backward(
    by_edge: np.ndarray,
    by_row: np.ndarray,
    by_task: np.ndarray,
    tiles: np.ndarray,
    grad: np.ndarray,
    keys: np.ndarray,
    queries: np.ndarray,
    attention: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    slope: np.floating,
) -> None:
    width = keys.shape[1]
    for task in prange(len(tiles)):
        i, last = balanced_share(indptr, task, len(tiles))
        for start in range(indptr[i], indptr[last], _TILE):
            stop = min(start + _TILE, indptr[last])
            multiply(by_edge[start:stop], False, grad[start:stop], attention, None)
            for edge in range(start, stop):
                prefetch_row(keys, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                while indptr[i + 1] <= edge:
                    i += 1
                source = ids[edge]
                for channel in range(width):
                    value, passed = keys[source, channel] + queries[i, channel], by_edge[edge, channel]
                    passed = passed if value > 0 else slope * passed
                    tiles[task, edge - start, channel] = value if value > 0 else slope * value
                    by_edge[edge, channel] = passed
                    by_row[i, channel] += passed
            multiply(by_task[task], True, grad[start:stop].T, tiles[task], None)

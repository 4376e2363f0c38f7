"""Softmax attention over raw rows, in one pass for each destination.

An edge `e` from `j` to `i` scores `leaky_relu(matrix[j] @ query[h, i] + offset[i, h] + of_edges[e, h])` in head `h`. A
query of shape `[heads, 1, width]` serves all destinations. The sums are left undivided, so that several can be merged.

A destination has a sum of raw rows for each head. Those would be a step's largest tensor, so they are projected a tile
at a time, while they are in the processor's cache, and the backward pass makes them again.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import balanced_share, frozen, parallel, tasks_for_lists
from heta_pyg.kernels.memory import LOOKAHEAD, aligned, aligned_copy, prefetch_row, readable
from heta_pyg.kernels.small import dot_rows, exponentiate, multiply
from heta_pyg.kernels.vectors import LANES

# (matrix, indptr, ids)
Edges = tuple[np.ndarray, np.ndarray, np.ndarray]
_TILE = 16


def attend(
    edges: Edges,
    query: np.ndarray,
    offset: np.ndarray,
    value: np.ndarray,
    slope: float,
    of_edges: np.ndarray,
    keep: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Weigh each destination's rows and project them by `value`, which is `[heads, width, channels]`.

    `of_edges` and `keep`, which multiplies the weights, are `[edges, heads]` or have no rows.

    Returns:
        The total `[rows, heads, channels]`, and as `[rows, heads]` the weights' sum, that after `keep`, and the
        maximum. For the backward pass, `[2, edges, heads]`: each edge's kept weight, and the derivative of
        `exp(score - maximum)` by the score before the leaky ReLU.
    """
    (matrix, indptr, ids), (heads, width, channels), dtype = edges, value.shape, query.dtype
    padded = aligned((heads, width, channels + -channels % LANES), dtype)
    padded[..., :channels], padded[..., channels:] = value, 0
    total = np.empty((len(offset), heads, padded.shape[2]), dtype)
    denominator, kept, maximum = (np.empty(offset.shape, dtype) for _ in range(3))
    weights, tiles = (
        np.empty((2, len(ids), heads), dtype),
        aligned((tasks_for_lists(indptr), _TILE, heads, width), dtype),
    )
    inputs = readable(matrix), *map(frozen, (indptr, ids, query, offset, padded, of_edges, keep))
    _attend(total, denominator, kept, maximum, *weights, tiles, *inputs, np.array([slope, 1], dtype))
    return (np.ascontiguousarray(total[..., :channels]), denominator, kept, maximum), weights


def attend_backward(
    edges: Edges,
    weights: np.ndarray,
    grad_total: np.ndarray,
    grad_denominator: np.ndarray,
    grad_kept: np.ndarray,
    query: np.ndarray,
    value: np.ndarray,
    keep: np.ndarray,
    to_rows: bool,
) -> tuple[np.ndarray, ...]:
    """The gradients of the query, the offset, the value, `of_edges` and, if `to_rows`, each edge's source row.

    Making the last by edge and summing it by source afterwards reads far less than gathering all heads' gradients by
    source would.
    """
    (matrix, indptr, ids), (heads, width, channels), dtype = edges, value.shape, query.dtype
    tasks, shared = tasks_for_lists(indptr), query.shape[1] != len(grad_total)
    # The gradient of what all destinations share is summed for each task, and then over the tasks in a fixed order.
    grad_query = aligned((heads, tasks if shared else len(grad_total), width), dtype)
    grad_value, grad_offset = aligned((tasks, heads, channels, width), dtype), np.empty(grad_denominator.shape, dtype)
    grad_edges = aligned((len(ids) if to_rows else 0, width), dtype)
    transposed = aligned_copy(value.transpose(0, 2, 1))
    buffers = np.empty_like(weights[0]), *aligned((2, tasks, _TILE, heads, width), dtype)
    grads = grad_total, grad_denominator, grad_kept
    inputs = *map(frozen, (*grads, query, transposed, keep, *weights, indptr, ids)), readable(matrix)
    _attend_backward(grad_query, grad_offset, grad_value, grad_edges, *buffers, *inputs, shared)
    grad_query = grad_query.sum(1, keepdims=True) if shared else grad_query
    return grad_query, grad_offset, grad_value.sum(0).transpose(0, 2, 1), buffers[0], grad_edges


@parallel
def _attend(
    total: np.ndarray,
    denominator: np.ndarray,
    kept: np.ndarray,
    maximum: np.ndarray,
    weights: np.ndarray,
    derivatives: np.ndarray,
    tiles: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    query: np.ndarray,
    offset: np.ndarray,
    value: np.ndarray,
    of_edges: np.ndarray,
    keep: np.ndarray,
    factors: np.ndarray,
) -> None:
    heads, queries, width = query.shape
    lowest, flat_weights = np.finfo(weights.dtype).min, weights.reshape(weights.size)
    for task in prange(len(tiles)):
        first, last = balanced_share(indptr, task, len(tiles))
        for start in range(first, last, _TILE):
            stop = min(start + _TILE, last)
            for i in range(start, stop):
                begin, end, vectors = indptr[i], indptr[i + 1], query[:, min(i, queries - 1)]
                for edge in range(begin, end):
                    prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                    dot_rows(weights[edge], vectors, matrix, ids[edge])
                for head in range(heads):
                    largest = lowest
                    for edge in range(np.uint64(begin), np.uint64(end)):
                        score = weights[edge, head] + offset[i, head]
                        score = score + of_edges[edge, head] if len(of_edges) else score
                        derivatives[edge, head] = factors[np.uint64(score > 0)]  # A branch here would be a coin toss.
                        weights[edge, head] = score * derivatives[edge, head]
                        largest = max(largest, weights[edge, head])
                    for edge in range(np.uint64(begin), np.uint64(end)):
                        weights[edge, head] -= largest
                    maximum[i, head] = largest
                exponentiate(flat_weights, begin * heads, end * heads)
                for head in range(heads):
                    summed = weights.dtype.type(0)
                    for edge in range(np.uint64(begin), np.uint64(end)):
                        derivatives[edge, head] *= weights[edge, head]
                        summed += weights[edge, head]
                    denominator[i, head] = summed
                    if len(keep):
                        summed = weights.dtype.type(0)
                        for edge in range(np.uint64(begin), np.uint64(end)):
                            weights[edge, head] *= keep[edge, head]
                            summed += weights[edge, head]
                    kept[i, head] = summed
                multiply(tiles[task, i - start], False, weights[begin:end].T, matrix, ids[begin:end])
            for head in range(heads):
                multiply(total[start:stop, head], False, tiles[task, :, head], value[head], None)


@parallel
def _attend_backward(
    grad_query: np.ndarray,
    grad_offset: np.ndarray,
    grad_value: np.ndarray,
    grad_edges: np.ndarray,
    grad_scores: np.ndarray,
    tiles: np.ndarray,
    grad_tiles: np.ndarray,
    grad_total: np.ndarray,
    grad_denominator: np.ndarray,
    grad_kept: np.ndarray,
    query: np.ndarray,
    value: np.ndarray,
    keep: np.ndarray,
    weights: np.ndarray,
    derivatives: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    matrix: np.ndarray,
    shared: bool,
) -> None:
    heads, _, width = value.shape
    for task in prange(len(tiles)):
        first, last = balanced_share(indptr, task, len(tiles))
        grad_value[task] = 0
        if shared:
            grad_query[:, task] = 0
        for start in range(first, last, _TILE):
            stop = min(start + _TILE, last)
            for head in range(heads):
                multiply(grad_tiles[task, : stop - start, head], False, grad_total[start:stop, head], value[head], None)
            for i in range(start, stop):
                begin, end, vectors = indptr[i], indptr[i + 1], grad_tiles[task, i - start]
                for head in range(heads):
                    grad_offset[i, head] = 0
                for edge in range(begin, end):
                    prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                    dot_rows(grad_scores[edge], vectors, matrix, ids[edge])
                    for head in range(heads):
                        grad = grad_scores[edge, head] + grad_kept[i, head]
                        grad = grad * keep[edge, head] if len(keep) else grad
                        grad = (grad + grad_denominator[i, head]) * derivatives[edge, head]
                        grad_scores[edge, head] = grad
                        grad_offset[i, head] += grad
                into = grad_query[:, np.int64(task) if shared else i]
                multiply(into, shared, grad_scores[begin:end].T, matrix, ids[begin:end])
                multiply(tiles[task, i - start], False, weights[begin:end].T, matrix, ids[begin:end])
                if len(grad_edges):
                    multiply(grad_edges[begin:end], False, weights[begin:end], vectors, None)
                    multiply(grad_edges[begin:end], True, grad_scores[begin:end], query[:, 0 if shared else i], None)
            for head in range(heads):
                multiply(grad_value[task, head], True, grad_total[start:stop, head].T, tiles[task, :, head], None)

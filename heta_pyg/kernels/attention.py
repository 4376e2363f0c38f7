"""Softmax attention over raw rows, in one pass for each destination.

An edge from `j` to `i` scores `leaky_relu(matrix[j] @ query[h, i] + offset[i, h])` in head `h`. A query of shape
`[heads, 1, width]` serves all destinations. The sums are left undivided, so that several can be merged later.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.csc import transpose
from heta_pyg.kernels.jit import TASKS, balanced_share, frozen, parallel
from heta_pyg.kernels.memory import LOOKAHEAD, prefetch_row, readable, widen


def attend(
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    query: np.ndarray,
    offset: np.ndarray,
    slope: float,
) -> np.ndarray:
    """Fill `(total [heads, rows, width], denominator [rows, heads], maximum [rows, heads])`.

    `edges` is `(matrix, indptr, ids)`. Returns `[edges, heads]`: each edge's `exp(score - maximum)`, negated where
    the slope applied.
    """
    matrix, indptr, ids = edges
    weights = np.empty((len(ids), len(query)), query.dtype)
    settings = np.array([slope, np.finfo(query.dtype).min], query.dtype)
    _attend(*outputs, weights, readable(matrix), frozen(indptr), frozen(ids), frozen(query), frozen(offset), settings)
    return weights


def attend_backward(
    grad_query: np.ndarray,
    grad_offset: np.ndarray,
    grads: tuple[np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    slope: float,
) -> np.ndarray:
    """From the gradients of `(total, denominator)`, fill those of the query and offset and return the scores'."""
    matrix, indptr, ids = edges
    shared = grad_query.shape[1] != len(grad_offset)
    # A shared query's gradient is summed for each task, and then over the tasks in a fixed order.
    sums = np.zeros((len(grad_query), TASKS, grad_query.shape[2]), grad_query.dtype) if shared else grad_query
    grad_scores = np.empty_like(weights)
    inputs = *map(frozen, grads), readable(matrix), frozen(indptr), frozen(ids), frozen(weights)
    _attend_backward(sums, grad_offset, grad_scores, *inputs, weights.dtype.type(slope), shared)
    if shared:
        sums.sum(1, keepdims=True, out=grad_query)
    return grad_scores


def spread_attention(
    out: np.ndarray,
    add: bool,
    edges: tuple[np.ndarray, np.ndarray],
    through_values: tuple[np.ndarray, np.ndarray],
    through_scores: tuple[np.ndarray, np.ndarray],
) -> None:
    """The gradient of the source rows, from `(weights, grad_total)` and `(grad_scores, query)`."""
    by_source = transpose(*edges, len(out))
    _spread(out, add, *map(frozen, (*by_source, *through_values, *through_scores)))


@parallel
def _attend(
    total: np.ndarray,
    denominator: np.ndarray,
    maximum: np.ndarray,
    weights: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    query: np.ndarray,
    offset: np.ndarray,
    settings: np.ndarray,
) -> None:
    heads, queries, width = query.shape
    slope, lowest = settings[0], settings[1]
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task)
        for i in range(first, last):
            own = min(i, queries - 1)
            for head in range(heads):
                maximum[i, head], denominator[i, head] = lowest, 0
                for channel in range(width):
                    total[head, i, channel] = 0
            for edge in range(indptr[i], indptr[i + 1]):
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                row = ids[edge]
                for head in range(heads):
                    score = offset[i, head]
                    for channel in range(width):
                        score += query[head, own, channel] * query.dtype.type(widen(matrix[row, channel]))
                    weights[edge, head] = score
                    maximum[i, head] = max(maximum[i, head], score if score > 0 else slope * score)
            for edge in range(indptr[i], indptr[i + 1]):
                row = ids[edge]
                for head in range(heads):
                    score = weights[edge, head]
                    weight = np.exp((score if score > 0 else slope * score) - maximum[i, head])
                    weights[edge, head] = weight if score > 0 else -weight
                    denominator[i, head] += weight
                    for channel in range(width):
                        total[head, i, channel] += weight * query.dtype.type(widen(matrix[row, channel]))


@parallel
def _attend_backward(
    grad_query: np.ndarray,
    grad_offset: np.ndarray,
    grad_scores: np.ndarray,
    grad_total: np.ndarray,
    grad_denominator: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    weights: np.ndarray,
    slope: float,
    shared: bool,
) -> None:
    heads, _, width = grad_total.shape
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task)
        for i in range(first, last):
            own = np.int64(task) if shared else i
            for head in range(heads):
                grad_offset[i, head] = 0
                for channel in range(0 if shared else width):
                    grad_query[head, own, channel] = 0
            for edge in range(indptr[i], indptr[i + 1]):
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                row = ids[edge]
                for head in range(heads):
                    grad = grad_denominator[i, head]
                    for channel in range(width):
                        grad += grad_total[head, i, channel] * weights.dtype.type(widen(matrix[row, channel]))
                    weight = weights[edge, head]
                    grad_scores[edge, head] = grad * (weight if weight > 0 else -slope * weight)
                for head in range(heads):
                    grad = grad_scores[edge, head]
                    grad_offset[i, head] += grad
                    for channel in range(width):
                        grad_query[head, own, channel] += grad * weights.dtype.type(widen(matrix[row, channel]))


@parallel
def _spread(
    out: np.ndarray,
    add: bool,
    indptr: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    grad_total: np.ndarray,
    grad_scores: np.ndarray,
    query: np.ndarray,
) -> None:
    heads, queries, width = query.shape
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task)
        for source in range(first, last):
            for channel in range(0 if add else width):
                out[source, channel] = 0
            for slot in range(indptr[source], indptr[source + 1]):
                i, edge = rows[slot], places[slot]
                own = min(i, queries - 1)
                for head in range(heads):
                    weight, grad = abs(weights[edge, head]), grad_scores[edge, head]
                    for channel in range(width):
                        out[source, channel] += weight * grad_total[head, i, channel] + grad * query[head, own, channel]

"""Softmax attention over raw rows, in one pass for each destination.

An edge from `j` to `i` scores `leaky_relu(matrix[j] @ query[h, i] + offset[i, h])` in head `h`. A query of shape
`[heads, 1, width]` serves all destinations. The sums are left undivided, so that several can be merged later.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.heads import dot_heads, exponentiate, mix_heads, weigh_rows
from heta_pyg.kernels.jit import TASKS, balanced_share, frozen, parallel
from heta_pyg.kernels.memory import LOOKAHEAD, prefetch_row, readable


def attend(
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    query: np.ndarray,
    offset: np.ndarray,
    slope: float,
) -> np.ndarray:
    """Fill `(total [heads, rows, width], denominator [rows, heads], maximum [rows, heads])`.

    `edges` is `(matrix, indptr, ids)`. Returns `[2, edges, heads]`: each edge's `exp(score - maximum)`, and the
    derivative of that by the score before the leaky ReLU.
    """
    matrix, indptr, ids = edges
    weights = np.empty((2, len(ids), len(query)), query.dtype)
    inputs = readable(matrix), *map(frozen, (indptr, ids, query, offset))
    _attend(*outputs, *weights, *inputs, np.array([slope, 1], query.dtype))
    return weights


def attend_backward(
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    grads: tuple[np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    query: np.ndarray,
    weights: np.ndarray,
) -> None:
    """From the gradients of `(total, denominator)`, fill those of `(query, offset, each edge's source row)`.

    The last is skipped if it has no rows. Making it by edge and summing it by source afterwards reads far less than
    gathering all heads' gradients by source would.
    """
    (grad_query, grad_offset, grad_edges), (matrix, indptr, ids) = outputs, edges
    shared = query.shape[1] != len(grad_offset)
    # A shared query's gradient is summed for each task, and then over the tasks in a fixed order.
    sums = np.zeros((len(query), TASKS, query.shape[2]), query.dtype) if shared else grad_query
    inputs = *map(frozen, (*grads, query, *weights, indptr, ids)), readable(matrix)
    _attend_backward(sums, grad_offset, grad_edges, np.empty_like(weights[0]), *inputs, shared)
    if shared:
        sums.sum(1, keepdims=True, out=grad_query)


@parallel
def _attend(
    total: np.ndarray,
    denominator: np.ndarray,
    maximum: np.ndarray,
    weights: np.ndarray,
    derivatives: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    query: np.ndarray,
    offset: np.ndarray,
    factors: np.ndarray,
) -> None:
    heads, queries, width = query.shape
    lowest, flat_weights = np.finfo(weights.dtype).min, weights.reshape(weights.size)
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task)
        for i in range(first, last):
            begin, end = indptr[i], indptr[i + 1]
            for edge in range(begin, end):
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                dot_heads(weights, edge, query, min(i, queries - 1), matrix, ids[edge])
            for head in range(heads):
                largest = lowest
                for edge in range(np.uint64(begin), np.uint64(end)):
                    score = weights[edge, head] + offset[i, head]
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
            weigh_rows(total, i, False, weights, (begin, end), matrix, ids)


@parallel
def _attend_backward(
    grad_query: np.ndarray,
    grad_offset: np.ndarray,
    grad_edges: np.ndarray,
    grad_scores: np.ndarray,
    grad_total: np.ndarray,
    grad_denominator: np.ndarray,
    query: np.ndarray,
    weights: np.ndarray,
    derivatives: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    matrix: np.ndarray,
    shared: bool,
) -> None:
    heads, _, width = grad_total.shape
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task)
        for i in range(first, last):
            begin, end = indptr[i], indptr[i + 1]
            for head in range(heads):
                grad_offset[i, head] = 0
            for edge in range(begin, end):
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
                dot_heads(grad_scores, edge, grad_total, i, matrix, ids[edge])
                for head in range(heads):
                    grad = (grad_scores[edge, head] + grad_denominator[i, head]) * derivatives[edge, head]
                    grad_scores[edge, head] = grad
                    grad_offset[i, head] += grad
                if len(grad_edges):
                    mix_heads(grad_edges, edge, False, weights, grad_total, i)
                    mix_heads(grad_edges, edge, True, grad_scores, query, 0 if shared else i)
            weigh_rows(grad_query, np.int64(task) if shared else i, shared, grad_scores, (begin, end), matrix, ids)

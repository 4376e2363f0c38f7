"""Softmax attention over rows that are already projected, so that each head reads only its own channels.

It takes the `Given` of `attention.py`, with no `query` and no `value`. `matrix` is `[sources, heads * channels]`, and
`key` is `[heads, 1, channels]`, or has depth 0 if the sources have no part in the scores.
"""

import numpy as np
from numba import prange

from heta_pyg.kernels.attention import Given
from heta_pyg.kernels.csc import group_places
from heta_pyg.kernels.gather import take_ids
from heta_pyg.kernels.jit import balanced_share, frozen, inlined, no_task_taken, parallel, tasks_for_lists, tasks_of
from heta_pyg.kernels.memory import LOOKAHEAD, aligned, prefetch_row
from heta_pyg.kernels.small import dots_by_head, multiply_by_head
from heta_pyg.kernels.softmax import filled_up, for_heads, score_backward, score_list, weigh_list
from heta_pyg.kernels.vectors import four_zeros_for, load, store


def attend(given: Given) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """As `attention.attend`."""
    (heads, _, channels), rows, dtype = given.key.shape, len(given.offset), given.key.dtype
    total = aligned((rows, heads, channels), dtype)
    by_row, by_edge = (for_heads(shape, heads, dtype) for shape in ((3, rows), (2, len(given.ids))))
    tasks = no_task_taken(), tasks_for_lists(given.indptr)
    inputs = map(frozen, (given.matrix, given.indptr, given.ids, given.key))
    terms = map(filled_up, (given.offset, given.of_edges, given.keep))
    _attend(*tasks, total, by_row, by_edge, *inputs, *terms, given.slope, given.divides)
    return (total, *by_row[..., :heads]), by_edge


def attend_backward(given: Given, by_edge: np.ndarray, grads: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """As `attention.attend_backward`, but the last gradient is that of `matrix` itself."""
    heads, dtype = len(given.key), given.key.dtype
    of_offset, of_scores = (for_heads((len(each),), heads, dtype) for each in (given.offset, given.ids))
    tasks = no_task_taken(), tasks_for_lists(given.indptr)
    inputs = map(frozen, (given.matrix, given.indptr, given.ids, by_edge, grads[0]))
    terms = map(filled_up, (*grads[1:], given.keep))
    _to_scores(*tasks, of_offset, of_scores, *inputs, *terms, given.divides)
    of_key, of_matrix = _by_source(given, by_edge[0], of_scores, grads[0])
    return given.query, of_key, given.value, of_offset[:, :heads], of_scores[:, :heads], of_matrix


def _by_source(
    given: Given, weights: np.ndarray, of_scores: np.ndarray, of_total: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The gradients of the key and of `matrix`. Regrouped by source, each row is written once and by one thread."""
    (count, width), (heads, depth, channels), dtype = given.matrix.shape, given.key.shape, given.key.dtype
    indptr, edges = group_places(given.ids, count)
    destinations = take_ids(np.repeat(np.arange(len(of_total)), np.diff(given.indptr)), edges)
    of_key = np.zeros((tasks_for_lists(indptr), heads, depth, channels), dtype)
    of_matrix = aligned((count, heads, channels), dtype)
    buffers = np.empty_like(weights), for_heads((count,), heads, dtype)
    rows = given.matrix, given.key.reshape(depth, width), of_total.reshape(len(of_total), width)
    inputs = map(frozen, (indptr, edges, destinations, weights, of_scores, *rows))
    _to_sources(no_task_taken(), of_key, of_matrix, *buffers, *inputs)
    return of_key.sum(0), of_matrix.reshape(count, width)


@inlined
def _prefetch_after(matrix: np.ndarray, ids: np.ndarray, begin: int, end: int) -> None:
    for edge in range(begin + LOOKAHEAD, min(end + LOOKAHEAD, len(ids))):
        prefetch_row(matrix, ids[np.uint64(edge)], matrix.shape[1])


@parallel
def _attend(
    taken: np.ndarray,
    tasks: int,
    total: np.ndarray,
    by_row: np.ndarray,
    by_edge: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    key: np.ndarray,
    offset: np.ndarray,
    of_edges: np.ndarray,
    keep: np.ndarray,
    slope: float,
    divides: bool,
) -> None:
    for thread in prange(len(taken)):
        for task in tasks_of(thread, tasks, taken):
            first, last = balanced_share(indptr, task, tasks)
            for i in range(first, last):
                begin, end = indptr[i], indptr[i + 1]
                _prefetch_after(matrix, ids, begin, end)
                if key.shape[1]:
                    dots_by_head(by_edge[0, begin:end], matrix, ids[begin:end], key[:, 0])
                else:
                    by_edge[0, begin:end] = 0
                for head in range(0, len(key), 4):
                    score_list(by_row, by_edge, i, head, begin, end, offset, of_edges, slope)
                    weigh_list(by_row, by_edge, i, head, begin, end, keep, divides)
                multiply_by_head(total[i], False, by_edge[0, begin:end].T, matrix, ids[begin:end])


@parallel
def _to_scores(
    taken: np.ndarray,
    tasks: int,
    of_offset: np.ndarray,
    of_scores: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    by_edge: np.ndarray,
    of_total: np.ndarray,
    of_denominator: np.ndarray,
    of_kept: np.ndarray,
    keep: np.ndarray,
    divides: bool,
) -> None:
    for thread in prange(len(taken)):
        for task in tasks_of(thread, tasks, taken):
            first, last = balanced_share(indptr, task, tasks)
            for i in range(first, last):
                begin, end = indptr[i], indptr[i + 1]
                _prefetch_after(matrix, ids, begin, end)
                dots_by_head(of_scores[begin:end], matrix, ids[begin:end], of_total[i])
                for head in range(0, of_total.shape[1], 4):
                    score_backward(
                        of_scores, of_offset, i, head, begin, end, of_denominator, of_kept, keep, by_edge, divides
                    )


@parallel
def _to_sources(
    taken: np.ndarray,
    of_key: np.ndarray,
    of_matrix: np.ndarray,
    regrouped: np.ndarray,
    of_own_scores: np.ndarray,
    indptr: np.ndarray,
    edges: np.ndarray,
    destinations: np.ndarray,
    weights: np.ndarray,
    of_scores: np.ndarray,
    matrix: np.ndarray,
    key: np.ndarray,
    of_total: np.ndarray,
) -> None:
    """`regrouped` gets the weights in the order of `edges`, and `of_own_scores` each source's sum of `of_scores`."""
    for thread in prange(len(taken)):
        for task in tasks_of(thread, len(of_key), taken):
            first, last = balanced_share(indptr, task, len(of_key))
            for j in range(first, last):
                begin, end = indptr[j], indptr[j + 1]
                _prefetch_after(of_total, destinations, begin, end)
                for head in range(0, weights.shape[1], 4):
                    total = zero = four_zeros_for(weights)
                    for place in range(begin, end):
                        store(regrouped, place, head, load(weights, edges[place], head, zero))
                        total = total + load(of_scores, edges[place], head, zero)
                    store(of_own_scores, j, head, total)
                multiply_by_head(of_matrix[j], False, regrouped[begin:end].T, of_total, destinations[begin:end])
                if len(key):
                    multiply_by_head(of_matrix[j], True, of_own_scores[j : j + 1].T, key, None)
            if len(key):
                multiply_by_head(of_key[task, :, 0], False, of_own_scores[first:last].T, matrix[first:last], None)

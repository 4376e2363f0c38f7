"""Softmax attention over raw rows, in one pass for each destination.

An edge `e` from `j` to `i` scores `leaky_relu(query[i, h] @ key[h] @ matrix[j] + offset[i, h] + of_edges[e, h])`
in head `h`. So a destination has two vectors as wide as a raw row for each head: its query folded through the key, and
the weighted sum of its rows. Those would be a step's largest tensors, so they are made a tile at a time, and used while
they are in the processor's cache. The backward pass makes them again.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import balanced_share, frozen, inlined, no_task_taken, parallel, tasks_for_lists, tasks_of
from heta_pyg.kernels.memory import LOOKAHEAD, aligned, aligned_copy, prefetch_twice, readable
from heta_pyg.kernels.small import dots, multiply
from heta_pyg.kernels.softmax import filled_up, for_heads, score_backward, score_list, weigh_list
from heta_pyg.kernels.vectors import WIDE_LANES, load, splat, stream, wide_zeros_for

# The destinations in a tile, and the edges whose rows are asked for at once.
_TILE, _STRETCH = 16, 32
# A gradient of so many values would not stay in the cache, and is written past it, which spares reading it first.
_STREAMED_VALUES = 1 << 21


class Given(NamedTuple):
    """The neighbors of destination `i` are the rows `ids[indptr[i]:indptr[i + 1]]` of `matrix`.

    Attributes:
        query, key: `[rows, heads, depth]` and `[heads, depth, width]`. A query with no rows stands for ones at depth 1.
        value: `[heads, channels, width]`.
        of_edges, keep: `[edges, heads]`, or with no rows. The second multiplies the weights.
        divides: Whether each row's weights are divided by their sum.
    """

    matrix: np.ndarray
    indptr: np.ndarray
    ids: np.ndarray
    query: np.ndarray
    key: np.ndarray
    value: np.ndarray
    offset: np.ndarray
    of_edges: np.ndarray
    keep: np.ndarray
    slope: float
    divides: bool


def attend(given: Given) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Weigh each destination's rows and project them by `value`.

    Returns:
        The total `[rows, heads, channels]`, and as `[rows, heads]` the weights' sum, that after `keep`, and the
        maximum. For the backward pass, each edge's kept weight and the derivative of its weight by its raw score.
    """
    (heads, channels, width), rows, dtype = given.value.shape, len(given.offset), given.query.dtype
    total = aligned((rows, heads, channels), dtype)
    by_row, by_edge = (for_heads(shape, heads, dtype) for shape in ((3, rows), (2, len(given.ids))))
    tiles = aligned((tasks_for_lists(given.indptr), _TILE, heads, width), dtype)
    terms = map(filled_up, (given.offset, given.of_edges, given.keep))
    _attend(no_task_taken(), total, by_row, by_edge, tiles, *_operands(given), *terms, given.slope, given.divides)
    return (total, *by_row[..., :heads]), by_edge


def attend_backward(
    given: Given, by_edge: np.ndarray, grads: tuple[np.ndarray, ...], to_query: bool, to_rows: bool
) -> tuple[np.ndarray, ...]:
    """From the gradients of the three sums, those of the query, key, value, offset, `of_edges`, and each edge's row.

    Making the last by edge and summing it by source afterwards reads far less than gathering all heads' gradients by
    source would.
    """
    (heads, _, width), dtype, tasks = given.value.shape, given.query.dtype, tasks_for_lists(given.indptr)
    of_query = aligned((len(given.query) if to_query else 0, *given.query.shape[1:]), dtype)
    # What all destinations share is summed for each task, and then over the tasks in a fixed order.
    of_key, of_value = (aligned((tasks, *each.shape), dtype) for each in (given.key, given.value))
    of_offset, of_scores = (for_heads((len(each),), heads, dtype) for each in (given.offset, given.ids))
    of_rows = aligned((len(given.ids) if to_rows else 0, width), dtype)
    tiles = aligned((tasks, 2, _TILE, heads, width), dtype)
    terms = frozen(grads[0]), *map(filled_up, (*grads[1:], given.keep)), frozen(by_edge)
    results = of_query, of_key, of_value, of_offset, of_scores, of_rows
    _attend_backward(no_task_taken(), *results, tiles, *_operands(given), *terms, given.divides)
    return of_query, of_key.sum(0), of_value.sum(0), of_offset[:, :heads], of_scores[:, :heads], of_rows


def _operands(given: Given) -> tuple[np.ndarray, ...]:
    weights = aligned_copy(given.key), aligned_copy(given.value)
    return readable(given.matrix), *map(frozen, (given.indptr, given.ids, given.query, *weights))


@parallel
def _attend(
    taken: np.ndarray,
    total: np.ndarray,
    by_row: np.ndarray,
    by_edge: np.ndarray,
    tiles: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    query: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    offset: np.ndarray,
    of_edges: np.ndarray,
    keep: np.ndarray,
    slope: float,
    divides: bool,
) -> None:
    heads, has_queries = len(key), len(query) > 0
    for thread in prange(len(taken)):
        for task in tasks_of(thread, len(tiles), taken):
            first, last = balanced_share(indptr, task, len(tiles))
            tile = tiles[task]
            for start in range(first, last, _TILE):
                stop = min(start + _TILE, last)
                if has_queries:
                    _multiply_heads(tile[: stop - start], query[start:stop], key)
                for i in range(start, stop):
                    begin, end, vectors = indptr[i], indptr[i + 1], tile[i - start]
                    _dots_with_rows(by_edge[0], matrix, ids, begin, end, vectors if has_queries else key[:, 0])
                    for head in range(0, heads, 4):
                        score_list(by_row, by_edge, i, head, begin, end, offset, of_edges, slope)
                        weigh_list(by_row, by_edge, i, head, begin, end, keep, divides)
                    multiply(vectors, False, by_edge[0, begin:end].T, matrix, ids[begin:end])
                for head in range(heads):
                    dots(total[start:stop, head], tile[:, head], None, value[head])


@inlined
def _dots_with_rows(
    out: np.ndarray, matrix: np.ndarray, ids: np.ndarray, begin: int, end: int, vectors: np.ndarray
) -> None:
    for start in range(begin, end, _STRETCH):
        stop = min(start + _STRETCH, end)
        for edge in range(start, stop):
            row, later = ids[np.uint64(edge)], ids[np.uint64(min(edge + LOOKAHEAD, len(ids) - 1))]
            prefetch_twice(matrix, later, row, vectors.shape[1])
        dots(out[start:stop], matrix, ids[start:stop], vectors)


@inlined
def _multiply_heads(out: np.ndarray, rows: np.ndarray, matrices: np.ndarray) -> None:
    for head in range(len(matrices)):
        multiply(out[:, head], False, rows[:, head], matrices[head], None)


@parallel
def _attend_backward(
    taken: np.ndarray,
    of_query: np.ndarray,
    of_key: np.ndarray,
    of_value: np.ndarray,
    of_offset: np.ndarray,
    of_scores: np.ndarray,
    of_rows: np.ndarray,
    tiles: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    query: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    of_total: np.ndarray,
    of_denominator: np.ndarray,
    of_kept: np.ndarray,
    keep: np.ndarray,
    by_edge: np.ndarray,
    divides: bool,
) -> None:
    heads, has_queries = len(key), len(query) > 0
    for thread in prange(len(taken)):
        for task in tasks_of(thread, len(tiles), taken):
            first, last = balanced_share(indptr, task, len(tiles))
            # Each tile first holds the gradient of one of a destination's vectors, or the vector, and then the other.
            sums, folded = tiles[task, 0], tiles[task, 1]
            of_key[task], of_value[task] = 0, 0
            for start in range(first, last, _TILE):
                stop = min(start + _TILE, last)
                _multiply_heads(sums[: stop - start], of_total[start:stop], value)
                if len(of_rows) and has_queries:
                    _multiply_heads(folded[: stop - start], query[start:stop], key)
                for i in range(start, stop):
                    begin, end, own_sums, own_folded = indptr[i], indptr[i + 1], sums[i - start], folded[i - start]
                    _dots_with_rows(of_scores, matrix, ids, begin, end, own_sums)
                    for head in range(0, heads, 4):
                        score_backward(
                            of_scores, of_offset, i, head, begin, end, of_denominator, of_kept, keep, by_edge, divides
                        )
                    weights, scores = by_edge[0, begin:end, :heads], of_scores[begin:end, :heads]
                    if len(of_rows):
                        _write_rows(of_rows, begin, weights, own_sums, scores, own_folded if has_queries else key[:, 0])
                    multiply(own_sums, False, weights.T, matrix, ids[begin:end])
                    of_folded = own_folded if has_queries else of_key[task, :, 0]
                    multiply(of_folded, not has_queries, scores.T, matrix, ids[begin:end])
                for head in range(heads):
                    multiply(of_value[task, head], True, of_total[start:stop, head].T, sums[:, head], None)
                    if has_queries:
                        multiply(of_key[task, head], True, query[start:stop, head].T, folded[:, head], None)
                    if len(of_query):
                        dots(of_query[start:stop, head], folded[:, head], None, key[head])


@inlined
def _write_rows(
    out: np.ndarray, begin: int, weights: np.ndarray, of_sums: np.ndarray, scores: np.ndarray, folded: np.ndarray
) -> None:
    """The rows from `begin` on get `weights @ of_sums + scores @ folded`."""
    if out.size < _STREAMED_VALUES or out.shape[1] % WIDE_LANES:
        own = out[begin : begin + len(weights)]
        multiply(own, False, weights, of_sums, None)
        multiply(own, True, scores, folded, None)
        return
    zero = wide_zeros_for(out)
    for edge in range(len(weights)):
        for column in range(0, out.shape[1], WIDE_LANES):
            first = second = zero
            for head in range(len(folded)):
                first = first + splat(weights[edge, head], zero) * load(of_sums, head, column, zero)
                second = second + splat(scores[edge, head], zero) * load(folded, head, column, zero)
            stream(out, begin + edge, column, first + second)

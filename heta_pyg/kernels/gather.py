"""Gathering rows of a matrix, and summing them on the way.

A matrix may be wider than the output, in which case its first columns are read. Indices are not checked here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import prange

from heta_pyg.kernels.csc import offsets, transpose
from heta_pyg.kernels.jit import (
    TASKS,
    balanced_share,
    even_share,
    frozen,
    inlined,
    no_task_taken,
    parallel,
    tasks_for_lists,
    tasks_of,
)
from heta_pyg.kernels.memory import LOOKAHEAD, aligned_copy, prefetch_row, readable, widen
from heta_pyg.kernels.small import multiply
from heta_pyg.kernels.vectors import WIDE_LANES, load, splat, store, wide_zeros_for

_TILE = 32


class Spread(NamedTuple):
    """A gradient that is not yet written out: the rows `ids[indptr[i]:indptr[i + 1]]` each get `scale[i] * grad[i]`."""

    grad: np.ndarray
    indptr: np.ndarray
    ids: np.ndarray
    scale: np.ndarray

    @classmethod
    def one_each(cls, grad: np.ndarray, ids: np.ndarray) -> "Spread":
        """The row `ids[i]` gets `grad[i]`."""
        return cls(grad, np.arange(len(ids) + 1), ids, np.ones(len(ids), grad.dtype))

    @classmethod
    def joined(cls, spreads: Sequence["Spread"]) -> "Spread":
        if len(spreads) == 1:
            return spreads[0]
        grads, indptrs, ids, scales = zip(*spreads, strict=True)
        indptr = offsets(np.concatenate(list(map(np.diff, indptrs))))
        return cls(np.concatenate(grads), indptr, np.concatenate(ids), np.concatenate(scales))


class Product(NamedTuple):
    """`out` is to get some rows times `matrix`."""

    out: np.ndarray
    matrix: np.ndarray


def take_rows(out: np.ndarray, matrix: np.ndarray, ids: np.ndarray, to: np.ndarray | None = None) -> None:
    """`out[:] = matrix[ids]`, or `out[to] = matrix[ids]`, in the type of `out`."""
    _take(out, readable(matrix), frozen(ids), frozen(np.empty(0, np.int64) if to is None else to))


def take_ids(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[places]` on all threads."""
    out = np.empty(len(places), np.int64)
    _take_ids(out, frozen(values), frozen(places))
    return out


def sum_rows(
    out: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    scale: np.ndarray,
    then: Product | None = None,
) -> None:
    """`out[i] = scale[i] * matrix[ids[indptr[i]:indptr[i + 1]]].sum(0)`, and `then` while those are in cache."""
    product = then or Product(out[:0], out[:0])
    lists = readable(matrix), frozen(indptr), frozen(ids), frozen(scale)
    weight = frozen(aligned_copy(product.matrix))
    _sum(no_task_taken(), tasks_for_lists(indptr), out, *lists, False, False, product.out, weight)


def spread_rows(out: np.ndarray, spread: Spread, add: bool) -> None:
    """The backward pass of `sum_rows`, added to `out` or written over it."""
    # Regrouped by source, each row is written once and by one thread.
    by_source, rows = transpose(spread.indptr, spread.ids, len(out))
    lists = readable(spread.grad), frozen(by_source), frozen(rows), frozen(spread.scale)
    _sum(no_task_taken(), tasks_for_lists(by_source), out, *lists, True, add, out[:0], frozen(out[:0]))


def filled_rows(matrix: np.ndarray) -> np.ndarray:
    """Those that are not all zero."""
    counts = np.empty(len(matrix), np.int32)
    _count_nonzeros(counts, frozen(matrix))
    return np.flatnonzero(counts)


@parallel
def _count_nonzeros(counts: np.ndarray, matrix: np.ndarray) -> None:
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
    taken: np.ndarray,
    tasks: int,
    out: np.ndarray,
    matrix: np.ndarray,
    indptr: np.ndarray,
    ids: np.ndarray,
    scale: np.ndarray,
    scale_is_by_id: bool,
    add: bool,
    products: np.ndarray,
    weight: np.ndarray,
) -> None:
    for thread in prange(len(taken)):
        for task in tasks_of(thread, tasks, taken):
            first, last = balanced_share(indptr, task, tasks)
            for start in range(first, last, _TILE):
                stop = min(start + _TILE, last)
                for i in range(start, stop):
                    sum_list(out, i, add, matrix, ids, indptr[i], indptr[i + 1], scale, -1 if scale_is_by_id else i)
                if len(products):
                    multiply(products[start:stop], False, out[start:stop], weight, None)


@inlined
def sum_list(
    out: np.ndarray,
    row: int,
    add: bool,
    matrix: np.ndarray,
    ids: np.ndarray,
    begin: int,
    end: int,
    scale: np.ndarray,
    place: int,
) -> None:
    """`out[row]` gets the sum of `matrix[ids[begin:end]]`, each times `scale[place]`, or with -1 `scale[id]`."""
    width, zero = out.shape[1], wide_zeros_for(out)
    whole = width - width % WIDE_LANES
    # Two vectors at a time stay in registers. Where only one is left, it is taken twice.
    for left in range(0, whole, 2 * WIDE_LANES):
        right = min(left + WIDE_LANES, whole - WIDE_LANES)
        first, second = (load(out, row, left, zero), load(out, row, right, zero)) if add else (zero, zero)
        for edge in range(begin, end):
            if left == 0:
                prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
            source = ids[edge]
            weight = splat(scale[source if place < 0 else place], zero)
            first = first + weight * load(matrix, source, left, zero)
            second = second + weight * load(matrix, source, right, zero)
        store(out, row, left, first)
        store(out, row, right, second)
    for channel in range(whole, whole if add else width):
        out[row, channel] = 0
    for edge in range(begin, end if whole < width else begin):
        if whole == 0:
            prefetch_row(matrix, ids[min(edge + LOOKAHEAD, len(ids) - 1)], width)
        source = ids[edge]
        factor = scale[source if place < 0 else place]
        for rest in range(np.uint64(whole), np.uint64(width)):
            out[row, rest] += factor * widen(matrix[source, rest])


@parallel
def _take_ids(out: np.ndarray, values: np.ndarray, places: np.ndarray) -> None:
    for i in prange(len(out)):
        out[i] = values[np.uint64(places[i])]

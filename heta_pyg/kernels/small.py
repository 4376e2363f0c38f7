"""The inner loops of attention and of projections, on matrices too small to pay for a library call.

They take four rows at a time, so that each value loaded serves all four. Where fewer are left, the last is taken
again, which does not change its result. A matrix may be a view, as long as each of its rows is contiguous.
"""

from typing import Any

import numpy as np

from heta_pyg.kernels.jit import inlined
from heta_pyg.kernels.memory import widen
from heta_pyg.kernels.vectors import (
    LANES,
    WIDE_LANES,
    add_product,
    four_sums,
    load,
    splat,
    store,
    wide_zeros_for,
    zeros_for,
)


@inlined
def exponentiate(values: np.ndarray, begin: int, end: int) -> None:
    """`exp` in place, of values that are at most 0. For float32 a polynomial, which vectorises where `exp` does not."""
    single = np.float32
    for place in range(np.uint64(begin), np.uint64(end)):
        if values.itemsize == 8:
            values[place] = np.exp(values[place])
            continue
        # exp(x) = 2 ** k * exp(r), with r within ln(2) / 2 of zero. Below the floor a weight is lost in rounding.
        x = max(single(values[place]), single(-60))
        k = np.floor(x * single(1.4426950408889634) + single(0.5))
        r = x - k * single(0.6931471805599453)
        series = single(1 / 24) + r * (single(1 / 120) + r * single(1 / 720))
        series = single(1) + r * (single(1) + r * (single(0.5) + r * (single(1 / 6) + r * series)))
        values[place] = series * np.int32((np.int32(k) + 127) << 23).view(np.float32)


@inlined
def _four(row: int, rows: int) -> tuple[int, int, int, int]:
    return row, min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1)


@inlined
def _row_of(ids: Any, place: Any) -> Any:
    return np.int64(place) if ids is None else ids[place]


@inlined
def dot_rows(out: np.ndarray, vectors: np.ndarray, matrix: np.ndarray, row: int) -> None:
    """`out[:] = vectors @ matrix[row]`."""
    rows, width = vectors.shape
    whole, zero = width - width % LANES, zeros_for(out)
    for first in range(0, rows, 4):
        a, b, c, d = _four(first, rows)
        sum_a = sum_b = sum_c = sum_d = zero
        for channel in range(0, whole, LANES):
            x = load(matrix, row, channel, zero)
            sum_a = add_product(sum_a, x, load(vectors, a, channel, zero))
            sum_b = add_product(sum_b, x, load(vectors, b, channel, zero))
            sum_c = add_product(sum_c, x, load(vectors, c, channel, zero))
            sum_d = add_product(sum_d, x, load(vectors, d, channel, zero))
        out[a], out[b], out[c], out[d] = four_sums(sum_a, sum_b, sum_c, sum_d)
    for channel in range(whole, width):
        for i in range(rows):
            out[i] += vectors[i, channel] * widen(matrix[row, channel])


@inlined
def multiply(out: np.ndarray, add: bool, left: np.ndarray, right: np.ndarray, ids: Any) -> None:
    """`out[:] = left @ right[ids]`, or that added to it. `ids` may be None for all rows, and `left` transposed."""
    rows, width = out.shape
    wide, whole = width - width % WIDE_LANES, width - width % LANES
    for channel in range(0, wide, WIDE_LANES):
        _multiply_columns(out, add, left, right, ids, channel, wide_zeros_for(out))
    for channel in range(wide, whole, LANES):
        _multiply_columns(out, add, left, right, ids, channel, zeros_for(out))
    for channel in range(whole, width):
        for i in range(rows):
            summed = out[i, channel] if add else out.dtype.type(0)
            for place in range(left.shape[1]):
                summed += left[i, place] * widen(right[_row_of(ids, place), channel])
            out[i, channel] = summed


@inlined
def _multiply_columns(
    out: np.ndarray, add: bool, left: np.ndarray, right: np.ndarray, ids: Any, channel: int, zero: Any
) -> None:
    for first in range(0, len(out), 4):
        a, b, c, d = _four(first, len(out))
        sum_a = sum_b = sum_c = sum_d = zero
        if add:
            sum_a, sum_b = load(out, a, channel, zero), load(out, b, channel, zero)
            sum_c, sum_d = load(out, c, channel, zero), load(out, d, channel, zero)
        for place in range(np.uint64(left.shape[1])):
            x = load(right, _row_of(ids, place), channel, zero)
            sum_a = add_product(sum_a, x, splat(left[np.uint64(a), place], zero))
            sum_b = add_product(sum_b, x, splat(left[np.uint64(b), place], zero))
            sum_c = add_product(sum_c, x, splat(left[np.uint64(c), place], zero))
            sum_d = add_product(sum_d, x, splat(left[np.uint64(d), place], zero))
        for i, total in ((a, sum_a), (b, sum_b), (c, sum_c), (d, sum_d)):
            store(out, i, channel, total)

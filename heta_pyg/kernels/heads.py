"""The inner loops of attention, on four heads at a time so that each source value is loaded once for all four.

Where fewer than four are left, the last is taken again, in a way that does not change its result.
"""

import numpy as np

from heta_pyg.kernels.jit import inlined
from heta_pyg.kernels.memory import widen
from heta_pyg.kernels.vectors import LANES, add_product, load, splat, store, sum_lanes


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
def _four(head: int, heads: int) -> tuple[int, int, int, int]:
    return head, min(head + 1, heads - 1), min(head + 2, heads - 1), min(head + 3, heads - 1)


@inlined
def dot_heads(out: np.ndarray, edge: int, vectors: np.ndarray, i: int, matrix: np.ndarray, row: int) -> None:
    """`out[edge] = vectors[:, i] @ matrix[row]`."""
    heads, count, width = vectors.shape
    whole, zero, start = width - width % LANES, splat(out.dtype.type(0)), row * matrix.shape[1]
    for head in range(0, heads, 4):
        a, b, c, d = _four(head, heads)
        sum_a = sum_b = sum_c = sum_d = zero
        for channel in range(0, whole, LANES):
            x = load(matrix, start + channel, zero)
            sum_a = add_product(sum_a, x, load(vectors, (a * count + i) * width + channel, zero))
            sum_b = add_product(sum_b, x, load(vectors, (b * count + i) * width + channel, zero))
            sum_c = add_product(sum_c, x, load(vectors, (c * count + i) * width + channel, zero))
            sum_d = add_product(sum_d, x, load(vectors, (d * count + i) * width + channel, zero))
        out[edge, a], out[edge, b] = sum_lanes(sum_a), sum_lanes(sum_b)
        out[edge, c], out[edge, d] = sum_lanes(sum_c), sum_lanes(sum_d)
    for channel in range(whole, width):
        for head in range(heads):
            out[edge, head] += vectors[head, i, channel] * widen(matrix[row, channel])


@inlined
def weigh_rows(
    out: np.ndarray, i: int, add: bool, weights: np.ndarray, edges: tuple[int, int], matrix: np.ndarray, ids: np.ndarray
) -> None:
    """`out[:, i] = weights[begin:end].T @ matrix[ids[begin:end]]`, or that added to it."""
    heads, count, width = out.shape
    whole, zero = width - width % (2 * LANES), splat(out.dtype.type(0))
    for head in range(0, heads, 4):
        a, b, c, d = _four(head, heads)
        for channel in range(0, whole, 2 * LANES):
            at_a, at_b = (a * count + i) * width + channel, (b * count + i) * width + channel
            at_c, at_d = (c * count + i) * width + channel, (d * count + i) * width + channel
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zero
            if add:
                a0, a1 = load(out, at_a, zero), load(out, at_a + LANES, zero)
                b0, b1 = load(out, at_b, zero), load(out, at_b + LANES, zero)
                c0, c1 = load(out, at_c, zero), load(out, at_c + LANES, zero)
                d0, d1 = load(out, at_d, zero), load(out, at_d + LANES, zero)
            for edge in range(np.uint64(edges[0]), np.uint64(edges[1])):
                start = ids[edge] * matrix.shape[1] + channel
                x0, x1 = load(matrix, start, zero), load(matrix, start + LANES, zero)
                for_a, for_b = splat(weights[edge, np.uint64(a)]), splat(weights[edge, np.uint64(b)])
                for_c, for_d = splat(weights[edge, np.uint64(c)]), splat(weights[edge, np.uint64(d)])
                a0, a1 = add_product(a0, for_a, x0), add_product(a1, for_a, x1)
                b0, b1 = add_product(b0, for_b, x0), add_product(b1, for_b, x1)
                c0, c1 = add_product(c0, for_c, x0), add_product(c1, for_c, x1)
                d0, d1 = add_product(d0, for_d, x0), add_product(d1, for_d, x1)
            for at, low, high in ((at_a, a0, a1), (at_b, b0, b1), (at_c, c0, c1), (at_d, d0, d1)):
                store(out, at, low)
                store(out, at + LANES, high)
    for channel in range(whole, width):
        for head in range(heads):
            total = out[head, i, channel] if add else 0
            for place in range(edges[0], edges[1]):
                total += weights[place, head] * widen(matrix[ids[place], channel])
            out[head, i, channel] = total


@inlined
def mix_heads(out: np.ndarray, edge: int, add: bool, weights: np.ndarray, vectors: np.ndarray, i: int) -> None:
    """`out[edge] = weights[edge] @ vectors[:, i]`, or that added to it."""
    heads, count, width = vectors.shape
    whole, nothing = width - width % LANES, out.dtype.type(0)
    for head in range(0, heads, 4):
        a, b, c, d = _four(head, heads)
        for_a, for_b = splat(weights[edge, a]), splat(weights[edge, b] if b > a else nothing)
        for_c, for_d = splat(weights[edge, c] if c > b else nothing), splat(weights[edge, d] if d > c else nothing)
        for channel in range(0, whole, LANES):
            total = load(out, edge * width + channel, for_a) if add or head else splat(nothing)
            total = add_product(total, for_a, load(vectors, (a * count + i) * width + channel, total))
            total = add_product(total, for_b, load(vectors, (b * count + i) * width + channel, total))
            total = add_product(total, for_c, load(vectors, (c * count + i) * width + channel, total))
            total = add_product(total, for_d, load(vectors, (d * count + i) * width + channel, total))
            store(out, edge * width + channel, total)
    for channel in range(whole, width):
        out[edge, channel] = out[edge, channel] if add else nothing
        for head in range(heads):
            out[edge, channel] += weights[edge, head] * vectors[head, i, channel]

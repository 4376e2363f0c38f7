"""The inner loops of attention and of projections, on matrices too small to pay for a library call.

They take several rows at a time, so that each value loaded serves them all. Where fewer are left, the last is taken
again, which does not change its result. A matrix may be a view, as long as each of its rows is contiguous.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from heta_pyg.kernels.jit import inlined
from heta_pyg.kernels.vectors import FLAGS, LANES, WIDE_LANES, EmittedMatrix, repeated

_INDEX = ir.IntType(64)
# The floats in a register, and the rows whose sums take eight. With fewer, a processor's multipliers would wait.
_REGISTER, _NARROW_ROWS = (16, 8) if WIDE_LANES > LANES else (8, 4)


@inlined
def multiply(out: np.ndarray, add: bool, left: np.ndarray, right: np.ndarray, ids: Any) -> None:
    """`out[:] = left @ right[ids]`, or that added to it. `ids` may be None for all rows, and `left` transposed."""
    rows, width = out.shape
    wide = width - width % WIDE_LANES
    for column in range(0, wide, WIDE_LANES):
        for first in range(0, rows, 4):
            _wide_block(out, add, left, right, ids, first, column)
    for column in range(wide, width, LANES):
        for first in range(0, rows, _NARROW_ROWS):
            _narrow_block(out, add, left, right, ids, first, column)


@inlined
def dots(out: np.ndarray, left: np.ndarray, ids: Any, right: np.ndarray) -> None:
    """`out[:, :len(right)] = left[ids] @ right.T`, for a `right` with few and long rows. `left` may be wider."""
    for first in range(0, len(out), _REGISTER // 4):
        for column in range(0, len(right), 4):
            _block_of_dots(out, left, ids, right, first, column)


@inlined
def multiply_by_head(out: np.ndarray, add: bool, left: np.ndarray, right: np.ndarray, ids: Any) -> None:
    """`multiply`, where each row of `out` is a head, which reads only its own stretch of the rows of `right`."""
    for first in range(0, len(out), 4):
        for column in range(0, out.shape[1], LANES):
            _block_by_head(out, add, left, right, ids, first, column)


@inlined
def dots_by_head(out: np.ndarray, left: np.ndarray, ids: Any, right: np.ndarray) -> None:
    """`dots`, where each row of `right` is a head, which reads only its own stretch of the rows of `left`."""
    for first in range(0, len(out), _REGISTER // 4):
        for column in range(0, len(right), 4):
            _block_of_dots_by_head(out, left, ids, right, first, column)


def _some_rows(builder: Any, matrix: EmittedMatrix, first: Any, count: int) -> list[Any]:
    last = builder.sub(matrix.shape[0], _INDEX(1))
    rows = [builder.add(first, _INDEX(step)) for step in range(count)]
    return [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]


def _looked_up(context: Any, builder: Any, kind: Any, ids: Any, place: Any) -> Any:
    return place if kind == types.none else EmittedMatrix(context, builder, kind, ids).value_at(place)


def _load_from(builder: Any, matrix: EmittedMatrix, row: Any, shift: Any, start: Any, vector: Any, stop: Any) -> Any:
    """With columns counted from `shift`. LLVM merges the loads that are the same."""
    return matrix.load(row, builder.add(shift, start), vector, None if stop is None else builder.add(shift, stop))


def _add_product(builder: Any, slot: Any, first: Any, second: Any) -> None:
    builder.store(builder.fadd(builder.load(slot), builder.fmul(first, second, flags=FLAGS), flags=FLAGS), slot)


def _block(count: int, lanes: int, is_cut_short: bool, by_head: bool = False) -> Any:
    """The part of `multiply` that stays in registers: a vector of each of `count` rows."""

    @intrinsic
    def block(typing_context: Any, out: Any, add: Any, left: Any, right: Any, ids: Any, row: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result, factors, sources = (EmittedMatrix(context, builder, signature.args[k], args[k]) for k in (0, 2, 3))
            vector, start = ir.VectorType(result.element, lanes), args[6]
            stop = result.shape[1] if is_cut_short else None
            rows = _some_rows(builder, result, args[5], count)
            sums = [(own, cgutils.alloca_once_value(builder, vector(None))) for own in rows]
            with builder.if_then(args[1]):
                for own, slot in sums:
                    builder.store(result.load(own, start, vector, stop), slot)
            with cgutils.for_range(builder, factors.shape[1]) as loop:
                source = _looked_up(context, builder, ids, args[4], loop.index)
                for own, slot in sums:
                    shift = builder.mul(own, result.shape[1]) if by_head else _INDEX(0)
                    x = _load_from(builder, sources, source, shift, start, vector, stop)
                    _add_product(builder, slot, x, repeated(builder, factors.value_at(own, loop.index), vector))
            for own, slot in sums:
                result.store(own, start, builder.load(slot), stop)
            return context.get_dummy_value()

        return types.void(out, types.boolean, left, right, ids, types.int64, types.int64), emit

    return block


def _dots_block(by_head: bool) -> Any:
    """The part of `dots` that stays in registers: four columns of as many rows as fill one."""

    @intrinsic
    def block(typing_context: Any, out: Any, left: Any, ids: Any, right: Any, row: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result, lefts, rights = (EmittedMatrix(context, builder, signature.args[k], args[k]) for k in (0, 1, 3))
            vector, width = ir.VectorType(result.element, _REGISTER), rights.shape[1]
            rows = _some_rows(builder, result, args[4], _REGISTER // 4)
            columns = _some_rows(builder, rights, args[5], 4)
            sources = [_looked_up(context, builder, ids, args[2], own) for own in rows]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_REGISTER)]

            def add_products(start: Any, stop: Any) -> None:
                for slot, (source, own) in zip(sums, product(sources, columns), strict=True):
                    shift = builder.mul(own, width) if by_head else _INDEX(0)
                    x = _load_from(builder, lefts, source, shift, start, vector, stop)
                    _add_product(builder, slot, x, rights.load(own, start, vector, stop))

            whole = builder.and_(width, _INDEX(-_REGISTER))
            with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(_REGISTER)) as (start, _):
                add_products(start, None)
            with builder.if_then(builder.icmp_signed("<", whole, width)):
                add_products(whole, width)
            totals = _sum_of_each(builder, [builder.load(slot) for slot in sums])
            for place, own in enumerate(rows):
                four = builder.shuffle_vector(totals, totals, _lanes(range(4 * place, 4 * place + 4)))
                result.store(own, args[5], four, result.shape[1])
            return context.get_dummy_value()

        return types.void(out, left, ids, right, types.int64, types.int64), emit

    return block


_wide_block, _narrow_block = _block(4, WIDE_LANES, False), _block(_NARROW_ROWS, LANES, True)
_block_by_head = _block(4, LANES, True, by_head=True)
_block_of_dots, _block_of_dots_by_head = _dots_block(by_head=False), _dots_block(by_head=True)


def _sum_of_each(builder: Any, vectors: list[Any]) -> Any:
    """One vector with the sum of each one's lanes. Every round adds neighbors, and joins two vectors into one."""
    # Processors shuffle fastest within groups of four lanes, or else by whole groups.
    within = [group + lane for group in range(0, _REGISTER, 4) for lane in (0, 2, _REGISTER, _REGISTER + 2)]
    across = [group + lane for group in range(0, 2 * _REGISTER, 8) for lane in range(4)]
    while len(vectors) > 1:
        evens, distance = (within, 1) if len(vectors) > _REGISTER // 4 else (across, 4)
        orders = _lanes(evens), _lanes([lane + distance for lane in evens])
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.fadd(*(builder.shuffle_vector(*pair, order) for order in orders)) for pair in pairs]
    return vectors[0]


def _lanes(numbers: Sequence[int]) -> Any:
    return ir.VectorType(cgutils.int32_t, len(numbers))(list(numbers))

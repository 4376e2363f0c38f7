"""Reading scattered rows quickly: prefetching, and half-precision values without a converted copy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from heta_pyg.kernels.jit import frozen, inlined

# How many rows ahead a kernel asks for. Enough to cover the latency of main memory.
LOOKAHEAD = 48
_ROWS_AHEAD = 32
CACHE_LINE = 64
# Past this much of a row the processor's own prefetcher has caught on.
_PREFETCH_BYTES = 512


def aligned(shape: tuple[int, ...], dtype: DTypeLike, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """A new array that starts on a cache line, so that a row spans no more lines than it must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # NumPy asks the kernel for huge pages, which makes scattered reads faster.
    block = make(size + CACHE_LINE, np.uint8)
    start = -block.ctypes.data % CACHE_LINE
    return block[start : start + size].view(dtype).reshape(shape)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned(array.shape, array.dtype)
    copy[:] = array
    return copy


def readable(matrix: np.ndarray) -> np.ndarray:
    """A matrix as kernels take it. Numba has no float16, so those travel as bits for `widen` to decode."""
    return frozen(matrix.view(np.uint16) if matrix.dtype == np.float16 else matrix)


@intrinsic
def widen(typing_context: Any, value: Any) -> Any:
    """Decode the bits of a finite float16 to float32, and leave other floats as they are."""
    if value != types.uint16:
        return value(value), lambda context, builder, signature, args: args[0]

    return types.float32(value), lambda context, builder, signature, args: decode_half(builder, args[0])


def decode_half(builder: Any, bits: Any) -> Any:
    """Emit the decoding of one value or a vector. In integer steps, as LLVM's own needs a library on old processors."""
    word, single = ir.IntType(32), ir.FloatType()
    if isinstance(bits.type, ir.VectorType):
        word, single = ir.VectorType(word, bits.type.count), ir.VectorType(single, bits.type.count)
    bits = builder.zext(bits, word)
    sign = builder.shl(builder.and_(bits, word(0x8000)), word(16))
    magnitude = builder.shl(builder.and_(bits, word(0x7FFF)), word(13))
    return builder.fmul(builder.bitcast(builder.or_(sign, magnitude), single), single(2.0**112))


def _prefetching(locality: int) -> Any:
    @intrinsic
    def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
        """Start loading the cache line at a byte offset in an array."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            word, pointer = ir.IntType(32), cgutils.voidptr_t
            start = builder.bitcast(context.make_array(array)(context, builder, args[0]).data, pointer)
            kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for_reading, of_data = word(0), word(1)
            builder.call(hint, [builder.gep(start, [args[1]]), for_reading, word(locality), of_data])
            return context.get_dummy_value()

        return types.void(array, types.int64), emit

    return prefetch


# The second-level cache can wait for many more lines at once than the first.
_to_first_cache, _to_second_cache = _prefetching(3), _prefetching(2)


@inlined
def prefetch_row(matrix: np.ndarray, row: int, columns: int) -> None:
    """Start loading the first `columns` values of a row."""
    for offset in range(0, min(columns * matrix.itemsize, _PREFETCH_BYTES), CACHE_LINE):
        _to_second_cache(matrix, row * matrix.strides[0] + offset)


@inlined
def prefetch_twice(matrix: np.ndarray, later: int, soon: int, columns: int) -> None:
    """`prefetch_row` for the row `later`, while the row `soon`, which had its turn before, moves to the first cache.

    For kernels with much to compute for each row. It pays most if they ask for several rows, and then compute those.
    """
    for offset in range(0, min(columns * matrix.itemsize, _PREFETCH_BYTES), CACHE_LINE):
        _to_second_cache(matrix, later * matrix.strides[0] + offset)
        _to_first_cache(matrix, soon * matrix.strides[0] + offset)


@inlined
def prefetch_next(matrix: np.ndarray, row: int) -> None:
    """For a pass in order, which is at this row. It pays even for writing, since a store first loads its line."""
    if row + _ROWS_AHEAD < len(matrix):
        prefetch_row(matrix, row + _ROWS_AHEAD, matrix.shape[1])

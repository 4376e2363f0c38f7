"""Floats in registers, for kernels whose sums must stay there.

LLVM vectorises plain loops by itself, but for rows this short it spends longer entering a loop than running it, and
it never keeps a sum in registers across edges. It splits these vectors to suit any processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from heta_pyg.kernels.memory import CACHE_LINE, decode_half

LANES = 16
FEATURES = (config.CPU_FEATURES or binding.get_host_cpu_features().flatten()).split(",")
# Four sums this wide take half of the processor's vector registers.
WIDE_LANES = 64 if "+avx512f" in FEATURES else LANES
FLAGS = ("contract", "reassoc")


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


class EmittedMatrix:
    """A matrix while code is emitted. A vector runs along a row, which must be contiguous.

    With `stop`, the lanes from that column on are neither read nor written.
    """

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        fields = context.make_array(kind)(context, builder, value)
        self.builder, self.data, self.element = builder, fields.data, context.get_value_type(kind.dtype)
        self.shape, self.strides = (cgutils.unpack_tuple(builder, each) for each in (fields.shape, fields.strides))

    def value_at(self, *index: Any) -> Any:
        address = self.data
        for place, stride in zip(index, self.strides, strict=True):
            address = cgutils.pointer_add(self.builder, address, self.builder.mul(place, stride))
        return self.builder.load(address)

    def load(self, row: Any, column: Any, wanted: Any, stop: Any = None) -> Any:
        builder, stored = self.builder, ir.VectorType(self.element, wanted.count)
        address = self._address(row, column, stored)
        if stop is None:
            values = builder.load(address, align=1)
        else:
            arguments = address, cgutils.int32_t(1), self._mask(column, stop, stored), stored(None)
            values = _call(builder, "llvm.masked.load", stored, stored, *arguments)
        values = decode_half(builder, values) if isinstance(self.element, ir.IntType) else values
        if values.type == wanted:
            return values
        return (builder.fpext if wanted.element == ir.DoubleType() else builder.fptrunc)(values, wanted)

    def store(self, row: Any, column: Any, vector: Any, stop: Any = None) -> None:
        address = self._address(row, column, vector.type)
        if stop is None:
            self.builder.store(vector, address, align=1)
        else:
            arguments = vector, address, cgutils.int32_t(1), self._mask(column, stop, vector.type)
            _call(self.builder, "llvm.masked.store", vector.type, ir.VoidType(), *arguments)

    def stream(self, row: Any, column: Any, vector: Any) -> None:
        """Store whole cache lines past the cache. Other threads see them after an atomic step, as in `tasks_of`."""
        store = self.builder.store(vector, self._address(row, column, vector.type), align=CACHE_LINE)
        store.set_metadata("nontemporal", self.builder.module.add_metadata([cgutils.int32_t(1)]))

    def _address(self, row: Any, column: Any, vector: Any) -> Any:
        start = cgutils.pointer_add(self.builder, self.data, self.builder.mul(row, self.strides[0]))
        return self.builder.bitcast(self.builder.gep(start, [column]), vector.as_pointer())

    def _mask(self, column: Any, stop: Any, vector: Any) -> Any:
        numbers = ir.VectorType(cgutils.int32_t, vector.count)
        count = self.builder.trunc(self.builder.sub(stop, column), cgutils.int32_t)
        return self.builder.icmp_signed("<", numbers(list(range(vector.count))), repeated(self.builder, count, numbers))


def repeated(builder: Any, value: Any, vector: Any) -> Any:
    """Emit a vector with the value in every lane."""
    first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, vector.count)(None))


def _call(builder: Any, name: str, floats: Any, result: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's own functions, whose name ends in the type that it is for."""
    is_vector = isinstance(floats, ir.VectorType)
    ending = f"v{floats.count}{floats.element.intrinsic_name}" if is_vector else floats.intrinsic_name
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.{ending}"), arguments)


def _zeros(lanes: int) -> Any:
    @intrinsic
    def zeros_for(typing_context: Any, array: Any) -> Any:
        vector = _Vector(array.dtype, lanes)
        return vector(array), lambda context, builder, signature, args: context.get_value_type(vector)(None)

    return zeros_for


four_zeros_for, zeros_for, wide_zeros_for = _zeros(4), _zeros(LANES), _zeros(WIDE_LANES)


def _give_vectors(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def by_lane(typing_context: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=FLAGS)

        return first(first, first), emit

    @overload(operation, jit_options={"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True})
    def of_vectors(first: Any, second: Any) -> Any:
        def call(first: Any, second: Any) -> Any:
            return by_lane(first, second)

        return call if isinstance(first, _Vector) else None


_give_vectors(operator.add, "fadd")
_give_vectors(operator.sub, "fsub")
_give_vectors(operator.mul, "fmul")
_give_vectors(operator.truediv, "fdiv")


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    """Of a vector or a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt", args[0].type, args[0].type, *args)

    return value(value), emit


@intrinsic
def splat(typing_context: Any, value: Any, like: Any) -> Any:
    """The value in every lane."""
    return like(like.dtype, like), lambda context, builder, signature, args: repeated(builder, args[0], args[1].type)


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any, like: Any) -> Any:
    """Converted to the type of the vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return EmittedMatrix(context, builder, matrix, args[0]).load(args[1], args[2], args[3].type)

    return like(matrix, types.int64, types.int64, like), emit


def _writing(how: Callable[..., None]) -> Any:
    @intrinsic
    def write(typing_context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            how(EmittedMatrix(context, builder, matrix, args[0]), *args[1:])
            return context.get_dummy_value()

        return types.void(matrix, types.int64, types.int64, _Vector(matrix.dtype, vector.lanes)), emit

    return write


store, stream = _writing(EmittedMatrix.store), _writing(EmittedMatrix.stream)


@intrinsic
def if_greater(typing_context: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if first > second else otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return first(first, first, first, first), emit


@intrinsic
def exp(typing_context: Any, vector: Any) -> Any:
    """Of values that are at most 0. For float32 a polynomial, since LLVM would call the C library for each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), floats, words = args, args[0].type, ir.VectorType(cgutils.int32_t, vector.lanes)
        if vector.dtype == types.float64:
            return _call(builder, "llvm.exp", floats, floats, x)

        def times_plus(first: Any, second: Any, constant: float) -> Any:
            return builder.fadd(builder.fmul(first, second, flags=["contract"]), floats(constant), flags=["contract"])

        # exp(x) = 2 ** k * exp(r), with r within ln(2) / 2 of zero. Below the floor a weight is lost in rounding.
        floor, shift = floats(-60.0), 1.5 * 2**23 + 127
        x = builder.select(builder.fcmp_ordered("<", x, floor), floor, x)
        # A float this large has no fraction, and its last bits are the exponent field of 2 ** k.
        shifted = times_plus(x, floats(1 / math.log(2)), shift)
        k = builder.fsub(shifted, floats(shift))
        r = builder.fsub(x, builder.fmul(k, floats(math.log(2)), flags=["contract"]), flags=["contract"])
        series = floats(1 / math.factorial(6))
        for power in reversed(range(6)):
            series = times_plus(series, r, 1 / math.factorial(power))
        return builder.fmul(series, builder.bitcast(builder.shl(builder.bitcast(shifted, words), words(23)), floats))

    return vector(vector), emit


@intrinsic
def nonzero_lanes(typing_context: Any, vector: Any) -> Any:
    """A bit for each."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", args[0], args[0].type(None)), ir.IntType(vector.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(vector), emit


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """Its place, in a word that is not zero."""
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)

"""Floats in registers, for kernels whose sums must stay there.

LLVM vectorises plain loops by itself, but for rows this short it spends longer entering a loop than running it, and
it never keeps a sum in registers across edges. It splits these vectors to suit any processor.
"""

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from heta_pyg.kernels.memory import decode_half

LANES = 16
# Four sums this wide take half of the processor's vector registers.
WIDE_LANES = 64 if "+avx512f" in (config.CPU_FEATURES or binding.get_host_cpu_features().flatten()) else LANES
_FLAGS = ("contract", "reassoc")


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _pointer(context: Any, builder: Any, matrix: Any, args: Any, lanes: int) -> Any:
    fields, (row, column) = context.make_array(matrix)(context, builder, args[0]), args[1:3]
    start = cgutils.pointer_add(builder, fields.data, builder.mul(row, builder.extract_value(fields.strides, 0)))
    vector = ir.VectorType(context.get_value_type(matrix.dtype), lanes)
    return builder.bitcast(builder.gep(start, [column]), vector.as_pointer())


def _zeros(lanes: int) -> Any:
    @intrinsic
    def zeros_for(typing_context: Any, array: Any) -> Any:
        vector = _Vector(array.dtype, lanes)
        return vector(array), lambda context, builder, signature, args: context.get_value_type(vector)(None)

    return zeros_for


zeros_for, wide_zeros_for = _zeros(LANES), _zeros(WIDE_LANES)


@intrinsic
def splat(typing_context: Any, value: Any, like: Any) -> Any:
    """The value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[1], args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, like.lanes)(None))

    return like(like.dtype, like), emit


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any, like: Any) -> Any:
    """From a matrix whose rows are each contiguous, converted to the type of the vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_pointer(context, builder, matrix, args, like.lanes), align=1)
        values = decode_half(builder, values) if matrix.dtype == types.uint16 else values
        wanted = context.get_value_type(like)
        if values.type == wanted:
            return values
        return (builder.fpext if like.dtype == types.float64 else builder.fptrunc)(values, wanted)

    return like(matrix, types.int64, types.int64, like), emit


@intrinsic
def store(typing_context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _pointer(context, builder, matrix, args, vector.lanes), align=1)
        return context.get_dummy_value()

    return types.void(matrix, types.int64, types.int64, _Vector(matrix.dtype, vector.lanes)), emit


@intrinsic
def add_product(typing_context: Any, total: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(args[1], args[2], flags=_FLAGS), flags=_FLAGS)

    return total(total, total, total), emit


@intrinsic
def four_sums(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of each vector's lanes. Taken together they need half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def add_pairs(first: Any, second: Any) -> Any:
            orders = (ir.VectorType(cgutils.int32_t, LANES)(list(range(odd, 2 * LANES, 2))) for odd in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(first, second, order) for order in orders))

        sums = add_pairs(add_pairs(*args[:2]), add_pairs(*args[2:]))
        for _ in range(2):
            sums = add_pairs(sums, sums)
        lanes = [builder.extract_element(sums, cgutils.int32_t(lane)) for lane in range(4)]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(a.dtype, 4)(a, a, a, a), emit

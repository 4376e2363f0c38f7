"""Eight floats in registers, for kernels whose sums must stay there.

LLVM vectorises plain loops by itself, but for rows this short it spends longer entering a loop than running it, and
it never keeps a sum in registers across edges. It splits these vectors to suit any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from heta_pyg.kernels.memory import decode_half

LANES = 8
_FLAGS = ("contract", "reassoc")


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _pointer(context: Any, builder: Any, array: Any, value: Any, offset: Any) -> Any:
    start = context.make_array(array)(context, builder, value).data
    vector = ir.VectorType(context.get_value_type(array.dtype), LANES)
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        first = builder.insert_element(empty, args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))

    return _Vector(value)(value), emit


@intrinsic
def load(typing_context: Any, array: Any, offset: Any, like: Any) -> Any:
    """From a flat offset in a contiguous array, converted to the type of the vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, args[0], args[1]), align=1)
        values = decode_half(builder, values) if array.dtype == types.uint16 else values
        wanted = context.get_value_type(like)
        if values.type == wanted:
            return values
        return (builder.fpext if like.dtype == types.float64 else builder.fptrunc)(values, wanted)

    return like(array, types.int64, like), emit


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1]), align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, _Vector(array.dtype)), emit


@intrinsic
def add_product(typing_context: Any, total: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(args[1], args[2], flags=_FLAGS), flags=_FLAGS)

    return total(total, total, total), emit


@intrinsic
def sum_lanes(typing_context: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = args[0]
        for distance in (4, 2, 1):
            order = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), [lane ^ distance for lane in range(LANES)])
            values = builder.fadd(values, builder.shuffle_vector(values, values, order))
        return builder.extract_element(values, cgutils.int32_t(0))

    return vector.dtype(vector), emit

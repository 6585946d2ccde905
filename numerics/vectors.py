"""A Numba type for eight doubles, so that kernels choose their own vectorisation.

LLVM's loop vectoriser leaves half of an AVX-512 unit idle and spends much of a
short loop on its remainder. LLVM splits this type to fit any other processor.
Arrays are C-contiguous, two-dimensional and float64; nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# Fusing a multiply with an add is the only liberty taken: NaN and infinity survive.
CONTRACT = ("contract",)

I32 = ir.IntType(32)
I64 = ir.IntType(64)
_IR_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_IR_VECTOR, None)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float64x8")


vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR_VECTOR)


def is_matrix(numba_type: Any) -> bool:
    return isinstance(numba_type, types.Array) and (
        numba_type.ndim,
        numba_type.layout,
        numba_type.dtype,
    ) == (2, "C", types.float64)


def ir_broadcast(builder: Any, scalar: Any, width: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(empty, scalar, I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(I32, width), None))


def ir_element(context: Any, builder: Any, array_type: Any, array: Any, i: Any, j: Any) -> Any:
    """The address of array[i, j], and the array's shape."""
    fields = context.make_array(array_type)(context, builder, array)
    shape = cgutils.unpack_tuple(builder, fields.shape)
    return builder.gep(fields.data, [builder.add(builder.mul(i, shape[1]), j)]), shape


def has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2]


def _locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The address of array[i, j:j + 8], and the number of elements left in that row."""
    array, i, j = args[:3]
    address, (rows, columns) = ir_element(context, builder, signature.args[0], array, i, j)
    room = builder.select(builder.icmp_signed("<", i, rows), builder.sub(columns, j), I64(0))
    return builder.bitcast(address, _IR_VECTOR.as_pointer()), room


def _at_edge(
    context: Any, builder: Any, room: Any, whole: Callable[[], Any], masked: Callable[[Any], Any]
) -> None:
    """Emit a masked access. Without AVX-512 masks are slow, so whole vectors branch past it."""

    def inside() -> Any:
        lanes = ir.Constant(ir.VectorType(I64, LANES), list(range(LANES)))
        return builder.icmp_signed("<", lanes, ir_broadcast(builder, room))

    if has_avx512(context):
        masked(inside())
        return
    with builder.if_else(builder.icmp_signed(">=", room, I64(LANES)), likely=True) as (fits, cut):
        with fits:
            whole()
        with cut:
            masked(inside())


def ir_call(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    declared = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), args)


def _masked_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, room = _locate(context, builder, signature, args)
    loaded = cgutils.alloca_once(builder, _IR_VECTOR)

    def masked(inside: Any) -> None:
        operands = [address, I32(8), inside, _ZEROS]
        builder.store(ir_call(builder, "llvm.masked.load.v8f64.p0", _IR_VECTOR, operands), loaded)

    def whole() -> None:
        builder.store(builder.load(address, align=8), loaded)

    _at_edge(context, builder, room, whole, masked)
    return builder.load(loaded)


@intrinsic
def load(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """array[i, j:j + 8]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_locate(context, builder, signature, args)[0], align=8)

    return (vector(array, types.intp, types.intp), build) if is_matrix(array) else None


@intrinsic
def store(typing: Any, array: Any, i: Any, j: Any, value: Any) -> Any:
    """array[i, j:j + 8] = value."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _locate(context, builder, signature, args)[0], align=8)

    return (types.void(array, types.intp, types.intp, vector), build) if is_matrix(array) else None


def _row_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _IR_VECTOR.as_pointer()), [args[1]])


@intrinsic
def row_of(typing: Any, array: Any, i: Any) -> Any:
    """array[i] of an array with eight columns, whose address needs no multiplication."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, args), align=8)

    return (vector(array, types.intp), build) if is_matrix(array) else None


@intrinsic
def set_row(typing: Any, array: Any, i: Any, value: Any) -> Any:
    """array[i] = value, as in `row_of`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row_address(context, builder, signature, args), align=8)

    return (types.void(array, types.intp, vector), build) if is_matrix(array) else None


@intrinsic
def load_edge(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Load a vector, with zeros beyond the array's last row or column."""
    return (vector(array, types.intp, types.intp), _masked_load) if is_matrix(array) else None


@intrinsic
def store_edge(typing: Any, array: Any, i: Any, j: Any, value: Any) -> Any:
    """Store a vector, leaving out what lies beyond the array's last row or column."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, room = _locate(context, builder, signature, args)

        def masked(inside: Any) -> None:
            operands = [args[3], address, I32(8), inside]
            ir_call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), operands)

        _at_edge(context, builder, room, lambda: builder.store(args[3], address, align=8), masked)

    return (types.void(array, types.intp, types.intp, vector), build) if is_matrix(array) else None


@intrinsic
def broadcast(typing: Any, scalar: Any) -> Any:
    """The scalar in every lane."""
    return vector(types.float64), lambda _, builder, __, args: ir_broadcast(builder, args[0])


@intrinsic
def first(typing: Any, value: Any) -> Any:
    """The first lane."""
    return types.float64(vector), lambda _, builder, __, args: builder.extract_element(
        args[0], I32(0)
    )


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir_call(builder, "llvm.floor.v8f64", _IR_VECTOR, list(args))

    return vector(vector), build


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir_call(builder, "llvm.sqrt.v8f64", _IR_VECTOR, list(args))

    return vector(vector), build


@intrinsic
def where_above(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where value > limit, and `otherwise` in the rest and for NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return vector(vector, vector, vector, vector), build


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, LANES), lanes))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for span in (4, 2, 1):
            swapped = _shuffle(builder, sums, sums, [lane ^ span for lane in range(LANES)])
            sums = builder.fadd(sums, swapped)
        return builder.extract_element(sums, I32(0))

    return types.float64(vector), build


@intrinsic
def load_transposed(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """The eight columns of array[i:i + 8, j:j + 8], with zeros beyond the array's edges."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = []
        for offset in range(LANES):
            place = [args[0], builder.add(args[1], I64(offset)), args[2]]
            rows.append(_masked_load(context, builder, signature, place))
        for span in (1, 2, 4):
            low = [k + LANES - span if k & span else k for k in range(LANES)]
            high = [k + LANES if k & span else k + span for k in range(LANES)]
            rows = [
                _shuffle(builder, rows[k & ~span], rows[k | span], high if k & span else low)
                for k in range(LANES)
            ]
        return context.make_tuple(builder, signature.return_type, rows)

    columns = types.UniTuple(vector, LANES)
    return (columns(array, types.intp, types.intp), build) if is_matrix(array) else None


_INSTRUCTIONS = {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}
_OPERANDS = [(vector, vector), (vector, types.float64), (types.float64, vector)]


def _define_operator(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def result_type(context: Any) -> Any:
        return lambda left, right: vector if (left, right) in _OPERANDS else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            value if kind == vector else ir_broadcast(builder, value)
            for kind, value in zip(signature.args, args, strict=True)
        ]
        return getattr(builder, instruction)(*operands, flags=CONTRACT)

    for operands in _OPERANDS:
        lower_builtin(python_operator, *operands)(build)


for _operator, _instruction in _INSTRUCTIONS.items():
    _define_operator(_operator, _instruction)

"""Vector registers for Numba kernels.

LLVM's loop vectoriser widens bytes to 64-bit integers and does not block registers, so the hot
loops name their vectors. These are generic LLVM operations, which compile for any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model


def _register_bytes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    return 64 if "+avx512bw" in features else 32


VECTOR_BYTES = _register_bytes()
TILE_BYTES = 16
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype} x {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _operation(result: Any, arguments: tuple[Any, ...], emit: Any) -> tuple[Any, Any]:
    """What `intrinsic` wants, from `emit(context, builder, *values)`."""
    return result(*arguments), lambda context, builder, _, values: emit(context, builder, *values)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """Address of `count` elements from array[index], which is not checked against the bounds."""
    view = context.make_array(kind)(context, builder, array)
    first = cgutils.get_item_pointer(context, builder, kind, view, [index], wraparound=False)
    element = context.get_value_type(kind.dtype)
    return builder.bitcast(first, ir.VectorType(element, count).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_I32, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _larger(builder: Any, dtype: Any, first: Any, second: Any) -> Any:
    if isinstance(dtype, types.Float):
        compare = builder.fcmp_ordered
    else:
        compare = builder.icmp_signed if dtype.signed else builder.icmp_unsigned
    return compare(">", first, second)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    signature = ir.FunctionType(kind, [value.type for value in values])
    if isinstance(kind, ir.VectorType):
        suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    else:
        suffix = kind.intrinsic_name
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), empty, [0] * count)


def _convert(builder: Any, vector: Any, element: Any) -> Any:
    """Non-negative lanes as another type that can hold them."""
    source, target = vector.type.element, ir.VectorType(element, vector.type.count)
    if source == element:
        return vector
    if not isinstance(element, ir.IntType):
        widen = builder.uitofp if isinstance(source, ir.IntType) else builder.fptrunc
        return widen(vector, target)
    if not isinstance(source, ir.IntType):
        return builder.trunc(builder.fptosi(vector, ir.VectorType(_I32, target.count)), target)
    return (builder.zext if element.width > source.width else builder.trunc)(vector, target)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """Elements of `array` in one vector, as a constant."""
    return _operation(types.intp, (array,), lambda *_: _I64(Vector(array.dtype).count))


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    vector = Vector(row.dtype)

    def emit(context: Any, builder: Any, array: Any, index: Any) -> Any:
        return builder.load(_pointer(context, builder, row, array, index, vector.count), align=1)

    return _operation(vector, (row, types.intp), emit)


def _write(row: Any, vector: Any, accumulate: bool) -> Any:
    def emit(context: Any, builder: Any, array: Any, index: Any, values: Any) -> None:
        target = _pointer(context, builder, row, array, index, vector.count)
        values = _convert(builder, values, context.get_value_type(row.dtype))
        if accumulate:
            plus = builder.fadd if isinstance(row.dtype, types.Float) else builder.add
            values = plus(builder.load(target, align=1), values)
        builder.store(values, target, align=1)

    return _operation(types.void, (row, types.intp, vector), emit)


@intrinsic
def store(_: Any, row: Any, start: Any, vector: Any) -> Any:
    return _write(row, vector, accumulate=False)


@intrinsic
def add_into(_: Any, row: Any, start: Any, vector: Any) -> Any:
    return _write(row, vector, accumulate=True)


@intrinsic
def store_less(_: Any, row: Any, start: Any, source: Any, origin: Any, offset: Any) -> Any:
    """Fill one vector of `row` with source[origin:] - offset, which must fit its type."""
    count = Vector(row.dtype).count

    def emit(context: Any, builder: Any, out: Any, at: Any, read: Any, to: Any, low: Any) -> None:
        values = builder.load(_pointer(context, builder, source, read, to, count), align=1)
        minus = builder.fsub if isinstance(source.dtype, types.Float) else builder.sub
        values = minus(values, _repeat(builder, low, count))
        values = _convert(builder, values, context.get_value_type(row.dtype))
        builder.store(values, _pointer(context, builder, row, out, at, count), align=1)

    return _operation(types.void, (row, types.intp, source, types.intp, source.dtype), emit)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a vector of `like`'s element type."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, _: Any, scalar: Any) -> Any:
        return _repeat(builder, context.cast(builder, scalar, value, like.dtype), vector.count)

    return _operation(vector, (like, value), emit)


@intrinsic
def add(_: Any, first: Any, second: Any) -> Any:
    def emit(_: Any, builder: Any, a: Any, b: Any) -> Any:
        return builder.fadd(a, b) if isinstance(first.dtype, types.Float) else builder.add(a, b)

    return _operation(first, (first, second), emit)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    def emit(_: Any, builder: Any, a: Any, b: Any) -> Any:
        return builder.select(_larger(builder, first.dtype, a, b), a, b)

    return _operation(first, (first, second), emit)


@intrinsic
def gap(_: Any, first: Any, second: Any) -> Any:
    """|first - second|. Signed lanes must not overflow; unsigned ones saturate, so cannot."""

    def emit(_: Any, builder: Any, a: Any, b: Any) -> Any:
        if isinstance(first.dtype, types.Float):
            return _call(builder, "fabs", builder.fsub(a, b))
        if first.dtype.signed:
            return _call(builder, "abs", builder.sub(a, b), cgutils.false_bit)
        return builder.or_(_call(builder, "usub.sat", a, b), _call(builder, "usub.sat", b, a))

    return _operation(first, (first, second), emit)


@intrinsic
def keep(_: Any, vector: Any, bits: Any) -> Any:
    """Zero the lanes whose bit is clear."""

    def emit(_: Any, builder: Any, values: Any, mask: Any) -> Any:
        mask = builder.trunc(mask, ir.IntType(vector.count))
        mask = builder.bitcast(mask, ir.VectorType(ir.IntType(1), vector.count))
        return builder.select(mask, values, ir.Constant(values.type, None))

    return _operation(vector, (vector, types.int64), emit)


@intrinsic
def at_most(_: Any, first: Any, second: Any) -> Any:
    """One bit for each lane in which first <= second."""

    def emit(_: Any, builder: Any, a: Any, b: Any) -> Any:
        mask = builder.not_(_larger(builder, first.dtype, a, b))
        return builder.zext(builder.bitcast(mask, ir.IntType(first.count)), _I64)

    return _operation(types.int64, (first, second), emit)


@intrinsic
def common_bits(_: Any, first: Any, second: Any) -> Any:
    """The number of bits set in both, for each lane or for two integers."""

    def emit(_: Any, builder: Any, a: Any, b: Any) -> Any:
        return _call(builder, "ctpop", builder.and_(a, b))

    return _operation(first, (first, first), emit)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(_: Any, builder: Any, value: Any) -> Any:
        return builder.cttz(value, cgutils.true_bit)

    return _operation(types.int64, (types.int64,), emit)


@intrinsic
def transpose_tile(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Copy the tile at source[row, column], TILE_BYTES wide, transposed to target[column, row]."""
    size = TILE_BYTES * 8 // source.dtype.bitwidth
    zips = [
        [start + lane // 2 + size * (lane % 2) for lane in range(size)] for start in (0, size // 2)
    ]

    def emit(context: Any, builder: Any, read: Any, write: Any, i: Any, j: Any) -> None:
        line = ir.VectorType(context.get_value_type(source.dtype), size).as_pointer()

        def address(kind: Any, array: Any, first: Any, step: int, second: Any) -> Any:
            view = context.make_array(kind)(context, builder, array)
            index = [builder.add(first, _I64(step)), second]
            return builder.bitcast(
                cgutils.get_item_pointer(context, builder, kind, view, index), line
            )

        rows = [builder.load(address(source, read, i, k, j), align=1) for k in range(size)]
        for _ in range(size.bit_length() - 1):
            halves = zip(rows[: size // 2], rows[size // 2 :], strict=True)
            rows = [_shuffle(builder, a, b, order) for a, b in halves for order in zips]
        for k, values in enumerate(rows):
            builder.store(values, address(target, write, j, k, i), align=1)

    return _operation(types.void, (source, target, types.intp, types.intp), emit)

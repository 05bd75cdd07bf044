"""Matrix–vector products in explicit SIMD, eight numbers at a time.

LLVM vectorises only long loops, and rows of a band or of a small design are short. These kernels take
addresses and strides, so one compiled copy serves every row, column and diagonal of any array. The
caller must keep the arrays alive.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from mcmc_engine.kernels.jit import kernel

WIDTH = 8
Address = Any  # a pointer to numbers; address[i] reads the i-th

_ADDRESS = types.CPointer(types.float64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _repeat(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, WIDTH)(None))


def _place(builder: Any, address: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(address, [offset]), _VECTOR.as_pointer())


def _mask(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(
        "<", ir.VectorType(count.type, WIDTH)(list(range(WIDTH))), _repeat(builder, count)
    )


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """The address `offset` numbers into a contiguous array, or beyond another address."""
    is_array = isinstance(array, types.Array)
    if is_array and (array.layout != "C" or array.dtype != types.float64):
        return None

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        start = context.make_array(array)(context, builder, inputs[0]).data if is_array else inputs[0]
        return builder.gep(start, [inputs[1]])

    return _ADDRESS(array, types.int64), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, inputs: _repeat(builder, inputs[0])


@intrinsic
def load(_: Any, address: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return builder.load(_place(builder, *inputs), align=8, typ=_VECTOR)

    return _LANES(_ADDRESS, types.int64), emit


@intrinsic
def load_first(_: Any, address: Any, offset: Any, count: Any) -> Any:
    """Up to `count` numbers, then zeros. Memory beyond them is not read."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        arguments = _place(builder, *inputs[:2]), _INDEX(8), _mask(builder, inputs[2]), _VECTOR(None)
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *arguments)

    return _LANES(_ADDRESS, types.int64, types.int64), emit


@intrinsic
def store_first(_: Any, address: Any, offset: Any, count: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        arguments = inputs[3], _place(builder, *inputs[:2]), _INDEX(8), _mask(builder, inputs[2])
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return types.none(_ADDRESS, types.int64, types.int64, _LANES), emit


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, *inputs)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        value = inputs[0]
        for gap in (4, 2, 1):
            turned = ir.VectorType(_INDEX, WIDTH)([lane ^ gap for lane in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, turned))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_LANES), emit


@kernel
def _add_rows(
    out: Address, width: int, scale: float, weights: Address, gap: int, rows: Address, stride: int, count: int
) -> None:
    factor = splat(scale)
    for j in range(0, width, 4 * WIDTH):
        a = b = c = d = splat(0.0)
        left = width - j
        if left > 2 * WIDTH:
            for k in range(count):
                weight, row = splat(weights[k * gap]), at(rows, k * stride + j)
                a = multiply_add(weight, load(row, 0), a)
                b = multiply_add(weight, load(row, 8), b)
                c = multiply_add(weight, load_first(row, 16, left - 16), c)
                d = multiply_add(weight, load_first(row, 24, left - 24), d)
            store_first(out, j + 16, left - 16, multiply_add(factor, c, load_first(out, j + 16, left - 16)))
            store_first(out, j + 24, left - 24, multiply_add(factor, d, load_first(out, j + 24, left - 24)))
        else:
            for k in range(count):
                weight, row = splat(weights[k * gap]), at(rows, k * stride + j)
                a = multiply_add(weight, load_first(row, 0, left), a)
                b = multiply_add(weight, load_first(row, 8, left - 8), b)
        store_first(out, j, left, multiply_add(factor, a, load_first(out, j, left)))
        store_first(out, j + 8, left - 8, multiply_add(factor, b, load_first(out, j + 8, left - 8)))


@kernel
def _add_dots(
    out: Address, count: int, scale: float, vector: Address, width: int, rows: Address, stride: int
) -> None:
    whole = width - width % WIDTH
    tail = load_first(vector, whole, width - whole)
    for k in range(0, count, 2):
        row, other = at(rows, k * stride), at(rows, min(k + 1, count - 1) * stride)
        a = multiply_add(tail, load_first(row, whole, width - whole), splat(0.0))
        b = multiply_add(tail, load_first(other, whole, width - whole), splat(0.0))
        for j in range(0, whole, WIDTH):
            a = multiply_add(load(vector, j), load(row, j), a)
            b = multiply_add(load(vector, j), load(other, j), b)
        out[k] += scale * lane_sum(a)
        if k + 1 < count:
            out[k + 1] += scale * lane_sum(b)


@kernel
def _fill(out: Address, count: int, value: float) -> None:
    for i in range(count):
        out[i] = value


@kernel
def _copy(out: Address, count: int, scale: float, source: Address) -> None:
    for i in range(count):
        out[i] = scale * source[i]


@kernel
def _scale(out: Address, count: int, scale: float) -> None:
    for j in range(0, count, WIDTH):
        store_first(out, j, count - j, multiply_add(splat(scale), load_first(out, j, count - j), splat(0.0)))


def _single(function: Any, *arguments: Any) -> Any:
    """Numba compiles a copy of a kernel for each literal integer passed to it. This call has one type."""
    typed = types.none(*arguments)

    @intrinsic
    def caller(_: Any, *values: Any) -> Any:
        function.compile(arguments)

        def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
            result = function.overloads[arguments]
            context.add_linking_libs([result.library])
            context.call_internal(builder, result.fndesc, typed, cgutils.unpack_tuple(builder, inputs[0]))
            return context.get_dummy_value()

        return types.none(types.StarArgTuple(arguments)), emit

    return caller


_WHOLE, _REAL = types.int64, types.float64

# add_rows(out, width, scale, weights, gap, rows, stride, count):
#     out[j] += scale × Σ_k weights[k × gap] × rows[k × stride + j], for j < width and k < count
add_rows = _single(_add_rows, _ADDRESS, _WHOLE, _REAL, _ADDRESS, _WHOLE, _ADDRESS, _WHOLE, _WHOLE)
# add_dots(out, count, scale, vector, width, rows, stride):
#     out[k] += scale × Σ_j vector[j] × rows[k × stride + j], for k < count and j < width
add_dots = _single(_add_dots, _ADDRESS, _WHOLE, _REAL, _ADDRESS, _WHOLE, _ADDRESS, _WHOLE)
fill = _single(_fill, _ADDRESS, _WHOLE, _REAL)  # fill(out, count, value)
copy = _single(_copy, _ADDRESS, _WHOLE, _REAL, _ADDRESS)  # copy(out, count, scale, source)
rescale = _single(_scale, _ADDRESS, _WHOLE, _REAL)  # rescale(out, count, scale)

"""Eight numbers as one value, for short loops that LLVM would not vectorise well by itself.

`Lanes` take + − × and ÷, with each other or with a number. LLVM splits them to fit any processor.
They are read from an array, or from an address, whose array the caller must keep alive.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.indexing import address_of, indices_in

WIDTH = 8
Lanes = Any
Address = Any  # a pointer to numbers; address[i] reads the i-th

ADDRESS = types.CPointer(types.float64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = LanesType()


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line. The pages of a large array cost nothing until they are used."""
    room = np.zeros(math.prod(shape) + WIDTH)
    skipped = -room.ctypes.data % 64 // 8
    return room[skipped : skipped + math.prod(shape)].reshape(shape)


def _repeat(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, WIDTH)(None))


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        value if kind == _LANES else _repeat(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(kinds, values)
    ]


def _define(function: Any, instruction: str) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            return _LANES(*arguments) if _LANES in arguments else None

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return getattr(builder, instruction)(*_widen(context, builder, signature.args, inputs))

    infer_global(function)(Template)
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _pointer(context: Any, builder: Any, kinds: Any, inputs: Any) -> Any:
    indices = [index for index, _ in indices_in(context, builder, kinds[1], inputs[1])]
    if kinds[0] == ADDRESS:
        return builder.bitcast(builder.gep(inputs[0], indices), _VECTOR.as_pointer())
    if kinds[0].layout != "C":
        raise TypeError("lanes are read from a contiguous array")
    return builder.bitcast(address_of(builder, inputs[0], kinds[0].ndim, indices), _VECTOR.as_pointer())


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

    return ADDRESS(array, types.int64), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The numbers from array[index] on, in a contiguous array or at an address. Last indices default to 0."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, inputs), align=8, typ=_VECTOR)

    return _LANES(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        (lanes,) = _widen(context, builder, signature.args[2:], inputs[2:])
        builder.store(lanes, _pointer(context, builder, signature.args, inputs), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def load_first(_: Any, address: Any, offset: Any, count: Any) -> Any:
    """Up to `count` numbers, then zeros. Memory beyond them is not read."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        arguments = (
            _pointer(context, builder, signature.args, inputs),
            _INDEX(8),
            _mask(builder, inputs[2]),
            _VECTOR(None),
        )
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *arguments)

    return _LANES(ADDRESS, types.int64, types.int64), emit


@intrinsic
def store_first(_: Any, address: Any, offset: Any, count: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        arguments = (
            inputs[3],
            _pointer(context, builder, signature.args, inputs),
            _INDEX(8),
            _mask(builder, inputs[2]),
        )
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return types.none(ADDRESS, types.int64, types.int64, _LANES), emit


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, *inputs)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def flattened(_: Any, array: Any) -> Any:
    """A contiguous array as a vector, which borrows its memory. `ravel` would count a reference."""
    kind = array.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        whole, view = (
            context.make_array(array)(context, builder, inputs[0]),
            context.make_array(kind)(context, builder),
        )
        step = context.get_constant(types.intp, 8)
        context.populate_array(
            view, data=whole.data, shape=[whole.nitems], strides=[step], itemsize=step, meminfo=None
        )
        return view._getvalue()

    return kind(array), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _widen(context, builder, signature.args, inputs)[0]

    return _LANES(number), emit


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        a, b, *choices = _widen(context, builder, signature.args, inputs)
        return builder.select(builder.fcmp_ordered("<", a, b), *choices)

    return _LANES(left, right, then, otherwise), emit


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    """A NaN on the left stays."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        a, b = _widen(context, builder, signature.args, inputs)
        return builder.select(builder.fcmp_ordered("<", a, b), b, a)

    return _LANES(left, right), emit


@intrinsic
def geometric(_: Any, first: Any, ratio: Any) -> Any:
    """The first eight terms of a geometric series, and the ratio that leads to the next eight."""
    returns = types.UniTuple(_LANES, 2)

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        terms, power = _widen(context, builder, signature.args, inputs)
        for bit in range(WIDTH.bit_length() - 1):
            chosen = ir.VectorType(ir.IntType(1), WIDTH)([lane >> bit & 1 for lane in range(WIDTH)])
            terms, power = (
                builder.select(chosen, builder.fmul(terms, power), terms),
                builder.fmul(power, power),
            )
        return context.make_tuple(builder, returns, (terms, power))

    return returns(first, ratio), emit


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f64", _VECTOR, inputs[0])

    return _LANES(lanes), emit


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        value = inputs[0]
        for gap in (4, 2, 1):
            turned = ir.VectorType(_INDEX, WIDTH)([lane ^ gap for lane in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, turned))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_LANES), emit


@intrinsic
def max_of(_: Any, lanes: Any) -> Any:
    """The largest lane that is not NaN."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fmax.v8f64", _VECTOR.element, inputs[0])

    return types.float64(lanes), emit

"""Eight numbers as one value, for short loops that LLVM would not vectorise well by itself.

`Lanes` take + − × and ÷, with each other or with a number. LLVM splits them to fit any processor.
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

WIDTH = 8
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line. The pages of a large array cost nothing until they are used."""
    room = np.zeros(math.prod(shape) + WIDTH)
    skipped = -room.ctypes.data % 64 // 8
    return room[skipped : skipped + math.prod(shape)].reshape(shape)


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    def widened(kind: Any, value: Any) -> Any:
        if kind == _LANES:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))

    return [widened(kind, value) for kind, value in zip(kinds, values)]


def _define(function: Any, instruction: str) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            return _LANES(*arguments) if _LANES in arguments else None

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return getattr(builder, instruction)(*_widen(context, builder, signature.args, inputs))

    infer_global(function)(Template)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _pointer(context: Any, builder: Any, kinds: Any, inputs: Any) -> Any:
    several = isinstance(kinds[1], types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, inputs[1]), kinds[1]) if several else [(inputs[1], kinds[1])]
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in given]
    indices += [context.get_constant(types.intp, 0)] * (kinds[0].ndim - len(indices))
    array = context.make_array(kinds[0])(context, builder, inputs[0])
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, indices)
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The numbers from array[index] on, in a contiguous array. Indices left out at the end are 0."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, inputs), align=8)

    return _LANES(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        (lanes,) = _widen(context, builder, signature.args[2:], inputs[2:])
        builder.store(lanes, _pointer(context, builder, signature.args, inputs), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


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
def spread(_: Any, number: Any) -> Any:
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


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments, fastmath=("reassoc",))


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "sqrt", _VECTOR, inputs[0])

    return _LANES(lanes), emit


@intrinsic
def sum_of(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", _VECTOR.element, _VECTOR.element(0), inputs[0])

    return types.float64(lanes), emit


@intrinsic
def max_of(_: Any, lanes: Any) -> Any:
    """The largest lane that is not NaN."""

    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", _VECTOR.element, inputs[0])

    return types.float64(lanes), emit

"""Call a kernel together with its data through one integer, the handle.

Samplers see handles, never a model's types, so each is compiled once for all models. The data's
arrays are borrowed, so a call does no reference counting, and threads do not contend for counters.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from mcmc_engine.kernels.jit import Generator, Vector, kernel

VECTOR = types.float64[::1]
GENERATOR = numba.typeof(np.random.default_rng(0))

_ADDRESSES: dict[Any, tuple[int, int]] = {}


class Bound:
    """function(*arguments, data), callable from compiled code by `handle` while this object lives.

    data is a named tuple of arrays, numbers and further tuples. Its arrays are shared, not copied.
    """

    def __init__(self, function: Any, data: Any, arguments: tuple[Any, ...], returns: Any) -> None:
        # Numba takes milliseconds to work out a large tuple's type, so that is done once for each shape.
        key = (function, type(self), _fingerprint(data))
        if key not in _ADDRESSES:
            data_type = numba.typeof(data)
            closure_type = types.CPointer(types.Tuple((types.int64, data_type)))
            enter = _enter_evaluate if returns == types.float64 else _enter_perform
            address = _address(function, (*arguments, data_type), returns)
            _ADDRESSES[key] = address, _address(enter, (closure_type, types.Tuple(arguments)), returns)
        address, entry = _ADDRESSES[key]
        self.data = data
        self._closure = _pack((address, data))
        self._record = np.array([entry, self._closure.ctypes.data], np.int64)
        self.handle: int = self._record.ctypes.data


class Density(Bound):
    """log_density(position, gradient, data) -> float. It fills gradient, unless that is empty."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (VECTOR, VECTOR), types.float64)

    def __call__(self, position: Vector, gradient: Vector | None = None) -> float:
        position = np.ascontiguousarray(position, np.float64)
        return log_density(self.handle, position, position[:0] if gradient is None else gradient)


class Update(Bound):
    """update(rng, tuning, data) -> None. tuning is the warm-up iteration from 0, and −1 afterwards."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (GENERATOR, types.int64), types.none)

    def __call__(self, rng: Generator, tuning: int = -1) -> None:
        update(self.handle, rng, tuning)


class Recorder(Bound):
    """record(rng, out, data) -> None. It writes one draw into out."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (GENERATOR, VECTOR), types.none)


def _fingerprint(value: Any) -> Any:
    """Equal only for values of one Numba type."""
    if isinstance(value, np.ndarray):
        return (
            value.dtype,
            value.ndim,
            value.flags.c_contiguous,
            value.flags.f_contiguous,
            value.flags.writeable,
        )
    if isinstance(value, tuple):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, int | float | np.number | np.bool_ | None):
        return type(value)
    raise TypeError(f"a kernel's data may hold arrays, numbers and tuples, but not a {type(value).__name__}")


def _address(function: Any, arguments: tuple[Any, ...], returns: Any) -> int:
    if arguments not in function.overloads:
        function.compile(arguments)
    result = function.overloads[arguments]
    if result.signature.return_type != returns:
        raise TypeError(f"{function.__name__} must return {returns}, not {result.signature.return_type}")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _emit_call(context: Any, builder: Any, address: Any, returns: Any, kinds: Any, values: Any) -> Any:
    """Call by Numba's own convention, so that exceptions pass through."""
    pointer = builder.inttoptr(address, context.call_conv.get_function_type(returns, kinds).as_pointer())
    status, value = context.call_conv.call_function(builder, pointer, returns, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value


def _closure_caller(returns: Any) -> Any:
    @intrinsic
    def call(_: Any, closure: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
            pointer = builder.bitcast(inputs[0], context.get_value_type(closure.dtype).as_pointer())
            address, data = cgutils.unpack_tuple(builder, builder.load(pointer))
            values = [*cgutils.unpack_tuple(builder, inputs[1]), data]
            return _emit_call(context, builder, address, returns, [*arguments, closure.dtype[1]], values)

        return returns(closure, arguments), emit

    return call


def _handle_caller(returns: Any) -> Any:
    @intrinsic
    def call(_: Any, handle: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
            record_type = context.get_value_type(types.UniTuple(types.int64, 2))
            record = builder.load(builder.inttoptr(inputs[0], record_type.as_pointer()))
            entry, closure = cgutils.unpack_tuple(builder, record)
            values = [
                builder.inttoptr(closure, cgutils.voidptr_t),
                _borrow(context, builder, arguments, inputs[1]),
            ]
            return _emit_call(context, builder, entry, returns, [types.voidptr, arguments], values)

        return returns(types.int64, arguments), emit

    return call


def _borrow(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The same value, with its arrays cut loose from their reference counts."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        array.parent = array.parent.type(None)
        return array._getvalue()
    if isinstance(kind, types.NumPyRandomGeneratorType):
        generator = cgutils.create_struct_proxy(kind)(context, builder, value)
        generator.meminfo = generator.meminfo.type(None)
        return generator._getvalue()
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            borrowed = _borrow(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, borrowed, index)
    return value


@intrinsic
def _size_of(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        return context.get_constant(types.int64, context.get_abi_sizeof(context.get_value_type(value)))

    return types.int64(value), emit


@intrinsic
def _store(_: Any, buffer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
        start = context.make_array(buffer)(context, builder, inputs[0]).data
        borrowed = _borrow(context, builder, value, inputs[1])
        builder.store(borrowed, builder.bitcast(start, borrowed.type.as_pointer()))
        return context.get_dummy_value()

    return types.none(buffer, value), emit


_evaluate_closure, _perform_closure = _closure_caller(types.float64), _closure_caller(types.none)
_evaluate_handle, _perform_handle = _handle_caller(types.float64), _handle_caller(types.none)


@kernel
def _pack(value: Any) -> Any:
    buffer = np.empty(_size_of(value), np.uint8)
    _store(buffer, value)
    return buffer


@kernel
def _enter_evaluate(closure: Any, arguments: Any) -> float:
    return _evaluate_closure(closure, arguments)


@kernel
def _enter_perform(closure: Any, arguments: Any) -> None:
    _perform_closure(closure, arguments)


@kernel
def log_density(handle: int, position: Vector, gradient: Vector) -> float:
    """Evaluate a Density. Both vectors must be contiguous; an empty gradient is not computed."""
    return _evaluate_handle(handle, (position, gradient))


@kernel
def update(handle: int, rng: Generator, tuning: int) -> None:
    """Perform an Update."""
    _perform_handle(handle, (rng, np.int64(tuning)))


@kernel
def record(handle: int, rng: Generator, out: Vector) -> None:
    """Let a Recorder fill the contiguous vector out."""
    _perform_handle(handle, (rng, out))

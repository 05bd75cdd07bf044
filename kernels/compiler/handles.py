"""Call a kernel together with its data through one integer, the handle.

Samplers see handles, never a model's types, so each is compiled once for all models. The data's
arrays are borrowed, so a call does no reference counting, and threads do not contend for counters.
A handle owns them: whoever holds it, or data with it inside, keeps alive all that it points to.
"""

import ctypes
import threading
from collections.abc import Sequence
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel, kernel
from mcmc_engine.kernels.compiler.packing import pack
from mcmc_engine.kernels.compiler.references import Reference, by_reference

VECTOR = types.float64[::1]
GENERATOR = numba.typeof(np.random.default_rng(0))

_ADDRESSES: dict[Any, tuple[int, int, bool]] = {}  # of a function and its entry, and if it takes a reference
# While this is a list, new kernels are put in it unlinked, so that parallel.py can compile them side by side.
POSTPONED: "ContextVar[list[Any] | None]" = ContextVar("postponed", default=None)


class _Records:
    """Each handle points to two numbers: its entry, and its closure. They are never freed nor used again,
    so a bare copy of a handle that has been collected finds zeros there, and not another's memory."""

    _AT_ONCE = 1024

    def __init__(self) -> None:
        self._blocks: list[Integers] = []
        self._used, self._lock = 0, threading.Lock()

    def new(self) -> Integers:
        with self._lock:
            row = self._used % self._AT_ONCE
            if row == 0:
                self._blocks.append(np.zeros((self._AT_ONCE, 2), np.int64))
            self._used += 1
            return self._blocks[-1][row]


_RECORDS = _Records()


class Handle(int):
    """An address, together with its owner. Compiled code sees a plain integer."""

    _record: Integers
    _owned: tuple[Any, ...]

    def __new__(cls) -> "Handle":
        record = _RECORDS.new()
        handle = super().__new__(cls, record.ctypes.data)
        handle._record = record
        return handle

    def point_to(self, entry: int, closure: Any, data: Any) -> None:
        self._record[:] = entry, ctypes.addressof(closure)
        self._owned = closure, data

    def __del__(self) -> None:
        self._record[:] = 0


class _HandleTable(np.ndarray):
    owners: list[Any]


def handle_table(rows: Sequence[Sequence[int]], width: int) -> Integers:
    """Rows of handles and other integers, as an array that owns the handles."""
    table = np.array(rows, np.int64).reshape(-1, width).view(_HandleTable)
    table.owners = list(rows)
    return table


class Bound:
    """function(*arguments, data), callable from compiled code by `handle`.

    data is a named tuple of arrays, numbers and further tuples. Its arrays are shared, not copied.
    """

    def __init__(self, function: Any, data: Any, arguments: tuple[Any, ...], returns: Any) -> None:
        self.function, self.data, self.handle = function, data, Handle()
        self._arguments, self._returns = arguments, returns
        # Numba takes milliseconds to work out a large tuple's type, so that is done once for each shape.
        self.key = (function, type(self), _type_key(with_plain_integers(data)))
        waiting = POSTPONED.get()
        if waiting is None or self.key in _ADDRESSES:
            self.link()
        else:
            waiting.append(self)

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        kind = numba.typeof(with_plain_integers(self.data))
        # A user's kernel may do anything with its data that Numba allows of a tuple.
        is_built_in = self.function.py_func.__module__.startswith("mcmc_engine.")
        return (*self._arguments, by_reference(kind) if is_built_in and hasattr(kind, "fields") else kind)

    def link(self) -> None:
        """Compile the function, or load it, and let the handle point to it."""
        if self.key not in _ADDRESSES:
            is_reference = isinstance(self.signature[-1], Reference)
            # All references are passed alike, and so share an entry.
            held = types.voidptr if is_reference else self.signature[-1]
            enter = _enter_evaluate if self._returns == types.float64 else _enter_perform
            address = _address(self.function, self.signature, self._returns)
            entry_types = types.CPointer(types.Tuple((types.int64, held))), types.Tuple(self._arguments)
            _ADDRESSES[self.key] = address, _address(enter, entry_types, self._returns), is_reference
        address, entry, is_reference = _ADDRESSES[self.key]
        packed = pack(self.data) if is_reference else None
        closure = pack((address, self.data if packed is None else ctypes.addressof(packed)))
        self.handle.point_to(entry, closure, (self.data, packed))


class Density(Bound):
    """log_density(position, gradient, data) -> float. It fills gradient, unless that is empty."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (VECTOR, VECTOR), types.float64)

    def __call__(self, position: Vector, gradient: Vector | None = None) -> float:
        position = np.ascontiguousarray(position, np.float64)
        return log_density(int(self.handle), position, position[:0] if gradient is None else gradient)


class Update(Bound):
    """update(rng, iteration, data) -> None. iteration counts warm-up from 0, and is −1 afterwards."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (GENERATOR, types.int64), types.none)

    def __call__(self, rng: Generator, iteration: int = -1) -> None:
        update(int(self.handle), rng, iteration)


class Recorder(Bound):
    """record(rng, out, data) -> None. It writes one draw into out."""

    def __init__(self, function: Any, data: Any) -> None:
        super().__init__(function, data, (GENERATOR, VECTOR), types.none)

    def __call__(self, rng: Generator, out: Vector) -> None:
        record(int(self.handle), rng, out)


class Transform:
    """A differentiable step that writes into the values, and adds a term to the log density.

    forward(inputs, values, data) -> float writes its outputs, and returns its term.
    adjoint(inputs, values, by_values, by_inputs, data) -> None follows a forward at the same point. It reads
    the gradient of its outputs in by_values, and passes that on with the gradient of its own term.
    """

    def __init__(self, forward: Any, adjoint: Any, data: Any) -> None:
        self.forward = Density(forward, data)
        self.adjoint = Bound(adjoint, data, (VECTOR,) * 4, types.none)


def with_plain_integers(value: Any) -> Any:
    """Numba is slow to find the type of a tuple that holds a subclass of int."""
    if isinstance(value, Handle):
        return int(value)
    if isinstance(value, _HandleTable):
        return value.view(np.ndarray)
    if not isinstance(value, tuple):
        return value
    return tuple.__new__(type(value), map(with_plain_integers, value))


def _type_key(value: Any) -> Any:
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
        return type(value), *map(_type_key, value)
    if isinstance(value, np.void):
        return np.void, value.dtype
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


def _require_address(context: Any, builder: Any, address: Any) -> None:
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
        message = "this handle points to nothing. Keep the handle itself, and not a copy of its number."
        context.call_conv.return_user_exc(builder, ReferenceError, (message,))


def _handle_caller(returns: Any) -> Any:
    @intrinsic
    def call(_: Any, handle: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
            record_type = context.get_value_type(types.UniTuple(types.int64, 2))
            _require_address(context, builder, inputs[0])
            record = builder.load(builder.inttoptr(inputs[0], record_type.as_pointer()))
            entry, closure = cgutils.unpack_tuple(builder, record)
            _require_address(context, builder, entry)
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


_evaluate_closure, _perform_closure = _closure_caller(types.float64), _closure_caller(types.none)
_evaluate_handle, _perform_handle = _handle_caller(types.float64), _handle_caller(types.none)


@bound_kernel
def _enter_evaluate(closure: Any, arguments: Any) -> float:
    return _evaluate_closure(closure, arguments)


@bound_kernel
def _enter_perform(closure: Any, arguments: Any) -> None:
    _perform_closure(closure, arguments)


@kernel
def log_density(handle: int, position: Vector, gradient: Vector) -> float:
    """Evaluate a Density. Both vectors must be contiguous; an empty gradient is not computed."""
    return _evaluate_handle(handle, (position, gradient))


@kernel
def update(handle: int, rng: Generator, iteration: int) -> None:
    """Perform an Update."""
    _perform_handle(handle, (rng, np.int64(iteration)))


@inner_kernel
def pull_back(handle: int, inputs: Vector, values: Vector, by_values: Vector, by_inputs: Vector) -> None:
    """Apply a Transform's adjoint."""
    _perform_handle(handle, (inputs, values, by_values, by_inputs))


@kernel
def record(handle: int, rng: Generator, out: Vector) -> None:
    """Let a Recorder fill the contiguous vector out."""
    _perform_handle(handle, (rng, out))

"""A hash of all that a kernel's machine code depends on: its bytecode, and what that really refers to.

Numba freezes each global that a kernel reads, and links in each kernel that it calls, in whatever package.
So the hash follows those very objects. Comments, line numbers and the rest of a file play no part.
"""

import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

# Their versions are in the cache's key, so their names are enough.
_TOOLCHAIN = frozenset({"numba", "llvmlite", "numpy", *sys.stdlib_module_names})
_COMPILER = __name__.rpartition(".")[0]
_SCALARS = (bool, int, float, complex, str, bytes, type(None), type(...), np.generic, np.dtype, enum.Enum)


class UnknownDependencyError(Exception):
    """A kernel refers to something whose changes could not be noticed, so it must not be cached."""


def fingerprint(dispatcher: Any) -> str:
    reached, waiting = {}, [dispatcher]
    while waiting:
        function = waiting.pop()
        if function not in reached:
            reached[function], callees = _describe_function(function)
            waiting += callees
    return _digest([_compiler_source(), *reached.values()])


def _digest(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


@functools.cache
def _compiler_source() -> str:
    """This folder decides how every kernel is compiled."""
    return _digest([path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))])


@functools.cache
def _describe_function(function: Any) -> tuple[str, list[Any]]:
    """A hash of one function, compiled or not, and the functions that it refers to."""
    callees: list[Any] = []
    if numba.extending.is_jitted(function):
        options = sorted({**function.targetoptions, **function.locals}.items())
        parts = [f"{name}={sorted(value) if isinstance(value, set) else value}" for name, value in options]
        function = function.py_func
    else:
        parts = [_source_around(function)]
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    parts += [function.__module__, function.__qualname__, *(_describe_code(code) for code in codes)]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    referred = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    for name, value in [*referred, ("defaults", function.__defaults__), ("closure", tuple(enclosed))]:
        parts.append(f"{name}={_describe(value, names, callees, ())}")
    return _digest(parts), callees


def _source_around(function: Any) -> str:
    """A plain function is compiled by way of an overload, which usually stands in the same file."""
    try:
        return Path(function.__code__.co_filename).read_text("utf-8")
    except (OSError, ValueError):
        raise UnknownDependencyError(function) from None


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _describe_code(code: types.CodeType) -> str:
    constants = [
        sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
        for constant in code.co_consts
        if not isinstance(constant, types.CodeType)
    ]
    return repr((code.co_code, constants, code.co_names, code.co_varnames, code.co_argcount))


def _describe(value: Any, names: list[str], callees: list[Any], within: tuple[Any, ...]) -> str:
    """names are those that the code uses, and so the only attributes that it can read of a module."""
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        members = [_describe(member, names, callees, within) for member in value]
        return f"{getattr(value, '_fields', '')}{members}"
    if isinstance(value, types.ModuleType):
        if value.__name__.partition(".")[0] in _TOOLCHAIN or value in within:
            return value.__name__
        members = [
            f"{name}={_describe(vars(value)[name], names, callees, (*within, value))}"
            for name in names
            if name in vars(value)
        ]
        return repr(members)
    return _describe_callable(value, callees)


def _describe_callable(value: Any, callees: list[Any]) -> str:
    if hasattr(value, "kernel"):  # a caller with one signature, from compiler.signatures
        value = value.kernel
    if isinstance(value, numba.types.Type | np.ufunc):
        return str(value)
    if isinstance(value, type) and issubclass(value, tuple):
        defaults = getattr(value, "_field_defaults", {})
        return f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', ())}{defaults}"
    if isinstance(value, type) and issubclass(value, enum.Enum):
        return repr(list(value))
    value = getattr(value, "_defn", value)  # an intrinsic's definition
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", None)
    if name is None:
        raise UnknownDependencyError(value)
    if numba.extending.is_jitted(value):
        callees.append(value)
    elif module.partition(".")[0] not in _TOOLCHAIN and not module.startswith(_COMPILER):
        if isinstance(value, types.FunctionType):
            callees.append(value)
        elif not (isinstance(value, type) and issubclass(value, Exception)):
            raise UnknownDependencyError(value)
    return f"{module}.{name}"

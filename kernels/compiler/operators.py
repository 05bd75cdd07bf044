"""Remembering what type an operator gives on plain numbers.

Numba works that out anew at each use, through all of its rules for arrays, and several times over.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import types

from mcmc_engine.kernels.compiler.simd import LanesType

_NUMBERS = (types.Number, types.Boolean, LanesType)
_KNOWN: dict[Any, Any] = {}
_resolve = types.Function.get_call_type


def _remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    operation = function.typing_key
    is_operator = operation is bool or getattr(operation, "__module__", None) == "_operator"
    if keywords or not is_operator or not all(isinstance(each, _NUMBERS) for each in arguments):
        return _resolve(function, context, arguments, keywords)
    # Each object notes for itself which implementation it chose, and the lowering asks it.
    key = id(function), *arguments
    if key not in _KNOWN:
        _KNOWN[key] = _resolve(function, context, arguments, keywords), function  # which keeps its id
    return _KNOWN[key][0]


@contextmanager
def remembering_operators() -> Iterator[None]:
    previous, types.Function.get_call_type = types.Function.get_call_type, _remembered
    try:
        yield
    finally:
        types.Function.get_call_type = previous

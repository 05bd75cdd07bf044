"""Calling a kernel by one fixed signature."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

WHOLE, REAL = types.int64, types.float64


def with_signature(function: Any, *arguments: Any) -> Any:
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

    caller.kernel = function  # so that the cache can follow it
    return caller

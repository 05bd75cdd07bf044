"""A float's bits as an integer, and back, inside a kernel."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic


def _reinterpreter(source: Any, target: Any) -> Any:
    @intrinsic
    def reinterpret(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, inputs: Any) -> Any:
            return builder.bitcast(inputs[0], context.get_value_type(target))

        return target(source), emit

    return reinterpret


bits_of = _reinterpreter(types.float64, types.int64)
float_of = _reinterpreter(types.int64, types.float64)

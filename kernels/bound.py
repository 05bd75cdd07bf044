"""The decorator of the kernels that are only ever called through a handle."""

from typing import Any

from mcmc_engine.kernels.jit import Function, kernel


def bound_kernel(function: Function) -> Function:
    """Like `kernel`, but with no entry from Python, which for a large tuple takes a second to compile."""
    dispatcher: Any = kernel(function)
    dispatcher.targetoptions["no_cpython_wrapper"] = True
    return dispatcher

"""The decorators that compile a kernel, and the names of the array types that kernels take."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.cache import KernelCache
from mcmc_engine.kernels.lowering import KernelCompiler

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Integers = NDArray[np.int64]
Generator = np.random.Generator

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"pipeline_class": KernelCompiler, "_nrt": True}
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # A closure's code depends on more than its file, and a notebook's has no file.
    if function.__closure__ is None:
        with contextlib.suppress(OSError, KeyError, AttributeError):
            dispatcher._cache = KernelCache(function)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL. Sums may be reordered for SIMD; NaN and inf keep working."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def bound_kernel(function: Function) -> Function:
    """One that is only called through a handle. An entry from Python would take a second to compile."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"}, no_cpython_wrapper=True)


def scalar_kernel(function: Function) -> Function:
    """A small kernel that is always inlined, and whose arithmetic keeps its written order."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def view_kernel(function: Function) -> Function:
    """One that returns a slice. It is pasted into its callers, which then need count no references."""
    return _compile(function, inline="always")

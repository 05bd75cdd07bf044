"""The decorators that compile a kernel, and the names of the array types that kernels take."""

import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Array = NDArray[np.float64]  # of three axes or more
Integers = NDArray[np.int64]
Generator = np.random.Generator
Record = Any  # an entry of a structured array, whose fields Python and kernels both change in place

Function = TypeVar("Function", bound=Callable[..., Any])

# The releases of Numba whose internals the tuned mode was written against. pyproject.toml has the same.
OLDEST_NUMBA, NEWEST_NUMBA = (0, 61), (0, 68)
_IS_KNOWN_NUMBA = OLDEST_NUMBA <= tuple(numba.version_info.short) <= NEWEST_NUMBA
_REORDERING = {"contract", "reassoc", "nsz"}


def _choose_mode() -> str:
    asked = os.environ.get("MCMC_ENGINE_COMPILER") or "tuned"
    if asked not in ("tuned", "plain"):
        raise InputError(f'MCMC_ENGINE_COMPILER: there is no mode "{asked}". Set it to plain, or unset it.')
    if asked == "tuned" and not _IS_KNOWN_NUMBA:
        warnings.warn(
            f"This mcmc-engine does not know Numba {numba.__version__}, so it compiles slower code, anew in "
            f"each run. Upgrade mcmc-engine, or install Numba {NEWEST_NUMBA[0]}.{NEWEST_NUMBA[1]}.",
            stacklevel=1,
        )
        return "plain"
    return asked


MODE = _choose_mode()


def _njit(function: Function, **tuned: Any) -> Any:
    """The options apply in the tuned mode alone. The plain one is Numba's own, and checks bounds."""
    if MODE == "plain":
        return numba.njit(nogil=True, error_model="numpy", boundscheck=True)(function)
    from mcmc_engine.kernels.compiler.lowering import KernelCompiler

    options = {"pipeline_class": KernelCompiler, "_nrt": True, "no_cfunc_wrapper": True} | tuned
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


def _cached(dispatcher: Any) -> Any:
    if _IS_KNOWN_NUMBA and is_kernel(dispatcher):
        from mcmc_engine.kernels.compiler.cache import KernelCache

        function = dispatcher.py_func
        # Many closures can share one name, and a notebook's function has no module to be loaded into.
        if function.__closure__ is None and os.path.isfile(function.__code__.co_filename):
            dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL. Sums may be reordered for SIMD; NaN and inf keep working."""
    return _cached(_njit(function, fastmath=_REORDERING))


def bound_kernel(function: Function) -> Function:
    """One that is called through a handle. Its entry from Python is compiled only if Python calls it."""
    if MODE == "plain":
        return kernel(function)
    from mcmc_engine.kernels.compiler.linking import with_late_entry

    return with_late_entry(_cached(_njit(function, fastmath=_REORDERING, no_cpython_wrapper=True)), kernel)


def _linked(function: Function, **options: Any) -> Any:
    """It stays as LLVM code until the outermost of its callers is compiled."""
    if MODE == "plain":
        return _njit(function)
    from mcmc_engine.kernels.compiler.linking import LinkingCompiler, ignoring_literals, with_late_entry

    linked = _njit(function, no_cpython_wrapper=True, pipeline_class=LinkingCompiler, **options)
    return with_late_entry(ignoring_literals(linked), lambda twin: _cached(_njit(twin, **options)))


def inner_kernel(function: Function) -> Function:
    """One that other kernels call."""
    return _linked(function, fastmath=_REORDERING)


def scalar_kernel(function: Function) -> Function:
    """A small kernel that is always inlined, and whose arithmetic keeps its written order."""
    return _linked(function, fastmath={"contract"}, forceinline=True)


def view_kernel(function: Function) -> Function:
    """One that returns a slice. It is pasted into its callers, which then need count no references."""
    return _cached(_njit(function, inline="always"))


def is_kernel(function: Any) -> bool:
    return bool(numba.extending.is_jitted(function))

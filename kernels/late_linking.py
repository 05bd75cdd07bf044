"""Kernels that few runs reach, and that are compiled only when one does."""

import ctypes
import traceback
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from mcmc_engine.kernels.compiler.handles import POSTPONED, Bound, Handle, log_density
from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel

Result = TypeVar("Result")

# A handle's entry returns a status, which is 0 for success. This one reads none of its arguments.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int)
_FAILED = -1.0


class _InterruptedError(KeyboardInterrupt, Exception):
    """Ctrl-C, in a form that a kernel may raise."""


class _Callback(Handle):
    """A handle whose entry is a Python function."""

    def calling(self, function: Callable[[], int]) -> Handle:
        self._entry = _ENTRY(function)
        self._record[0] = ctypes.cast(self._entry, ctypes.c_void_p).value or 0
        return self


class LateLink(NamedTuple):
    linker: int  # a handle
    is_due: Vector  # one number: 1, 0 or _FAILED


def already_linked() -> LateLink:
    return LateLink(0, np.zeros(1))


def bind_late(build: Callable[[], Result]) -> tuple[Result, LateLink]:
    """Return build(), whose handles point to nothing until a kernel calls `link_if_due`."""
    waiting: list[Bound] = []
    token = POSTPONED.set(waiting)
    try:
        built = build()
    finally:
        POSTPONED.reset(token)
    is_due = np.ones(1)

    def link() -> int:
        """No exception can pass through compiled code, so `link_if_due` raises it anew."""
        try:
            for bound in waiting:
                bound.link()
            is_due[0] = 0.0
        except KeyboardInterrupt:
            pass
        except Exception:
            traceback.print_exc()
            is_due[0] = _FAILED
        return 0

    return built, LateLink(_Callback().calling(link), is_due)


@inner_kernel
def link_if_due(link: LateLink) -> None:
    if link.is_due[0]:
        log_density(link.linker, link.is_due, link.is_due)
    if link.is_due[0] == _FAILED:
        raise RuntimeError("a kernel could not be compiled, for the reason above")
    if link.is_due[0]:
        raise _InterruptedError

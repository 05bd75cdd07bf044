"""Kernels that few runs reach, and that are compiled only when one does."""

import _thread
import ctypes
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from mcmc_engine.kernels.compiler.handles import POSTPONED, Bound, Handle, log_density
from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel

Result = TypeVar("Result")

# A handle's entry returns a status, which is 0 for success. This one reads none of its arguments.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int)


class LateLink(NamedTuple):
    linker: int  # a handle, which calls back into Python
    is_due: Vector  # one number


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
        try:
            for bound in waiting:
                bound.link()
            is_due[0] = 0.0
        except KeyboardInterrupt:
            _thread.interrupt_main()  # no exception can pass through compiled code
        return 0

    entry, linker = _ENTRY(link), Handle()
    linker.point_to(ctypes.cast(entry, ctypes.c_void_p).value or 0, entry, None)
    return built, LateLink(linker, is_due)


@inner_kernel
def link_if_due(link: LateLink) -> None:
    if link.is_due[0]:
        log_density(link.linker, link.is_due, link.is_due)

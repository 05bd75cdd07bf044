"""CPython's own locks and thread-local storage, for kernels. They need no GIL, and are on every platform.

A lock is an address. Any thread may release it, and the thread that acquires it next sees all that the
first had written.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types

from mcmc_engine.kernels.compiler.jit import Integers, inner_kernel

_TRIES_BEFORE_SLEEP = 2000  # some tens of microseconds, about what it costs to be woken

_acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
release = types.ExternalFunction("PyThread_release_lock", types.void(types.intp))
read_local = types.ExternalFunction("PyThread_tss_get", types.intp(types.intp))


def _call(name: str, *arguments: int) -> Any:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, *[ctypes.c_void_p] * len(arguments))
    return prototype((name, ctypes.pythonapi))(*arguments)


def held_locks(count: int) -> Integers:
    locks = [_call("PyThread_allocate_lock") for _ in range(count)]
    if not all(locks):
        raise MemoryError
    for lock in locks:
        _call("PyThread_acquire_lock", lock, 0)
    return np.array(locks, np.int64)


def free_locks(locks: Integers) -> None:
    for lock in locks.tolist():
        _call("PyThread_free_lock", lock)


def new_local() -> int:
    """The key of a number that each thread has for itself, and that starts as 0."""
    key = _call("PyThread_tss_alloc")
    _call("PyThread_tss_create", key)
    return int(key)


def write_local(key: int, number: int) -> None:
    _call("PyThread_tss_set", key, number)


@inner_kernel
def try_to_acquire(lock: int) -> bool:
    return bool(_acquire(lock, 0))


@inner_kernel
def acquire(lock: int) -> None:
    for _ in range(_TRIES_BEFORE_SLEEP):
        if _acquire(lock, 0):
            return
    _acquire(lock, 1)

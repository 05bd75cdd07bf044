"""A tuple of arrays and numbers, laid out in memory as compiled code holds it.

A kernel could do this, but it would be compiled anew for each type of tuple, which costs a first run
seconds. The layout is C's, and an array is Numba's `arystruct_t` (numba/_arraystruct.h).
"""

import ctypes
import functools
from typing import Any

import numpy as np

ARRAY_WORDS = 5  # before an array's shape and strides


def pack(value: tuple[Any, ...]) -> ctypes.Structure:
    """The arrays are borrowed: they have no reference counts, and the caller must keep them alive."""
    members = [_member(each) for each in value]
    return structure(tuple(map(type, members)))(*members)


@functools.cache
def structure(kinds: tuple[Any, ...]) -> Any:
    fields = [(f"member_{i}", kind) for i, kind in enumerate(kinds)]
    return type("Packed", (ctypes.Structure,), {"_fields_": fields})


def _member(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        counter, parent = 0, 0
        words = (counter, parent, value.size, value.itemsize, _address(value), *value.shape, *value.strides)
        return (ctypes.c_int64 * len(words))(*words)
    if isinstance(value, tuple):
        return pack(value)
    if isinstance(value, np.void):
        return ctypes.c_void_p(_address(np.asarray(value)))
    if value is None:
        return ctypes.c_void_p()
    number = np.asarray(value)
    return np.ctypeslib.as_ctypes_type(number.dtype)(number.item())


def _address(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])

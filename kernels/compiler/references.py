"""A kernel's data, held by its address.

Numba copies a tuple into every call and variable, one number at a time, and a model's data has hundreds.
A `Reference` stands for a named tuple that `packing.py` has laid out, and its fields are read when they are
used. That makes the code far shorter, and so quicker to compile. It has fields, but cannot be indexed.
"""

import ctypes
import functools
import hashlib
from typing import Any

import numpy as np
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
from numba.np.numpy_support import as_dtype

from mcmc_engine.kernels.compiler.packing import ARRAY_WORDS, structure


class Reference(types.Type):
    def __init__(self, referent: Any) -> None:
        self.referent = referent
        # Names go into every symbol, so this one is short.
        digest = hashlib.sha256(repr(describe(referent)).encode()).hexdigest()[:12]
        super().__init__(f"{referent.instance_class.__name__}_{digest}")

    @property
    def key(self) -> Any:
        return self.referent

    @property
    def size(self) -> int:
        """In bytes."""
        return ctypes.sizeof(_laid_out(self.referent))


register_model(Reference)(models.OpaqueModel)


def describe(kind: Any) -> Any:
    """A type's name, plus what the name leaves out: where a named tuple lives and its fields."""
    if isinstance(kind, types.CPointer):
        return ["pointer", describe(kind.dtype)]
    if isinstance(kind, types.BaseTuple):
        origin = getattr(kind, "instance_class", tuple)
        return [origin.__module__, origin.__qualname__, getattr(kind, "fields", ()), *map(describe, kind)]
    return str(kind)


@functools.cache
def by_reference(kind: Any) -> Any:
    """The type by which a kernel sees packed data: each named tuple that holds an array is a Reference."""
    if not isinstance(kind, types.BaseTuple) or not _holds_array(kind):
        return kind
    if isinstance(kind, types.BaseNamedTuple):
        return Reference(kind)
    return types.BaseTuple.from_types([by_reference(member) for member in kind])


def _holds_array(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_holds_array, kind))
    return isinstance(kind, types.Array)


@functools.cache
def _laid_out(kind: Any) -> Any:
    """The C type that `pack` gives a value of this type."""
    if isinstance(kind, types.Array):
        return ctypes.c_int64 * (ARRAY_WORDS + 2 * kind.ndim)
    if isinstance(kind, types.BaseTuple):
        return structure(tuple(map(_laid_out, kind)))
    if isinstance(kind, types.Record | types.NoneType):
        return ctypes.c_void_p
    return np.ctypeslib.as_ctypes_type(as_dtype(kind))


def _read_member(context: Any, builder: Any, kind: Any, address: Any, index: int) -> Any:
    member, offset = kind[index], getattr(_laid_out(kind), f"member_{index}").offset
    place = builder.gep(address, [context.get_constant(types.intp, offset)], inbounds=True)
    seen = by_reference(member)
    if isinstance(seen, Reference):
        return place
    if seen != member:
        read = [_read_member(context, builder, member, place, k) for k in range(len(member))]
        return context.make_tuple(builder, seen, read)
    return builder.load(builder.bitcast(place, context.get_value_type(member).as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        kind = reference.referent
        return by_reference(kind[kind.fields.index(name)]) if name in kind.fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    # Packed arrays have no reference counts to raise.
    return _read_member(context, builder, reference.referent, address, reference.referent.fields.index(name))

"""Short LLVM code for the usual ways of indexing a contiguous array.

Numba's general code for a slice has some 150 instructions and a dozen branches, nearly all of which LLVM then
removes. Most of a kernel is indexing, so writing little in the first place saves much of its compile time.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

_ITEMS, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6  # places in an array's structure
_WORD = ir.IntType(64)


def is_plain(kind: Any) -> bool:
    """Whether it is an array of numbers that the functions here can index."""
    if not (isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned and kind.ndim):
        return False
    return isinstance(kind.dtype, types.Integer | types.Float)


def are_integers(kind: Any) -> bool:
    members = kind if isinstance(kind, types.BaseTuple) else [kind]
    return len(members) > 0 and all(isinstance(member, types.Integer) for member in members)


def indices_in(context: Any, builder: Any, kind: Any, value: Any) -> list[tuple[Any, bool]]:
    """Each of a tuple's integers, or the one integer, as a word and with whether it is signed."""
    given = [(value, kind)]
    if isinstance(kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, value), kind))
    return [(context.cast(builder, index, each, types.int64), each.signed) for index, each in given]


def counted_from_start(builder: Any, array: Any, indices: Sequence[tuple[Any, bool]]) -> list[Any]:
    """A negative index counts from the end."""
    return [
        _wrapped(builder, index, builder.extract_value(array, [_SHAPE, axis])) if is_signed else index
        for axis, (index, is_signed) in enumerate(indices)
    ]


def address_of(builder: Any, array: Any, dimensions: int, indices: Sequence[Any]) -> Any:
    """That of an element. Missing last indices are 0."""
    offset = indices[0]
    for axis in range(1, dimensions):
        offset = builder.mul(offset, builder.extract_value(array, [_SHAPE, axis]))
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(builder.extract_value(array, _DATA), [offset])


def subarray(builder: Any, array: Any, dimensions: int, indices: Sequence[Any], view_type: Any) -> Any:
    """array[indices], with fewer indices than dimensions."""
    view = view_type(ir.Undefined)
    for place in range(_DATA):
        view = builder.insert_value(view, builder.extract_value(array, place), place)
    view = builder.insert_value(view, address_of(builder, array, dimensions, indices), _DATA)
    items = _WORD(1)
    for axis in range(len(indices), dimensions):
        length, stride = (builder.extract_value(array, [place, axis]) for place in (_SHAPE, _STRIDES))
        view = builder.insert_value(view, length, [_SHAPE, axis - len(indices)])
        view = builder.insert_value(view, stride, [_STRIDES, axis - len(indices)])
        items = builder.mul(items, length)
    return builder.insert_value(view, items, _ITEMS)


def sliced(builder: Any, array: Any, dimensions: int, bounds: Any) -> Any:
    """array[start:stop]."""
    whole = builder.extract_value(array, [_SHAPE, 0])
    start, stop = (_within(builder, builder.extract_value(bounds, end), whole) for end in range(2))
    items = length = at_least_zero(builder, builder.sub(stop, start))
    for axis in range(1, dimensions):
        items = builder.mul(items, builder.extract_value(array, [_SHAPE, axis]))
    view = builder.insert_value(array, address_of(builder, array, dimensions, [start]), _DATA)
    return builder.insert_value(builder.insert_value(view, length, [_SHAPE, 0]), items, _ITEMS)


def at_least_zero(builder: Any, number: Any) -> Any:
    return builder.select(builder.icmp_signed(">", number, _WORD(0)), number, _WORD(0))


def _wrapped(builder: Any, index: Any, length: Any) -> Any:
    return builder.select(builder.icmp_signed("<", index, _WORD(0)), builder.add(index, length), index)


def _within(builder: Any, bound: Any, length: Any) -> Any:
    bound = at_least_zero(builder, _wrapped(builder, bound, length))
    return builder.select(builder.icmp_signed("<", bound, length), bound, length)

"""A chain's state as bytes: a CRC, the counters, the random stream, and then named arrays."""

import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Generator

# Warm-up iterations, draws, and PCG64's state, increment, has_uint32 and uinteger.
_HEADER = struct.Struct("<qq16s16sII")
_CRC = struct.Struct("<I")

Manifest = list[list[Any]]  # the name, dtype and shape of each array
Arrays = Mapping[str, NDArray[Any]]

CHECKSUMS = "checksums"  # of each variable's draws so far. It is the last array, and the writer fills it


class Checkpoint(NamedTuple):
    warmed: int
    drawn: int
    content: bytes


def manifest_of(arrays: Arrays) -> Manifest:
    return [[name, array.dtype.str, list(array.shape)] for name, array in arrays.items()]


def pack_checkpoint(warmed: int, drawn: int, rng: Generator, arrays: Arrays) -> Checkpoint:
    """It is not whole until `seal` has added the checksums."""
    stream: Any = rng.bit_generator.state
    words = (stream["state"][key].to_bytes(16, "little") for key in ("state", "inc"))
    header = _HEADER.pack(warmed, drawn, *words, stream["has_uint32"], stream["uinteger"])
    return Checkpoint(warmed, drawn, b"".join([header, *(array.tobytes() for array in arrays.values())]))


def seal(checkpoint: Checkpoint, checksums: NDArray[np.uint32]) -> Checkpoint:
    body = checkpoint.content + checksums.tobytes()
    return checkpoint._replace(content=_CRC.pack(zlib.crc32(body)) + body)


def parse_checkpoint(content: bytes) -> Checkpoint | None:
    """None for a slot that is torn."""
    body = content[_CRC.size :]
    if len(body) < _HEADER.size or _CRC.unpack_from(content)[0] != zlib.crc32(body):
        return None
    warmed, drawn = _HEADER.unpack_from(body)[:2]
    return Checkpoint(warmed, drawn, content)


def state_arrays(checkpoint: Checkpoint, manifest: Manifest) -> dict[str, Any]:
    arrays, at = {}, _CRC.size + _HEADER.size
    for name, dtype, shape in manifest:
        arrays[name] = np.frombuffer(checkpoint.content, dtype, math.prod(shape), at).reshape(shape)
        at += arrays[name].nbytes
    return arrays


def restore_stream(checkpoint: Checkpoint, rng: Generator) -> None:
    state, increment, has_uint32, uinteger = _HEADER.unpack_from(checkpoint.content, _CRC.size)[2:]
    rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": int.from_bytes(state, "little"), "inc": int.from_bytes(increment, "little")},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }

"""A chain's state as bytes: a CRC, the counters, the random stream, then each state array."""

import struct
import zlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from mcmc_engine.samplers.sweep import Chain

# Warm-up iterations, draws, and PCG64's state, increment, has_uint32 and uinteger.
_HEADER = struct.Struct("<qq16s16sII")
_CRC = struct.Struct("<I")

Manifest = list[list[Any]]  # the name, dtype and shape of each state array


class Checkpoint(NamedTuple):
    warmed: int
    drawn: int
    content: bytes


def manifest_of(chain: "Chain") -> Manifest:
    return [[name, array.dtype.str, list(array.shape)] for name, array in chain.state.items()]


def take_checkpoint(chain: "Chain") -> Checkpoint:
    stream: Any = chain.rng.bit_generator.state
    words = (stream["state"][key].to_bytes(16, "little") for key in ("state", "inc"))
    header = _HEADER.pack(chain.warmed, chain.drawn, *words, stream["has_uint32"], stream["uinteger"])
    body = b"".join([header, *(array.tobytes() for array in chain.state.values())])
    return Checkpoint(chain.warmed, chain.drawn, _CRC.pack(zlib.crc32(body)) + body)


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
        arrays[name] = np.frombuffer(checkpoint.content, dtype, int(np.prod(shape)), at).reshape(shape)
        at += arrays[name].nbytes
    return arrays


def restore_checkpoint(chain: "Chain", checkpoint: Checkpoint) -> None:
    chain.warmed, chain.drawn, state, increment, has_uint32, uinteger = _HEADER.unpack_from(
        checkpoint.content, _CRC.size
    )
    chain.rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": int.from_bytes(state, "little"), "inc": int.from_bytes(increment, "little")},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
    for array, saved in zip(chain.state.values(), state_arrays(checkpoint, manifest_of(chain)).values()):
        array[...] = saved

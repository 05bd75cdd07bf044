"""The compile cache: one checksummed file for each compiled signature.

Numba's own cache misses a change to a callee in another file, and its shared index can pair a
signature with the wrong code when two processes compile at once. Here the file's name is a hash of
all that the code depends on, and a file that cannot be read or written only costs a compilation.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize, sigutils, types
from numba.core.runtime import rtsys

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)
_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("MCMC_ENGINE_CACHE") or platformdirs.user_cache_dir("mcmc-engine"))


@functools.cache
def _read_module(name: str) -> tuple[bytes, frozenset[str]]:
    """A module's source, and the modules of its package or of ours that it imports."""
    module = sys.modules[name]
    source = Path(module.__file__ or "").read_bytes()
    named = set()
    for origin, members, plain in _IMPORT.findall(source):
        base = importlib.util.resolve_name((origin or plain).decode(), module.__package__)
        named |= {base, *(f"{base}.{member}" for member in re.findall(r"\w+", members.decode()))}
    return source, frozenset(other for other in named if _can_hold_callees(other, name))


def _can_hold_callees(name: str, importer: str) -> bool:
    path = getattr(sys.modules.get(name), "__file__", None)
    if name == "mcmc_engine" or not path:
        return False
    beside = Path(path).parent == Path(sys.modules[importer].__file__ or "").parent
    return beside or name.partition(".")[0] in ("mcmc_engine", importer.partition(".")[0])


def _source_hash(module: str) -> str:
    reached, waiting = set(), {module}
    while waiting:
        name = waiting.pop()
        reached.add(name)
        waiting |= _read_module(name)[1] - reached
    return hashlib.sha256(b"".join(_read_module(name)[0] for name in sorted(reached))).hexdigest()


def _describe(numba_type: Any) -> Any:
    """A type's name, plus what the name leaves out: where a named tuple lives and its fields."""
    if isinstance(numba_type, types.CPointer):
        return ["pointer", _describe(numba_type.dtype)]
    if isinstance(numba_type, types.BaseTuple):
        origin = getattr(numba_type, "instance_class", tuple)
        fields = getattr(numba_type, "fields", ())
        return [origin.__module__, origin.__qualname__, fields, *map(_describe, numba_type)]
    return str(numba_type)


class KernelCache(caching.NullCache):
    """Stands in for a dispatcher's cache. Raises OSError or KeyError for a function with no file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._version = (_source_hash(function.__module__), function.__code__.co_firstlineno)

    def _path(self, signature: Any, context: Any) -> Path:
        arguments, returned = sigutils.normalize_signature(signature)
        toolchain = (sys.version, numba.__version__, np.__version__, context.codegen().magic_tuple())
        key = (self._version, toolchain, numba.config.BOUNDSCHECK, returned, *map(_describe, arguments))
        return cache_folder() / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Loading needs the runtime alone; Numba's full refresh would import SciPy.
        rtsys.initialize(context)
        try:
            stored = self._path(signature, context).read_bytes()
            payload = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() != stored[:_CHECKSUM_BYTES]:
                return None
            result = compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        except (OSError, ImportError, AttributeError):
            return None
        same_types = tuple(result.signature.args) == tuple(sigutils.normalize_signature(signature)[0])
        return result if same_types else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals or result.lifted:
            return
        payload = serialize.dumps(result._reduce())
        path = self._path(signature, result.target_context)
        partial = path.with_name(f"partial-{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()

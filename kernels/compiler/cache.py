"""The compile cache: one checksummed file for each compiled signature.

Numba's own cache misses a change to a callee in another file, and its shared index can pair a
signature with the wrong code when two processes compile at once. Here the file's name is a hash of
all that the code depends on, and a file that cannot be read or written only costs a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize, sigutils
from numba.core.runtime import rtsys

from mcmc_engine.kernels.compiler.fingerprint import UnknownDependencyError, fingerprint
from mcmc_engine.kernels.compiler.libraries import KernelLibrary, creating_libraries
from mcmc_engine.kernels.compiler.references import describe

_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("MCMC_ENGINE_CACHE") or platformdirs.user_cache_dir("mcmc-engine"))


class KernelCache(caching.NullCache):
    """Stands in for a dispatcher's cache."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def _path(self, signature: Any, context: Any) -> Path:
        arguments, returned = sigutils.normalize_signature(signature)
        toolchain = (sys.version, numba.__version__, np.__version__, context.codegen().magic_tuple())
        code, function = fingerprint(self._dispatcher), self._dispatcher.py_func
        key = (code, toolchain, numba.config.BOUNDSCHECK, returned, *map(describe, arguments))
        name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__name__}")
        return cache_folder() / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"

    def holds(self, signature: Any) -> bool:
        try:
            return self._path(signature, self._dispatcher.targetctx).is_file()
        except (OSError, UnknownDependencyError):
            return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Loading needs the runtime alone; Numba's full refresh would import SciPy.
        rtsys.initialize(context)
        try:
            stored = self._path(signature, context).read_bytes()
            payload = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() != stored[:_CHECKSUM_BYTES]:
                return None
            # A caller may be being compiled, whose callees would otherwise get no machine code.
            with creating_libraries(context.codegen(), KernelLibrary):
                result = compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        except (OSError, ImportError, AttributeError, UnknownDependencyError):
            return None
        same_types = tuple(result.signature.args) == tuple(sigutils.normalize_signature(signature)[0])
        return result if same_types else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals or result.lifted:
            return
        try:
            path = self._path(signature, result.target_context)
        except UnknownDependencyError:
            return
        payload = serialize.dumps(result._reduce())
        partial = path.with_name(f"partial-{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()

"""Numba's holders of LLVM code, made to optimise it less often.

Numba optimises and assembles a function again in each of its callers, and in theirs, so a deep tree of
calls compiles many times over. Here a callee stays as LLVM code until the outermost caller links it.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

from numba.core import codegen


class KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would build a pipeline of passes for each function that is only declared, too."""
        if "llvm_module" in inspect.signature(self._codegen._function_pass_manager).parameters:
            super()._optimize_functions(module)  # an older Numba builds one for the whole module
            return
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _WithoutEnvironment:
    """Stands for the code generator, which has no machine code to attach Python objects to."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class LinkedLibrary(KernelLibrary):
    """It never becomes machine code of its own."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextmanager
def creating_libraries(generator: Any, kind: Any) -> Iterator[None]:
    """Meanwhile Numba uses this kind for what it compiles or loads by itself, such as its random numbers."""
    previous, generator.create_library = generator.create_library, partial(kind, generator)
    try:
        yield
    finally:
        generator.create_library = previous

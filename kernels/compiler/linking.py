"""Kernels that have no entry from Python, which saves most of their compile time.

Numba optimises and assembles a function again in each of its callers, and in theirs, so a deep tree of
calls compiles many times over. An inner kernel stays as LLVM code until the outermost caller links it.
"""

from collections.abc import Callable
from typing import Any

from numba.core import registry, types

from mcmc_engine.kernels.compiler.lowering import KernelCompiler, KernelLibrary


class _WithoutEnvironment:
    """Stands for the code generator, which has no machine code to attach Python objects to."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkedLibrary(KernelLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LinkingCompiler(KernelCompiler):
    library_class = _LinkedLibrary


def ignoring_literals(dispatcher: Any) -> Any:
    """Numba would compile another copy for each literal argument, such as a counter that starts at 0."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(types.unliteral, kinds)), named)
    return dispatcher


class _LateEntryDispatcher(registry.CPUDispatcher):
    """Numba's own would jump to the missing entry, and crash the process."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if "_twin" not in vars(self):
            self._twin = self._make_twin(self.py_func)
        return self._twin(*arguments, **keywords)


def with_late_entry(dispatcher: Any, make_twin: Callable[[Any], Any]) -> Any:
    """A call from Python goes to a twin that has an entry, and that is compiled only then."""
    if isinstance(dispatcher, registry.CPUDispatcher):  # under NUMBA_DISABLE_JIT it is the function itself
        dispatcher.__class__ = _LateEntryDispatcher
        dispatcher._make_twin = make_twin
    return dispatcher

"""Kernels that have no entry from Python, which saves most of their compile time."""

from collections.abc import Callable
from typing import Any

from numba.core import registry, types

from mcmc_engine.kernels.compiler.libraries import LinkedLibrary
from mcmc_engine.kernels.compiler.lowering import KernelCompiler


class LinkingCompiler(KernelCompiler):
    library_class = LinkedLibrary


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

"""The decorator of the kernels that only other kernels call.

Numba optimises and assembles a function again in each of its callers, and in theirs, so a deep tree of
calls compiles many times over. An inner kernel stays as LLVM code until the outermost caller links it.
"""

from typing import Any

import numba
from numba.core import codegen, types

from mcmc_engine.kernels.jit import Function
from mcmc_engine.kernels.lowering import KernelCompiler


class _WithoutEnvironment:
    """Stands for the code generator, which has no machine code to attach Python objects to."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkedLibrary(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkingCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def inner_kernel(function: Function) -> Function:
    """Like `kernel`, but it has no entry from Python."""
    dispatcher: Any = numba.njit(
        error_model="numpy",
        fastmath={"contract", "reassoc", "nsz"},
        no_cfunc_wrapper=True,
        no_cpython_wrapper=True,
        pipeline_class=_LinkingCompiler,
    )(function)
    # Numba would compile another copy for each literal argument, such as a counter that starts at 0.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(types.unliteral, kinds)), named)
    return dispatcher

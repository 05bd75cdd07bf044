"""A Numba pipeline with three changes to how a kernel becomes LLVM code.

Reference counts. Numba counts a reference to each array of a tuple whenever the tuple is passed on,
which can cost more than a small likelihood. A function that creates no array, receives none from a
call and returns none only borrows from its caller, so its counts cancel and are left out.

Order of arithmetic. LLVM compiles a loop that stores to an array twice, as SIMD and as scalar code,
and chooses at run time by how near in memory the arrays lie. Reordered sums would round differently
in the two, and one seed would not give one result. So such a loop keeps its written order.

References. LLVM is told that what a `Reference` points to never changes, so it reads a field once for a loop.
"""

from types import CodeType
from typing import Any

from llvmlite import ir
from numba.core import analysis, compiler, compiler_machinery, typed_passes, types, untyped_passes
from numba.core.ir import SetItem, StaticSetItem

from mcmc_engine.kernels.compiler.brevity import BriefLower, UncountedLower
from mcmc_engine.kernels.compiler.collector import without_collecting
from mcmc_engine.kernels.compiler.libraries import KernelLibrary, LinkedLibrary, creating_libraries
from mcmc_engine.kernels.compiler.operators import remembering_operators
from mcmc_engine.kernels.compiler.references import Reference

_COUNTING = ("NRT_incref", "NRT_decref")
# Types that cannot be made to hold on to anything new.
_INERT = (
    types.Array,
    types.BaseTuple,
    types.NumPyRandomGeneratorType,
    types.BoundFunction,
    types.SimpleIteratorType,
    types.Pair,
)


def _holds_pointer(kind: Any) -> bool:
    members = getattr(kind, "elements", None)
    return isinstance(kind, ir.PointerType) if members is None else any(map(_holds_pointer, members))


def _creates_nothing(call: Any) -> bool:
    """Whether a call is known neither to allocate nor to hand back something that could own memory."""
    name = call.callee.name
    if name.startswith("NRT_"):
        return name in _COUNTING
    if name.startswith("llvm."):
        return True
    if _holds_pointer(call.type):
        return False
    # A compiled function, called by its mangled name or by its address, fills a slot with its result.
    slot = getattr(call.args[0], "allocated_type", None) if call.args else None
    if slot is None:
        return not name.startswith("_Z")
    return not (isinstance(slot, ir.Aggregate) and _holds_pointer(slot))


def _blocks_in_storing_loops(blocks: dict[int, Any]) -> list[Any]:
    """Those whose innermost loop stores to an array."""
    storing: dict[int, bool] = {}
    loops = analysis.compute_cfg_from_blocks(blocks).loops().values()
    for loop in sorted(loops, key=lambda loop: -len(loop.body)):
        steps = (step for label in loop.body for step in blocks[label].body)
        storing |= dict.fromkeys(loop.body, any(isinstance(step, SetItem | StaticSetItem) for step in steps))
    return [blocks[label] for label, stores in storing.items() if stores]


class _CountsNeededError(Exception):
    """The function does more than borrow."""


class _CountedLower(BriefLower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self._ordered = {id(block) for block in _blocks_in_storing_loops(self.blocks)}

    def lower_block(self, block: Any) -> None:
        first, existing = self.builder.block, len(self.function.blocks)
        super().lower_block(block)
        if id(block) in self._ordered:
            for lowered in (first, *self.function.blocks[existing:]):
                for step in lowered.instructions:
                    # Numba later adds its fast-math flags only where there are none.
                    if step.opname in ("fadd", "fsub", "fmul", "fdiv") and not step.flags:
                        step.flags.append("contract")

    def post_lower(self) -> None:
        super().post_lower()
        self._mark_references()

    def _mark_references(self) -> None:
        arguments = iter(self.call_conv.get_arguments(self.function))
        for kind in self.fndesc.argtypes:
            parts = [next(arguments) for _ in self.context.get_arg_packer([kind]).argument_types]
            if isinstance(kind, Reference):
                parts[0].add_attribute("noalias")
                parts[0].attributes.dereferenceable, parts[0].attributes.align = kind.size, 8


class _BorrowingLower(_CountedLower, UncountedLower):
    def post_lower(self) -> None:
        super().post_lower()
        try:
            only_borrows = self._only_borrows()
        except Exception:
            only_borrows = False  # code that is not understood keeps its counts, which is always right
        if not only_borrows:
            raise _CountsNeededError
        for block in self.function.blocks:
            block.instructions[:] = [step for step in block.instructions if not _is_counting(step)]

    def _only_borrows(self) -> bool:
        models, blocks = self.context.data_model_manager, self.function.blocks
        counted = [kind for kind in self.fndesc.typemap.values() if models[kind].contains_nrt_meminfo()]
        calls = [step for block in blocks for step in block.instructions if isinstance(step, ir.CallInstr)]
        return (
            not models[self.fndesc.restype].contains_nrt_meminfo()
            and all(isinstance(kind, _INERT) for kind in counted)
            and all(map(_creates_nothing, calls))
        )


def _is_counting(step: Any) -> bool:
    return isinstance(step, ir.CallInstr) and step.callee.name in _COUNTING


class _CountedLowering(typed_passes.NativeLowering):
    lowering_class = _CountedLower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _KernelLowering(typed_passes.NativeLowering):
    """Nearly all kernels only borrow, so that is tried first."""

    _name = "mcmc_engine_lowering"
    lowering_class = _BorrowingLower

    def run_pass(self, state: Any) -> Any:
        try:
            return super().run_pass(state)
        except _CountsNeededError:
            return _CountedLowering().run_pass(state)


def _idle_passes(function: Any) -> tuple[Any, ...]:
    """Our kernels have no array expressions worth fusing, and few have functions inside to inline."""
    if any(isinstance(constant, CodeType) for constant in function.__code__.co_consts):
        return ()
    return typed_passes.NopythonRewrites, untyped_passes.InlineClosureLikes


class KernelCompiler(compiler.CompilerBase):
    library_class = KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library_class(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        # A user's kernel may call the user's own compiled functions, which Python may call too.
        is_built_in = function.__module__.startswith("mcmc_engine.")
        for_callees = LinkedLibrary if is_built_in else KernelLibrary
        self._idle_passes = _idle_passes(function) if is_built_in else ()
        with without_collecting(), remembering_operators(), creating_libraries(generator, for_callees):
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_KernelLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in self._idle_passes
        ]
        pipeline.finalize()
        return [pipeline]

"""A Numba pipeline with two changes to how a kernel becomes LLVM code.

Reference counts. Numba counts a reference to each array of a tuple whenever the tuple is passed on,
which can cost more than a small likelihood. A function that creates no array, receives none from a
call and returns none only borrows from its caller, so its counts cancel and are all dropped.

Order of arithmetic. LLVM compiles a loop that stores to an array twice, as SIMD and as scalar code,
and chooses at run time by how near in memory the arrays lie. Reordered sums would round differently
in the two, and one seed would not give one result. So such a loop keeps its written order.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba.core import analysis, codegen, compiler, compiler_machinery, lowering, typed_passes, types
from numba.core.ir import SetItem, StaticSetItem

from mcmc_engine.kernels.compiler.collector import without_collecting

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


class _KernelLower(lowering.Lower):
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
        try:
            dropped = self._counts_that_cancel()
        except Exception:
            return  # code that is not understood keeps its counts, which is slower but always right
        for block in self.function.blocks:
            block.instructions[:] = [step for step in block.instructions if id(step) not in dropped]

    def _counts_that_cancel(self) -> set[int]:
        """The ids of all the function's counting calls, or of none."""
        models, blocks = self.context.data_model_manager, self.function.blocks
        counted = [kind for kind in self.fndesc.typemap.values() if models[kind].contains_nrt_meminfo()]
        calls = [step for block in blocks for step in block.instructions if isinstance(step, ir.CallInstr)]
        only_borrows = (
            not models[self.fndesc.restype].contains_nrt_meminfo()
            and all(isinstance(kind, _INERT) for kind in counted)
            and all(map(_creates_nothing, calls))
        )
        return {id(call) for call in calls if call.callee.name in _COUNTING} if only_borrows else set()


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _KernelLowering(typed_passes.NativeLowering):
    _name = "mcmc_engine_lowering"
    lowering_class = _KernelLower


class KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would build a pipeline of passes for each function that is only declared, too."""
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))


class KernelCompiler(compiler.CompilerBase):
    library_class = KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library_class(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        with without_collecting():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_KernelLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

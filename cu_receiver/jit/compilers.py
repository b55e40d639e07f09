"""numba's compiler, less the work that our kernels do not need.

It has no public way to leave that out, so pyproject.toml puts a ceiling on its version.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass

from cu_receiver.jit.calls import SubroutineLowering, lowering_of_call
from cu_receiver.jit.lowering import LeanLowering
from cu_receiver.jit.overloads import RememberedOverloads

# numba's other passes serve what lean code must do without: reference counts, inner functions,
# `with`, `literal_unroll`, `inline="always"`, branches on `ndim`, and variables in a `raise`.
_PASSES_BEFORE_LOWERING = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
)


class _LeanLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimised once. numba's two earlier rounds prune reference counts, of which it has none."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        # Most loops run over a few vectors, so unrolling costs more to set up than it saves.
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """numba would keep this copy for ever, and it is as large as the module."""
        module, self._shared_module = super()._get_module_for_linking(), None
        return module


class _InlinedLibrary(_LeanLibrary):
    """Only ever linked into a kernel, which optimises it and makes its machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Bitcode takes a tenth of the memory that a module does."""
        self._finalized = True
        self._bitcode = super()._get_module_for_linking().as_bitcode()
        self._final_module.close()

    def _get_module_for_linking(self) -> Any:
        return llvm.parse_bitcode(self._bitcode)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LowerKernel(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "lower_lean_kernel", LeanLowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _LowerSubroutine(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "lower_subroutine", SubroutineLowering


class LeanCompiler(compiler.CompilerBase):  # type: ignore[misc]
    _library, _lowering = _LeanLibrary, _LowerKernel

    def define_pipelines(self) -> list[Any]:
        passes = PassManager("lean")
        for each in (*_PASSES_BEFORE_LOWERING, self._lowering, typed_passes.NoPythonBackend):
            passes.add_pass(each, each.name())
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        self.state.typingctx = RememberedOverloads(self.state.typingctx)
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class SubroutineCompiler(LeanCompiler):
    _library, _lowering = _InlinedLibrary, _LowerSubroutine

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find the code by its entry point. Any builtin method that is its alone will do.
        entry_point = result.library.__sizeof__
        call = lowering_of_call(result.fndesc, result.library)
        self.state.targetctx._defns[entry_point].append(call, result.fndesc.argtypes)
        return result._replace(entry_point=entry_point)

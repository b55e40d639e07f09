"""numba's compiler, less the work that our kernels do not need.

It has no public way to leave that out, so pyproject.toml puts a ceiling on its version.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler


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


class _InlinedLibrary(_LeanLibrary):
    """Only ever linked into a kernel, which optimises it and makes its machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._final_module = self._get_module_for_linking()  # or both copies would be kept


def _without_records(result: Any) -> Any:
    """numba keeps each function's typed code for inspection, which takes tens of megabytes."""
    return result._replace(type_annotation=None, metadata={})


class LeanCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LeanLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return _without_records(super().compile_extra(function))


class SubroutineCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _InlinedLibrary(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = _without_records(super().compile_extra(function))
        # Callers find the code by its entry point. Any builtin method that is its alone will do.
        result = result._replace(entry_point=result.library.__sizeof__)
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result

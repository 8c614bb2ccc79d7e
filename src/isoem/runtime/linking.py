"""Pipelines for numba that optimise a kernel and its helpers once, together.

numba would optimise each helper and make machine code of it, and do both again in each function above it, though only
the kernel's copy is ever run. This builds on names that numba does not document. Without them, its own way stays.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_NEEDED = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")  # of numba's library of code
_NEEDED_PASSES = ("add_refprune_pass", "add_global_dead_code_eliminate_pass")
_COMPILED = "_ZN"  # how the name of a compiled Python function begins
_WRAPPER = "_ZN7cpython"  # and that of the function which unpacks Python's arguments for a kernel
_IF_USED = "linkonce_odr"  # the linkage of a function that may be defined twice, and dropped if nothing calls it
_LEVEL = 2  # of optimisation; 3 makes no kernel faster


class _Unit(_Library):
    """The code of a kernel or a helper, with that of all its own helpers."""

    def _optimize_functions(self, module: Any) -> None:
        """Nothing is done function by function, since the passes over the whole module do the same."""
        module.data_layout = self._final_module.data_layout

    def _pass_builder(self) -> Any:
        options = llvm.PipelineTuningOptions(speed_level=_LEVEL)
        options.loop_vectorization = True
        options.slp_vectorization = False
        options.loop_unrolling = False  # most of our loops are short
        options.loop_interleaving = False
        return llvm.create_pass_builder(self.codegen._tm, options)


class _Kernel(_Unit):
    """Its helpers are private to it, so they lose the arguments that they do not use."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER):  # it is long, and runs once a call
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.name.startswith(_COMPILED) and function.linkage.name == _IF_USED:
                function.linkage = "internal"
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Helper(_Unit):
    """It waits as it is for the kernels that call it."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = _IF_USED
        self._shared_module = self._final_module.clone()
        passes = llvm.ModulePassManager()
        passes.add_global_dead_code_eliminate_pass()  # which leaves no function to make machine code of
        passes.run(self._final_module, self._pass_builder())


class _KernelCompiler(compiler.Compiler):
    unit: type = _Kernel

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.unit(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _HelperCompiler(_KernelCompiler):
    unit = _Helper


def pipeline(for_helper: bool) -> type:
    """The `pipeline_class` of a kernel, or of a helper that Python cannot call."""
    passes = getattr(getattr(llvm, "newpassmanagers", None), "ModulePassManager", None)
    has_passes = passes is llvm.ModulePassManager and all(hasattr(passes, name) for name in _NEEDED_PASSES)
    if not has_passes or not all(hasattr(_Library, name) for name in _NEEDED):
        return compiler.Compiler
    return _HelperCompiler if for_helper else _KernelCompiler

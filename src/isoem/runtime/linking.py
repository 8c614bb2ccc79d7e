"""Pipelines for numba that optimise a kernel and its helpers once, together.

numba would optimise each helper and make machine code of it, and do both again in each function above it, though only
the kernel's copy is ever run. This builds on names that numba does not document. Without them, its own way stays.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_NEEDED = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")  # of numba's library of code
_MANGLED = "_ZN"  # how the name of a compiled Python function begins
_IF_USED = "linkonce_odr"  # the linkage of a function that may be defined twice, and dropped if nothing calls it


class _KernelLibrary(_Library):
    """The code of a kernel. Its helpers are private to it, so they lose the arguments that they do not use."""

    def _optimize_functions(self, module: Any) -> None:
        """Nothing is done function by function, since the passes over the whole module do the same."""
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == _IF_USED and function.name.startswith(_MANGLED):
                function.linkage = "internal"
        super()._optimize_final_module()


class _HelperLibrary(_KernelLibrary):
    """The code of a helper, which waits as it is for the kernels that call it."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = _IF_USED
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()  # leaves no function to make machine code of
        passes.run(self._final_module, llvm.create_pass_builder(self.codegen._tm, llvm.PipelineTuningOptions()))


def pipeline(for_helper: bool) -> type:
    """The `pipeline_class` of a kernel, or of a helper that Python cannot call."""
    if not all(hasattr(_Library, name) for name in _NEEDED) or not hasattr(llvm, "create_new_module_pass_manager"):
        return compiler.Compiler
    return _HelperCompiler if for_helper else _KernelCompiler


class _KernelCompiler(compiler.Compiler):
    library_class: type = _KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _HelperCompiler(_KernelCompiler):
    library_class = _HelperLibrary

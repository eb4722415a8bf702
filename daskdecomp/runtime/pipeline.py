"""Numba's compiler, without the steps that kernels do not need.

Numba optimises each function, then its module, and makes machine code of it, and does the last two again in every
caller. Here all that is done once, in the kernel that Python calls. If a later Numba renames a method that is
overridden here, it only does the extra work again.
"""

import functools
from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler, registry, typed_passes

from daskdecomp.runtime.imports import uncollected

_HIDDEN = (binding.Linkage.internal, binding.Linkage.private)


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self._final_module.data_layout


class _KernelLibrary(_Library):
    """Never linked into another library."""

    def serialize_using_object_code(self) -> Any:
        """Numba keeps the code a second time, for linking, and on loading reads nothing of that but the names."""
        names, module = ir.Module(), self._final_module
        for symbol in (*module.functions, *module.global_variables):
            if not symbol.is_declaration and symbol.linkage not in _HIDDEN:
                ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
        self._shared_module = binding.parse_assembly(str(names))
        return super().serialize_using_object_code()


class _CalleeLibrary(_Library):
    """Only ever linked into other libraries."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        if self._get_module_for_linking() is not self._final_module:
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"  # LLVM makes no machine code for such a function
        super()._finalize_final_module()

    def _optimize_final_module(self) -> None:
        """Each caller optimises its own copy."""


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> list:
        state = self.state
        kind = _CalleeLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        # These rewrites fuse expressions of whole arrays, which allocate.
        pipeline.passes = [step for step in pipeline.passes if step[0] is not typed_passes.NopythonRewrites]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        with uncollected():
            return super().compile_extra(function)


def callee(function: Any, options: dict[str, Any]) -> Any:
    """The function for calls from kernels. Python cannot call it, and it is cached as a part of its callers."""
    return registry.CPUDispatcher(function, {}, options | {"no_cpython_wrapper": True}, Compiler)


class Kernel(registry.CPUDispatcher):
    """What Python calls. Other kernels get a `callee` in its place."""

    @functools.cached_property
    def _callee(self) -> Any:
        return callee(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search all installed packages for its extensions. It does so anyway if it has to compile."""

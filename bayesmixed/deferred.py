"""Compiling a kernel that other kernels call only as a part of them.

numba copies a kernel's code into each caller, and optimises and translates it again at every level
of calls. So kernels see a deferred twin of each other, which stops at LLVM's intermediate code, and
that work is done once, in the outermost caller. This leans on numba's internals; where those have
changed, kernels are compiled in the usual way, which is only slower.
"""

import gc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher


class _Library(codegen.JITCodeLibrary):
    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Outermost(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        # Looking for garbage among the compiler's many objects takes a tenth of the time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _Deferred(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _WithTwin(CPUDispatcher):
    twin: Any

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_


_INTERNALS = {
    codegen.JITCodeLibrary: (
        "_optimize_final_module",
        "_finalize_final_module",
        "_ensure_finalized",
    ),
    codegen.JITCPUCodegen: ("set_env",),
    CPUDispatcher: ("_numba_type_",),
}
_ARE_KNOWN = all(hasattr(owner, name) for owner, names in _INTERNALS.items() for name in names)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """As `numba.njit`."""
    compiled = numba.njit(pipeline_class=_Outermost, **options)(function)
    if _ARE_KNOWN and type(compiled) is CPUDispatcher:
        twin = numba.njit(pipeline_class=_Deferred, no_cpython_wrapper=True, **options)(function)
        compiled.__class__, compiled.twin = _WithTwin, twin
    return compiled

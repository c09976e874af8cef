"""Compiling a kernel that other kernels call only as a part of them.

numba copies a kernel's code into each caller, and optimises and translates it again at every level
of calls. So kernels see a deferred twin of each other, which stops at LLVM's intermediate code, and
that work is done once, in the outermost caller.
"""

import gc
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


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


class Outermost(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        # Looking for garbage among the compiler's many objects takes a tenth of the time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class Deferred(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

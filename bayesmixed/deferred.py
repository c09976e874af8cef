"""Compiling a kernel only as a part of the kernels that call it.

numba copies a kernel's code into each caller, and optimises and translates it again at every level
of calls. A deferred kernel stops at LLVM's intermediate code, so that work is done once, in the
outermost caller. This leans on numba's internals; where those have changed, `PIPELINE` is numba's
own, which is only slower.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _Library(codegen.JITCodeLibrary):
    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_REPLACED = "codegen", "_optimize_final_module", "_finalize_final_module", "_ensure_finalized"
_IS_KNOWN = all(hasattr(codegen.JITCodeLibrary, name) for name in _REPLACED)
PIPELINE = _Compiler if _IS_KNOWN else compiler.Compiler

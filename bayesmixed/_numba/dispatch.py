"""A kernel as Python calls it: compiled on first use, cached, and open to Ctrl-C.

Compiling a kernel that other kernels call only as a part of them.
numba copies a kernel's code into each caller, and optimises and translates it again at every level
of calls. So kernels see a deferred twin of each other, which stops at LLVM's intermediate code, and
that work is done once, in the outermost caller.
"""

import gc
import hashlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher

from bayesmixed._numba.cache import KernelCache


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


def interruptible(call: Callable[..., Any]) -> Callable[..., Any]:
    """numba runs Python code for each array that a kernel returns. It takes no notice of Ctrl-C
    there, and Python then wraps the interruption in one SystemError for each array that follows."""

    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            return call(*arguments, **options)
        except SystemError as error:
            cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause

    return guarded


class _Kernel(CPUDispatcher):
    twin: Any  # what other kernels call

    __call__ = interruptible(CPUDispatcher.__call__)

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_


def jit(function: Any, **options: Any) -> Any:
    """As `numba.njit`."""
    function.__qualname__ += _enclosed(function)
    kernel = numba.njit(pipeline_class=Outermost, **options)(function)
    if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
        kernel.twin = numba.njit(pipeline_class=Deferred, no_cpython_wrapper=True, **options)(
            function
        )
        kernel.__class__, kernel._cache = _Kernel, KernelCache(kernel)
    return kernel


def _enclosed(function: Any) -> str:
    """Kernels that one function makes around different others each need their own name, both in
    machine code and on disk."""
    if not function.__closure__:
        return ""
    names = [
        f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)
        for value in (cell.cell_contents for cell in function.__closure__)
    ]
    return "_" + hashlib.sha256(" ".join(names).encode()).hexdigest()[:10]

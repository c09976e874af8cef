"""Settings for compiled code: numba kernels that are cached on disk, and BLAS threads."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import threadpool_limits

Function = TypeVar("Function", bound=Callable[..., Any])

_module_digests: dict[str, str] = {}


def _digest(function: Any) -> str:
    """Hash a kernel's source file together with those of the kernels that it imports."""
    module = function.__module__
    if module not in _module_digests:
        imported = {getattr(item, "__module__", None) for item in function.__globals__.values()}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in sorted(_module_digests.keys() & imported):
            digest.update(_module_digests[name].encode())
        _module_digests[module] = digest.hexdigest()[:10]
    return _module_digests[module]


def kernel(function: Function) -> Function:
    """Compile a function on first use."""
    # numba's cache watches a kernel's own file only, and would serve stale code after a
    # change to a kernel that it calls. The name is part of the cache's key.
    function.__qualname__ += "_" + _digest(function)
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **options)(function))


def blas_threads(width: int) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread for small systems, where waking more costs more than they save."""
    return threadpool_limits(1 if width < 500 else None, user_api="blas")


def bound(function: Any, model: Any) -> Callable[[Any], Any]:
    """A kernel of (vector, model) with its types settled once, since inferring them is slow."""
    compiled = function.compile((numba.float64[::1], numba.typeof(model)))
    return lambda x: compiled(x, model)

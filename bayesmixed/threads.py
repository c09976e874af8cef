"""Work on all cores, and the number of threads that BLAS uses."""

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from typing import Any

from threadpoolctl import ThreadpoolController

_MANY_ROWS = 50_000
_has_one_core = ContextVar("has one core", default=False)
_changing_threads = threading.Lock()


@functools.lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> Any:
    """Finding them takes a while, and only an import can bring a new one."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(width: int) -> Iterator[None]:
    """Keep BLAS to one thread for small systems, where waking more costs more than they save."""
    with ExitStack() as limits:
        if width < 500:
            # The limit may hold for the whole process. A fit that finds it at one leaves it
            # alone, or it would "restore" the one that an overlapping fit has set.
            with _changing_threads:
                blas = _blas_libraries(len(sys.modules))
                threaded = [
                    library["filepath"] for library in blas.info() if library["num_threads"] != 1
                ]
                limits.enter_context(blas.select(filepath=threaded).limit(limits=1))
        yield


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a task that has other tasks beside it."""
    token = _has_one_core.set(True)
    try:
        yield
    finally:
        _has_one_core.reset(token)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Collection[Any]) -> Iterator[Any]:
    """The function's results in the items' order, from all cores. Kernels release Python's lock."""
    if _has_one_core.get() or len(items) < 2:
        yield from map(function, items)
        return
    # Where every core has a task, BLAS's own threads would only wait for one another.
    blas = blas_threads(0) if len(items) >= core_count() else nullcontext()
    with blas, ThreadPoolExecutor(core_count()) as pool:
        # Each call gets a copy of the caller's context, which holds NumPy's error settings.
        pending = deque(pool.submit(copy_context().run, function, item) for item in items)
        try:
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def in_runs(function: Callable[[slice], Any], rows: int) -> None:
    """For a function that fills in some rows: if there are many, each core takes a run of them."""
    step = -(-rows // core_count()) if rows >= _MANY_ROWS else max(rows, 1)
    list(in_threads(function, [slice(first, first + step) for first in range(0, rows, step)]))

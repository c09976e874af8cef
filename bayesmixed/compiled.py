"""Kernels: functions that numba compiles on first use, and that are then cached on disk."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from bayesmixed._numba.dispatch import interruptible, jit
from bayesmixed._numba.views import as_argument

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function, inlined: bool = False, ordered: bool = False) -> Function:
    compiled = jit(
        function,
        fastmath={"contract"} if ordered else {"reassoc", "contract"},
        nogil=True,
        forceinline=inlined,
        error_model="numpy",
        no_cfunc_wrapper=True,
    )
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function on first use."""
    return _compiled(function)


def inlined_kernel(function: Function) -> Function:
    """A kernel that runs once a row, where the call itself would cost too much."""
    return _compiled(function, inlined=True)


def ordered_kernel(function: Function) -> Function:
    """An inlined kernel whose sums must be taken as they are written."""
    return _compiled(function, inlined=True, ordered=True)


def as_table(record: Any, rows: Iterable[tuple[Any, ...]]) -> Any:
    """Named tuples of numbers as one array, in whose rows a kernel finds the same names."""
    return np.array(list(rows), dtype=list(record.__annotations__.items()))


def bound(function: Any, model: Any) -> Callable[[Any], Any]:
    """A kernel of (vector, model) with its types settled once, since inferring them is slow."""
    argument = as_argument(model)
    compiled = interruptible(function.compile((numba.float64[::1], numba.typeof(argument))))
    return lambda x: compiled(x, argument)

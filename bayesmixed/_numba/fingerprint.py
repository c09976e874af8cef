"""A hash of all that goes into a kernel's machine code.

numba freezes into a kernel the values of its global names: constants, the layouts of records, and
other kernels with all that is frozen into those. So the hash follows the names, wherever they were
defined. A change to a comment, or to code that no kernel uses, leaves it as it is.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

from bayesmixed._numba.views import described

# Their versions stand for their code, in the name of a cached file.
_LIBRARIES = {"llvmlite", "numba", "numpy"}
# This folder decides how any kernel is translated.
_TRANSLATOR = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def fingerprint(kernel: Any) -> bytes:
    return hashlib.sha256(_TRANSLATOR + "\n".join(_facts(kernel, [])).encode()).digest()


def _facts(value: Any, seen: list[FunctionType]) -> Iterator[str]:
    if isinstance(value, Dispatcher):
        yield from _facts(value.targetoptions, seen)
        yield from _facts(value.py_func, seen)
    elif isinstance(value, _Intrinsic):
        yield from _facts(value._defn, seen)
    elif isinstance(value, FunctionType) and value.__module__.split(".")[0] not in _LIBRARIES:
        yield from _of_function(value, seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames))
        yield from _facts(value.co_consts, seen)
    elif isinstance(value, numba.types.Type):
        yield described(value)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, tuple):
        yield from (*_facts(type(value), seen), str(len(value)))
        for item in value:
            yield from _facts(item, seen)
    elif isinstance(value, dict):
        yield from _facts(tuple(value.items()), seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield f"{value.__module__}.{value.__qualname__}{value._fields}"
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif callable(value) and hasattr(value, "__name__"):
        yield f"{getattr(value, '__module__', '')}.{value.__name__}"
    else:
        # Text that holds an address never matches again, which costs time but is safe.
        yield repr(value)


def _of_function(function: FunctionType, seen: list[FunctionType]) -> Iterator[str]:
    if function in seen:
        yield f"function {seen.index(function)}"
        return
    seen.append(function)
    yield function.__module__  # which loading imports
    names = _names_in(function.__code__)
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _facts((function.__code__, function.__defaults__, enclosed), seen)
    for name, value in _named(names, function.__globals__, []):
        yield name
        yield from _facts(value, seen)


def _names_in(code: CodeType) -> list[str]:
    """Of globals and of attributes, those of inner functions included."""
    inner = (_names_in(value) for value in code.co_consts if isinstance(value, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _named(
    names: list[str], scope: dict[str, Any], entered: list[ModuleType]
) -> Iterator[tuple[str, Any]]:
    """What these names stand for in a scope, and in the modules that it has by one of them."""
    for name in filter(scope.__contains__, names):
        yield name, (value := scope[name])
        if isinstance(value, ModuleType) and value not in entered:
            entered.append(value)
            if value.__name__.split(".")[0] not in _LIBRARIES:
                yield from _named(names, vars(value), entered)

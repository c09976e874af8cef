"""Kernels as C functions, which nutpie's threads call without Python and its lock.

A C function gets one pointer. It leads to a table of integers with the addresses and shapes of
a record's arrays, from which the record is put together again, so one cached function serves
every model.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from bayesmixed.common import Array
from bayesmixed.compiled import c_function
from bayesmixed.sampling.stretch import pull_back, unstretch

types: Any = numba.types
_NUMBERS = types.CPointer(types.double)
_DENSITY = types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr)
_NOT_FINITE = 4  # nutpie counts the step as a divergence
_RAISED = -1  # nutpie stops. An exception left to escape would return 0, which means success.

_KERNEL: Any = None
_KEY = ""
_record_types: dict[str, Any] = {}
_compiled: dict[str, Any] = {}


class Callbacks(NamedTuple):
    density: Any
    expand: Any
    table: Array
    record: Any  # keeps the table's arrays alive
    raised: Array  # one flag, which a callback sets if it meets an exception

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Raise if a callback did, whatever nutpie has made of that."""
        try:
            yield
        finally:
            if self.raised[0]:
                raise RuntimeError(
                    "The compiled density raised an exception, so sampling has stopped. If memory "
                    "did not run out, this is a fault in bayesmixed: please report it, and use "
                    "sampler='plain' meanwhile."
                )


def _flatten(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for item in value:
            yield from _flatten(item)
    elif isinstance(value, np.ndarray):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    else:
        yield int(value)


@intrinsic(prefer_literal=True)
def _record_at(typing_context: Any, pointer: Any, key: Any) -> Any:
    if not isinstance(key, types.StringLiteral):
        return None
    record_type = _record_types[key.literal_value]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.bitcast(arguments[0], cgutils.intp_t.as_pointer())
        entries = (builder.load(cgutils.gep(builder, table, index)) for index in range(10**4))

        def build(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [build(part) for part in kind.types])
            if not isinstance(kind, types.Array):
                return context.cast(builder, next(entries), types.intp, kind)
            array = context.make_array(kind)(context, builder)
            item = context.get_data_type(kind.dtype)
            data = builder.inttoptr(next(entries), item.as_pointer())
            shape, strides = ([next(entries) for _ in range(kind.ndim)] for _ in range(2))
            size = context.get_abi_sizeof(item)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            return array._getvalue()

        return build(record_type)

    return record_type(pointer, key), generate


def make_callbacks(kernel: Callable[..., Any], model: Any, stretch: Any) -> Callbacks:
    """For a kernel of (point, model) that returns the log-density and its gradient first."""
    raised = np.zeros(1, dtype=bool)
    record = model, stretch, raised
    record_type = numba.typeof(record)
    source = f"{kernel.__qualname__} {record_type} {unstretch.__qualname__}".encode()
    with open(__file__, "rb") as file:
        key = hashlib.sha256(source + file.read()).hexdigest()[:12]
    if key not in _compiled:
        _record_types[key] = record_type
        _compiled[key] = _compile(kernel, key)
    density, expand = _compiled[key]
    return Callbacks(density, expand, np.fromiter(_flatten(record), np.intp), record, raised)


def _compile(kernel: Callable[..., Any], key: str) -> tuple[Any, Any]:
    def density(size: Any, x: Any, gradient: Any, value: Any, table: Any) -> int:
        model, stretch, raised = _record_at(table, _KEY)
        try:
            point, jacobian, slopes, pulls = unstretch(numba.carray(x, size), stretch)
            found = _KERNEL(point, model)
            pull_back(found[1], stretch, slopes, pulls)
        except Exception:
            raised[0] = True
            return _RAISED
        value[0], finite = found[0] + jacobian, True
        for index in range(size):
            gradient[index] = found[1][index]
            finite &= np.isfinite(gradient[index])
        return 0 if finite and np.isfinite(value[0]) else _NOT_FINITE

    def expand(size: Any, expanded_size: Any, x: Any, expanded: Any, table: Any) -> int:
        _, stretch, raised = _record_at(table, _KEY)
        try:
            point = unstretch(numba.carray(x, size), stretch)[0]
        except Exception:
            raised[0] = True
            return _RAISED
        for index in range(size):
            expanded[index] = point[index]
        return 0

    functions = []
    for function, signature in ((density, _DENSITY), (expand, _EXPAND)):
        # numba cannot cache closures over kernels, so they come in as globals of a copy.
        copy = FunctionType(function.__code__, globals() | {"_KERNEL": kernel, "_KEY": key})
        copy.__qualname__ = f"{function.__name__}_{key}"
        functions.append(c_function(copy, signature))
    return functions[0], functions[1]

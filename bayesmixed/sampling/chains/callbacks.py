"""Kernels as C functions, which nutpie's threads call without Python and its lock.

A C function gets one pointer, which is a view of all that it needs. It calls the kernel by its
address, so one cached function serves every model.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
import numpy as np

from bayesmixed._numba.slots import Slot, c_function
from bayesmixed._numba.views import View, as_argument, viewing
from bayesmixed.common import Array
from bayesmixed.sampling.chains.stretch import Stretch, stretch_gradient, unstretch

types: Any = numba.types
_NUMBERS = types.CPointer(types.double)
_DENSITY = types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr)
_NOT_FINITE = 4  # nutpie counts the step as a divergence
_RAISED = -1  # nutpie stops. An exception left to escape would return 0, which means success.

_compiled: dict[str, Any] = {}


class _Given(NamedTuple):
    kernel_address: int
    model: Any
    stretch: Stretch
    raised: Array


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


def make_callbacks(kernel: Callable[..., Any], model: Any, stretch: Stretch) -> Callbacks:
    """For a kernel of (point, model) that returns the log-density and its gradient first."""
    slot = Slot.like(kernel, np.empty(0), as_argument(model))
    view = View(_Given(slot.address_of(kernel), model, stretch, np.zeros(1, dtype=bool)))
    key = f"{kernel.__name__}_{view.kind}"
    if key not in _compiled:
        _compiled[key] = _compile(key, viewing(view.kind), slot.call)
    density, expand = _compiled[key]
    return Callbacks(density, expand, view.table, view, view.record.raised)


def _compile(key: str, view_at: Any, call: Any) -> tuple[Any, Any]:
    def density(size: Any, x: Any, gradient: Any, value: Any, table: Any) -> int:
        given = view_at(table)
        stretch, raised = given.stretch, given.raised
        try:
            point, jacobian, slopes, gradients = unstretch(numba.carray(x, size), stretch)
            result = call(given.kernel_address, (point, given.model))
            stretch_gradient(result[1], stretch, slopes, gradients)
        except Exception:
            raised[0] = True
            return _RAISED
        value[0], finite = result[0] + jacobian, True
        for index in range(size):
            gradient[index] = result[1][index]
            finite &= np.isfinite(gradient[index])
        return 0 if finite and np.isfinite(value[0]) else _NOT_FINITE

    def expand(size: Any, expanded_size: Any, x: Any, expanded: Any, table: Any) -> int:
        given = view_at(table)
        stretch, raised = given.stretch, given.raised
        try:
            point = unstretch(numba.carray(x, size), stretch)[0]
        except Exception:
            raised[0] = True
            return _RAISED
        for index in range(size):
            expanded[index] = point[index]
        return 0

    for function in (density, expand):  # each variant needs its own name in machine code
        function.__qualname__ += f"_{key}"
    return c_function(density, _DENSITY), c_function(expand, _EXPAND)

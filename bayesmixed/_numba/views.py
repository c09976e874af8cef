"""Large records, which kernels take as one pointer.

numba passes a named tuple as all the fields of all its arrays, and counts references to each array
at every call. For a record of sixty arrays, that takes most of the time spent compiling. A view is
the address of a table of integers with the arrays' addresses and shapes, from which a kernel reads
only the fields that it uses. It also suits a C function, which gets one pointer.
"""

import hashlib
from collections.abc import Iterator
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

types: Any = numba.types
Record = TypeVar("Record", bound=type)
_viewed: set[type] = set()


class View:
    """A kernel sees the record's fields. Its arrays are shared, and kept alive by the view."""

    def __init__(self, record: Any) -> None:
        self.record, self.kind = record, ViewType(numba.typeof(record))
        self.table = np.fromiter(_flatten(record), np.int64)
        # Not a property: Ctrl-C within that would hand the kernel a null pointer.
        self.address = int(self.table.ctypes.data)


def viewed(record: Record) -> Record:
    """Mark a class of records that are views wherever they lie within one."""
    _viewed.add(record)
    return record


def as_argument(record: Any) -> Any:
    """The record as kernels take it."""
    return View(record) if type(record) in _viewed else record


def _flatten(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for item in value:
            yield from _flatten(item)
    elif isinstance(value, np.ndarray):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    else:
        yield int(np.float64(value).view(np.int64) if isinstance(value, float) else value)


def _length(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind.types))
    return int(1 + 2 * kind.ndim) if isinstance(kind, types.Array) else 1


def described(kind: Any) -> str:
    """A numba type in full. Its own name lacks a record's fields, and whether that is a view."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    parts = list(map(described, kind.types))
    if not isinstance(kind, types.BaseNamedTuple):
        return str(parts)
    record = kind.instance_class
    return f"{record.__module__}.{record.__name__}{kind.fields, parts, record in _viewed}"


class ViewType(numba.types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        digest = hashlib.sha256(described(record).encode()).hexdigest()[:12]
        super().__init__(f"{record.instance_class.__name__}_{digest}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()


def _seen_as(kind: Any) -> Any:
    is_viewed = isinstance(kind, types.BaseNamedTuple) and kind.instance_class in _viewed
    return ViewType(kind) if is_viewed else kind


register_model(ViewType)(models.OpaqueModel)
typeof_impl.register(View)(lambda view, context: view.kind)


@unbox(ViewType)
def _unbox(kind: Any, view: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(view, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, view: ViewType, name: str) -> Any:
        if name in view.record.fields:
            return _seen_as(view.record.types[view.record.fields.index(name)])
        return None


@lower_getattr_generic(ViewType)
def _field(context: Any, builder: Any, view: ViewType, pointer: Any, name: str) -> Any:
    index = view.record.fields.index(name)
    kind, first = view.record.types[index], sum(map(_length, view.record.types[:index]))
    table = builder.bitcast(pointer, cgutils.intp_t.as_pointer())
    if isinstance(_seen_as(kind), ViewType):
        return builder.bitcast(cgutils.gep(builder, table, first), pointer.type)
    places = range(first, first + _length(kind))
    return _build(
        context, builder, kind, (builder.load(cgutils.gep(builder, table, k)) for k in places)
    )


def _build(context: Any, builder: Any, kind: Any, entries: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        parts = [_build(context, builder, part, entries) for part in kind.types]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.Float):
        return builder.bitcast(next(entries), context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(entries), types.intp, kind)
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(entries), item.as_pointer())
    shape, strides = ([next(entries) for _ in range(kind.ndim)] for _ in range(2))
    size = context.get_abi_sizeof(item)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def viewing(kind: ViewType) -> Any:
    """A function for kernels, which takes a table's address for a view of this kind."""
    return intrinsic(lambda typing, pointer: (kind(pointer), lambda *given: given[-1][0]))

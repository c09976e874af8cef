"""Records of dataclasses and named tuples, written and checked by their type annotations.

A file never names a class to import. The annotations and the tables of `Cases` alone decide what
is built. A class that has further rules raises `ValueError` in ``__post_init__``.

=============================================  ==================================================
Annotation                                     In the file
=============================================  ==================================================
``bool``, ``int``, ``float``, ``str``          the value
``Literal[...]``                               one of those values
``Any``                                        one such value or null, or a list of them
``Array``                                      an array of numbers or booleans
``X | None``                                   an X, or null
``tuple[X, ...]``, ``tuple[X, Y]``, ``list``   a list
``dict[K, V]``                                 a list of pairs
a dataclass or a named tuple                   a record with a key for each field
a union of such classes                        such a record, with its class's name as "kind"
=============================================  ==================================================
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from types import GenericAlias, NoneType, UnionType
from typing import (
    Any,
    Generic,
    Literal,
    NamedTuple,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from bayesmixed.storage.plain import Plain, Record, Shape, require

T = TypeVar("T")
_SCALARS = (bool, int, float, str, NoneType)


class Codec(NamedTuple):
    """A record that is written by hand, as one of a schema's `parts`."""

    write: Callable[[Any], Plain]
    read: Callable[[Record], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Schema(Generic[T]):
    """How a dataclass or a named tuple is saved. ``Schema(cls)`` saves every field by its name."""

    cls: type[T]
    # The file's keys, where they are not the fields' names. A renamed field keeps its key here.
    keys: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # Fields that are not saved, which `read` is given.
    omit: Collection[str] = ()
    # Fields that are left out while they have their defaults, as in files from before they came.
    optional: Collection[str] = ()
    # By annotation, at any depth: the records that are not simply those of ``Schema(cls)``.
    parts: Mapping[Any, "Part"] = dataclasses.field(default_factory=dict)
    # By name, for fields that hold tuples: the record of each item, where `parts` cannot tell.
    items: Mapping[str, "Part"] = dataclasses.field(default_factory=dict)
    # Applies the rules that the annotations cannot state to what was read.
    check: Callable[[T], None] | None = None
    # Whether NaN and infinity are refused.
    finite: bool = True

    @cached_property
    def _fields(self) -> list[tuple[str, str, Any]]:
        """Each saved field's name, key and annotation."""
        cls: Any = self.cls
        if dataclasses.is_dataclass(cls):
            names = [field.name for field in dataclasses.fields(cls) if field.init]
        elif not (names := getattr(cls, "_fields", [])):
            raise TypeError(f"Cannot save a {cls}, which is no dataclass or named tuple.")
        hints = get_type_hints(cls)
        hints |= {name: GenericAlias(tuple, (part, ...)) for name, part in self.items.items()}
        return [(n, self.keys.get(n, n), hints[n]) for n in names if n not in self.omit]

    def write(self, value: T) -> Plain:
        defaults = getattr(self.cls, "_field_defaults", None) or vars(self.cls)
        return {
            key: self._write(getattr(value, name), hint)
            for name, key, hint in self._fields
            if name not in self.optional or getattr(value, name) != defaults[name]
        }

    def read(self, record: Record, shapes: Mapping[str, Shape] | None = None, **given: Any) -> T:
        """`shapes` are those of fields that hold floats. `given` fields are not read here."""
        for name, key, hint in self._fields:
            if name in given or (name in self.optional and not record.has(key)):
                continue
            if shapes and name in shapes:
                given[name] = record.floats(key, shapes[name], self.finite)
            else:
                given[name] = self._read(record.unchecked(key), hint, record, key)
        value = self.cls(**given)
        if self.check:
            self.check(value)
        return value

    def _write(self, value: Any, hint: Any) -> Any:
        if value is None:
            return None
        hint = _without_none(hint)
        if part := self._part(hint):
            return part.write(value)
        if get_origin(hint) is dict:
            return [self._write(pair, _pair(hint)) for pair in value.items()]
        if get_origin(hint) in (tuple, list):
            return list(map(self._write, value, _item_hints(hint, len(value))))
        # What could not be read back is refused now, while the fit still exists.
        plain = _plain(value)
        return hint(plain) if hint in (bool, float) else self._read_plain(plain, hint, "a field")

    def _read(self, node: Any, hint: Any, parent: Record, key: str) -> Any:
        if node is None and NoneType in get_args(hint):
            return None
        hint = _without_none(hint)
        if part := self._part(hint):
            return part.read(parent.child(node))
        if (container := get_origin(hint)) not in (tuple, list, dict):
            value = self._read_plain(node, hint, key)
            require(not self.finite or _is_finite(value), f"{key!r} is finite")
            return value
        require(type(node) is list, f"{key!r} is a list")
        hints = [_pair(hint)] * len(node) if container is dict else _item_hints(hint, len(node))
        return container(self._read(*pair, parent, key) for pair in zip(node, hints, strict=True))

    def _read_plain(self, node: Any, hint: Any, key: str) -> Any:
        if hint is Any and type(node) is list:
            return tuple(self._read_plain(item, Any, key) for item in node)
        if hint is float and type(node) is int:
            return float(node)
        if get_origin(hint) is Literal:
            suits = type(node) in _SCALARS and node in get_args(hint)
        elif hint is Any or _is_union(hint):
            suits = type(node) in (get_args(hint) or _SCALARS)
        else:
            suits = type(node) is (hint if hint in _SCALARS else np.ndarray)
        require(suits, f"{key!r} is of the type {hint}")
        return node

    def _part(self, hint: Any) -> "Part | None":
        """What writes and reads this annotation's record, if it has one."""
        if isinstance(hint, Schema | Cases | Codec):
            return hint
        if hint in self.parts:
            return self.parts[hint]
        if _has_fields(hint):
            return Schema(hint, parts=self.parts, finite=self.finite)
        if _is_union(hint) and all(map(_has_fields, get_args(hint))):
            return Cases({cls.__name__: self._part(cls) for cls in get_args(hint)})
        return None


class Cases:
    """A record of one of several classes, which its "kind" tells apart."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        """`table` gives each kind's `Schema`, or just its class."""
        self.schemas: dict[str, Schema[Any]] = {
            kind: Schema(case) if isinstance(case, type) else case for kind, case in table.items()
        }

    def write(self, value: Any) -> Plain:
        for kind, schema in self.schemas.items():
            if type(value) is schema.cls:
                fields = schema.write(value)
                assert "kind" not in fields, "a field named 'kind' needs another key"
                return {"kind": kind} | fields
        raise TypeError(f"Cannot save a {type(value).__name__}, which is not in its table.")

    def read(self, record: Record, shapes: Mapping[str, Shape] | None = None, **given: Any) -> Any:
        return self.schemas[record.choice("kind", self.schemas)].read(record, shapes, **given)


Part = Schema[Any] | Cases | Codec


def _has_fields(hint: Any) -> bool:
    return isinstance(hint, type) and (dataclasses.is_dataclass(hint) or hasattr(hint, "_fields"))


def _is_union(hint: Any) -> bool:
    return get_origin(hint) in (Union, UnionType)


def _without_none(hint: Any) -> Any:
    if not _is_union(hint):
        return hint
    return Union[tuple(case for case in get_args(hint) if case is not NoneType)]  # noqa: UP007


def _item_hints(hint: Any, count: int) -> tuple[Any, ...]:
    hints = get_args(hint)
    return hints[:1] * count if get_origin(hint) is list or hints[-1] is ... else hints


def _pair(hint: Any) -> Any:
    return GenericAlias(tuple, get_args(hint))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _is_finite(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(np.isfinite(value).all())
    return type(value) is not float or math.isfinite(value)

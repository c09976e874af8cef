"""Plain records, which are dicts of JSON's types and arrays, and the checked reading of them.

Every refusal is a `ValueError`, which the container reports as a damaged file.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from bayesmixed.common import Array

Plain = dict[str, Any]
Shape = tuple[int | None, ...]  # None stands for any length


def require(condition: object, rule: str) -> None:
    if not condition:
        raise ValueError(f"The file breaks the rule that {rule}.")


class Record:
    """Hands out a plain record's values, each only if it is of the type and size asked for."""

    def __init__(self, plain: Any) -> None:
        require(type(plain) is dict, "a record is a JSON object")
        self._plain: Plain = plain
        self._unread = set(plain)
        self._children: list[Record] = []

    def check_all_read(self) -> None:
        """A key that nothing has read, here or further down, might have changed the meaning."""
        require(not self._unread, f"no record has the keys {sorted(self._unread)}")
        for child in self._children:
            child.check_all_read()

    def unchecked(self, key: str) -> Any:
        require(key in self._plain, f"this record has the key {key!r}")
        self._unread.discard(key)
        return self._plain[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._plain)

    def has(self, key: str) -> bool:
        """For the few keys that the format lets a writer leave out."""
        return key in self._plain

    def is_null(self, key: str) -> bool:
        return self.unchecked(key) is None

    def value(self, key: str, *types: type) -> Any:
        value = self.unchecked(key)
        require(type(value) in types, f"{key!r} has its documented type")
        return value

    def values(self, key: str, *types: type) -> tuple[Any, ...]:
        values = self.value(key, list)
        require(all(type(value) in types for value in values), f"{key!r} has its documented type")
        return tuple(values)

    def text(self, key: str) -> str:
        return self.value(key, str)

    def optional_text(self, key: str) -> str | None:
        return None if self.is_null(key) else self.text(key)

    def choice(self, key: str, choices: Collection[str]) -> str:
        text = self.text(key)
        require(text in choices, f"{key!r} is one of {list(choices)}")
        return text

    def flag(self, key: str) -> bool:
        return self.value(key, bool)

    def whole(self, key: str, least: int = 0, below: float = math.inf) -> int:
        number = self.value(key, int)
        require(least <= number < below, f"{key!r} is at least {least} and below {below}")
        return number

    def number(self, key: str, finite: bool = True) -> float:
        number = float(self.value(key, int, float))
        require(math.isfinite(number) or not finite, f"{key!r} is finite")
        return number

    def levels(self, key: str) -> tuple[Any, ...]:
        levels = self.values(key, bool, int, float, str)
        # Rows find their level by its text.
        require(len(set(map(str, levels))) == len(levels), f"the {key!r} are distinct")
        return levels

    def child(self, plain: Any) -> "Record":
        self._children.append(Record(plain))
        return self._children[-1]

    def record(self, key: str) -> "Record":
        return self.child(self.unchecked(key))

    def records(self, key: str, count: int | None = None) -> list["Record"]:
        records = [self.child(plain) for plain in self.value(key, list)]
        require(count in (None, len(records)), f"{key!r} holds {count} records")
        return records

    def array(self, key: str, shape: Shape, kinds: str = "biuf") -> Array:
        """`kinds` are the allowed values of NumPy's ``dtype.kind``."""
        array = self.value(key, np.ndarray)
        require(array.dtype.kind in kinds, f"{key!r} has its documented type")
        fits = array.ndim == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
        )
        require(fits, f"{key!r} has the shape {shape}")
        return array

    def floats(self, key: str, shape: Shape, finite: bool = True) -> Array:
        array = self.array(key, shape, "f").astype(np.float64, copy=False)
        require(not finite or np.isfinite(array).all(), f"{key!r} is finite")
        return array

    def flags(self, key: str, shape: Shape) -> Array:
        return self.array(key, shape, "b")

    def integers(self, key: str, shape: Shape) -> Array:
        return self.array(key, shape, "i").astype(np.int64, copy=False)

    def positions(self, key: str, shape: Shape, count: int) -> Array:
        """Positions among `count` things, with -1 for none."""
        array = self.integers(key, shape)
        require(((array >= -1) & (array < count)).all(), f"{key!r} is from -1 to {count - 1}")
        return array

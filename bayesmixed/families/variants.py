"""Families with one thing changed, such as censored rows, as subclasses that are made on demand."""

import functools
from dataclasses import astuple
from typing import Any, ClassVar

from bayesmixed.families.protocol import Family


class Variant(Family):
    """A subclass is a change, which `varied` puts before a family's methods."""

    parts: ClassVar[tuple[type["Variant"], type[Family]]]
    takes_pieces = False

    @classmethod
    def members(cls, family: type[Family]) -> dict[str, Any]:
        """Those that are made for each family, such as a kernel."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot import a class that was made in this one."""
        change, family = self.parts
        return varied, (change, family(*astuple(self)))


@functools.cache
def _joined(change: type[Variant], family: type[Family]) -> type[Family]:
    members = change.members(family) | {"parts": (change, family)}
    return type(change.__name__ + family.__name__, (change, family), members)


def varied(change: Any, family: Family) -> Family:
    return _joined(change, type(family))(*astuple(family))

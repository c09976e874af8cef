"""Passes over a model's rows, in partitions that each hold whole clusters of its largest factor."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

Step = Callable[[Any], Any]


@dataclass(frozen=True)
class Partitions:
    """A value for each partition. Rows in memory are one, whose steps are taken at once."""

    value: Any

    def then(self, step: Step) -> Self:
        return type(self)(step(self.value))

    def beside(self, others: Self) -> Self:
        """Each value in a list with that of the same partition among the others."""
        return type(self)([self.value, others.value])

    def kept(self) -> Self:
        """For values that several passes need."""
        return self

    def gather(self, step: Step) -> list[Any]:
        return [step(self.value)]

    def total(self, step: Step) -> tuple[Any, ...]:
        """Of a step that gives a tuple, entry by entry."""
        entries = zip(*self.gather(step), strict=True)
        return tuple(functools.reduce(operator.add, values) for values in entries)

    def whole(self, step: Step, otherwise: Any) -> Any:
        """For a result that grows with the rows, and so is not gathered from other processes."""
        return step(self.value)

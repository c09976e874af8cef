"""Families with one thing changed, such as censored rows, as subclasses that are made on demand."""

import functools
from dataclasses import astuple
from typing import Any, ClassVar

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Parameter, Response
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator

_OBSTACLE = "se() gives each row's. For errors that are known up to a factor, pass precision=."


class Variant(Family):
    """A subclass is a change, which `varied` puts before a family's methods."""

    parts: ClassVar[tuple[type["Variant"], type[Family]]]
    takes_partitions = False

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


class KnownNoise(Variant):
    # The fast paths for such models all estimate σ.
    is_homoscedastic = False

    @property
    def declared(self) -> tuple[Parameter, ...]:
        return Parameter("sigma", held=1.0, obstacle=_OBSTACLE), *super().declared[1:]

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        return super().observations(measured(response), evaluator, precision, weights)

    def noise_fraction(self, parameters: Array, sample: object) -> float:
        return float("inf")

    def light_tailed(self) -> None:
        return None

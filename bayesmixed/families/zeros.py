"""What zero inflation and hurdles share: another family, and a probability of zero beside it.

That probability is the last parameter, and the kernels see its odds ω.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.kernels import PARAMETERS, by_row
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import (
    MEAN,
    Given,
    Outcomes,
    Parameter,
    Sample,
    StartingValue,
    as_chance,
)
from bayesmixed.families.tails import Edge, Tail, other_side, ratio
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

Kernels = tuple[Callable[..., None], Callable[..., Tail]]  # of the rows, and of a tail
UNIFORM = "Beta", {"alpha": 1.0, "beta": 1.0}


@kernel
def at_zero(outcomes: Outcomes) -> Outcomes:
    zeros = np.zeros(len(outcomes.y))
    return Outcomes(zeros, outcomes.trials, outcomes.precision, outcomes.lower, outcomes.upper)


def count_kernels(base: type[Family], with_zeros: Any, is_truncated: bool) -> Kernels:
    """A family's, from those of its counts. `with_zeros` gets their kernel's results at y and 0."""
    counts: Any = base.kernel
    count_tail: Any = base.tail
    is_first = not base("log").declared

    def rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, values: Array) -> None:
        zero = np.empty(out[:-1].shape)
        counts(out[:-1], outcomes, link, predictor, values[:-1])
        counts(zero, at_zero(outcomes), link, predictor, values[:-1])
        with_zeros(out, zero, outcomes.y, by_row(values[-1], len(predictor)))

    def tail(edge: Edge, link: int, predictor: float, first: float, second: float) -> Tail:
        above = count_tail(Edge(edge.bound, True, 1.0), link, predictor, first, 0.0)
        if is_truncated:
            above = ratio(above, count_tail(Edge(0.0, True, 1.0), link, predictor, first, 0.0))
        return among_nonzero(edge, above, first if is_first else second, is_first)

    return staticmethod(kernel(rows)), staticmethod(kernel(tail))


@inlined_kernel
def among_nonzero(edge: Edge, above: Tail, odds: float, is_first: bool) -> Tail:
    """The tail, from the chance that the other family's part exceeds the bound. `is_first` says
    that the odds are the only parameter."""
    by_odds = -1 / (1 + odds)
    slopes = (by_odds, 0.0) if is_first else (above.by_first, by_odds)
    tail = Tail(above.log_chance - np.log1p(odds), above.score, above.curvature, *slopes)
    return tail if edge.is_above else other_side(tail)


class WithZeros(Family):
    base: ClassVar[type[Family]]
    zero_name: ClassVar[str]
    distribution: ClassVar[str]  # in PyMC, whose psi is the chance of the other family's part
    links: ClassVar[tuple[str, ...]] = ("log",)
    pearson_from_moments = True
    is_concave = False
    laplace_by_curvature = True

    @cached_property
    def _base(self) -> Family:
        return self.base(self.link)

    @property
    def declared(self) -> tuple[Parameter, ...]:
        return *self._base.declared, Parameter(self.zero_name, moves_mean=True, kind="probability")

    def own_name(self, parameter: str) -> str:
        return self._base.own_name(parameter)

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, Array | None]:
        return self._base.read(response, evaluator)

    def _zero_start(self, chance: float) -> StartingValue:
        chance = float(np.clip(chance, 0.02, 0.98))
        odds, information = chance / (1 - chance), chance * (1 - chance)
        return StartingValue(odds, UNIFORM, information)

    @staticmethod
    def _zero_share(sample: Sample) -> float:
        return float(np.average(sample.y == 0, weights=sample.weights))

    def _split(self, given: Given) -> tuple[Given, Any]:
        """The other family's part, and the probability of zero."""
        return given._replace(parameters=given.parameters[:-1]), as_chance(given.parameters[-1])

    def _scores_at_zero(
        self, outcomes: Outcomes, predictor: Array, parameters: Array
    ) -> tuple[Array, dict[str, Array], dict[tuple[str, str], Any]]:
        """Of the other family: the log chance of zero, its slopes by name, and the information."""
        values = parameters[:-1]
        out = np.empty((PARAMETERS + len(values), len(predictor)))
        self._base.kernel(out, at_zero(outcomes), self.link_code, predictor, values)
        log_chance, score, _, of_mean = out[:PARAMETERS]
        names = [constant.name for constant in self._base.constants]
        scores = dict(zip(names, out[PARAMETERS:] * values, strict=True))
        needed = set(scores) & set(self.modelled)
        information = self._base.information(outcomes, predictor, values, of_mean) if needed else {}
        return log_chance, {MEAN: score} | {name: scores[name] for name in needed}, information

    def _rate(self, given: Given) -> Array:
        """By which the other family's chances of positive values are multiplied."""
        return 1 - self._split(given)[1]

    def mean(self, given: Given) -> tuple[Array, Array]:
        mean, slope = self._base.mean(self._split(given)[0])
        return self._rate(given) * mean, self._rate(given) * slope

    def variance(self, given: Given) -> Array:
        base, rate = self._split(given)[0], self._rate(given)
        return rate * (self._base.variance(base) + (1 - rate) * self._base.mean(base)[0] ** 2)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        base, zero = self._split(given)
        return self._draw_base(base, rng) * (rng.uniform(size=base.centre.shape) >= zero)

    def _draw_base(self, base: Given, rng: np.random.Generator) -> Array:
        return self._base.draw(base, rng)

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            return super().residuals(y, predictor, given, score, information)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        base, zero = self._split(given)
        return self.distribution, {"psi": 1 - zero} | self._base.in_pymc(base, math)[1]

"""Two parts: a row is zero with the probability `hu`, and else comes from a positive distribution.

For counts, that is the base family's with its zero cut off. The predictor is then the logarithm of
the mean before the cut, and q = f(0)/(1 − f(0)) are the odds of what was cut.

A zero says nothing of the second part, so the rows' information is given whether they are zero.
"""

from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.gamma import Gamma
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE, by_row
from bayesmixed.families.lognormal import LogNormal
from bayesmixed.families.negbinomial import NegativeBinomial
from bayesmixed.families.poisson import Poisson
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
from bayesmixed.families.row_terms import STEP
from bayesmixed.families.tails import Edge, Tail
from bayesmixed.families.zeros import Kernels, WithZeros, among_nonzero, count_kernels
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.elementary import expm1, log, log1p
from bayesmixed.terms.evaluate import Evaluator


@kernel
def _with_hurdle(out: Array, y: Array, all_odds: Array) -> None:
    """From the positive part's kernel, in all but the last row of `out`."""
    last = len(out) - 1
    for part in range(last):
        for row in range(len(y)):
            out[part, row] = out[part, row] if y[row] > 0 else 0.0
    for row in range(len(y)):
        odds = all_odds[row]
        out[DENSITY, row] += (0.0 if y[row] > 0 else log(odds)) - log1p(odds)
        out[last, row] = (-1.0 if y[row] > 0 else 1 / odds) / (1 + odds)


@kernel
def _cut_zero(out: Array, zero: Array, y: Array, all_odds: Array) -> None:
    """From the counts' kernel at the rows' counts, in `out`, and at zero."""
    for row in range(out.shape[1]):
        rest, at = -expm1(zero[DENSITY, row]), zero[SCORE, row]
        odds = 1 / expm1(-zero[DENSITY, row])
        out[DENSITY, row] -= log(rest)
        out[SCORE, row] += odds * at
        out[CURVATURE, row] += odds * (zero[CURVATURE, row] - at**2 / rest)
        out[INFORMATION, row] = max(out[INFORMATION, row] - odds * at**2, 0.0) / rest
        for part in range(PARAMETERS, len(zero)):
            out[part, row] += odds * zero[part, row]
    _with_hurdle(out, y, all_odds)


def _continuous_kernels(base: type[Family], of_logarithm: bool) -> Kernels:
    positive: Any = base.kernel
    positive_tail: Any = base.tail

    def rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, values: Array) -> None:
        y, trials, precision, lower, upper = outcomes
        seen = Outcomes(np.log(y) if of_logarithm else y, trials, precision, lower, upper)
        positive(out[:-1], seen, link, predictor, values[:-1])
        _with_hurdle(out, y, by_row(values[-1], len(predictor)))

    def tail(edge: Edge, link: int, predictor: float, first: float, second: float) -> Tail:
        above = Tail(0.0, 0.0, 0.0, 0.0, 0.0)
        if edge.bound > 0:
            seen = Edge(np.log(edge.bound) if of_logarithm else edge.bound, True, 1.0)
            above = positive_tail(seen, link, predictor, first, 0.0)
        return among_nonzero(edge, above, second, False)

    return staticmethod(kernel(rows)), staticmethod(kernel(tail))


class _Hurdle(WithZeros):
    zero_name = "hu"

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        kept = sample.y > 0
        y, weights = self._seen(sample.y[kept]), sample.weights[kept]
        mean = float(np.average(y, weights=weights))
        spread = np.average((y - mean) ** 2, weights=weights) ** 0.5
        positives = Sample(y, weights, weights.sum(), mean, spread, 1.0, 1.0)
        return self._base.starting_values(positives) | {
            "hu": self._zero_start(self._zero_share(sample))
        }

    def _seen(self, y: Array) -> Array:
        """Positive responses as the other family's kernel takes them."""
        return y

    def rough_centres(self, outcomes: Outcomes) -> Array:
        kept, centres = outcomes.y > 0, np.zeros(len(outcomes.y))
        if kept.any():
            centres += self._seen(outcomes.y[kept]).mean()
            centres[kept] = self._seen(outcomes.y[kept])
        return centres

    def base_measure(self, outcomes: Outcomes) -> Array:
        seen = outcomes._replace(y=self._seen(np.where(outcomes.y > 0, outcomes.y, 1)))
        return self._base.base_measure(seen) * (outcomes.y > 0)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        entries = self._positive_information(outcomes, predictor, parameters, of_mean)
        entries = {pair: values * (outcomes.y > 0) for pair, values in entries.items()}
        return entries | {("hu", "hu"): as_chance(parameters[-1]) / (1 + parameters[-1])}

    def _positive_information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        return self._base.information(outcomes, predictor, parameters[:-1], of_mean)

    def cdf(self, y: Array, given: Given) -> Array:
        beyond = 1 - self._base.cdf(np.maximum(y, 0), self._split(given)[0])
        return np.where(y < 0, 0, 1 - self._rate(given) * beyond)


class _CountHurdle(_Hurdle):
    support = "count"
    mean_link = "truncated log"

    @property
    def declared(self) -> tuple[Parameter, ...]:
        return tuple(parameter._replace(moves_mean=True) for parameter in super().declared)

    def extremes(self, outcomes: Outcomes) -> Array:
        return -1.0 * (outcomes.y <= 1)

    def _positive_information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        log_chance, scores, of_counts = self._scores_at_zero(outcomes, predictor, parameters)
        odds = 1 / np.expm1(-log_chance)
        return {
            (name, other): (1 + odds)
            * (of_counts.get((name, other), 0) - odds * score * scores[other])
            for name, score in scores.items()
            for other in scores.keys() - {MEAN}
        }

    def _rate(self, given: Given) -> Array:
        base, zero = self._split(given)
        return (1 - zero) / -np.expm1(-self._events(base))

    def _events(self, base: Given) -> Array:
        """−log f(0). A count is made of a Poisson number of batches, which has this mean."""
        raise NotImplementedError

    def _first_event(self, base: Given, rng: np.random.Generator) -> Array:
        """When the first batch comes, in units of `_events`, given that there is one."""
        return -np.log1p(rng.uniform(size=base.centre.shape) * np.expm1(-self._events(base)))

    def mean(self, given: Given) -> tuple[Array, Array]:
        below, at, above = (
            given.centre * factor * self._rate(given._replace(centre=given.centre * factor))
            for factor in (1 - STEP, 1, 1 + STEP)
        )
        return at, (above - below) / (2 * STEP * given.centre)


class HurdlePoisson(_CountHurdle):
    name = "hurdle_poisson"
    base, distribution = Poisson, "HurdlePoisson"
    kernel, tail = count_kernels(Poisson, _cut_zero, is_truncated=True)

    def _events(self, base: Given) -> Array:
        return base.centre

    def _draw_base(self, base: Given, rng: np.random.Generator) -> Array:
        left = (base.centre - self._first_event(base, rng)).clip(0)
        return 1 + self._base.draw(base._replace(centre=left), rng)


class HurdleNegativeBinomial(_CountHurdle):
    name = "hurdle_negbinomial"
    base, distribution = NegativeBinomial, "HurdleNegativeBinomial"
    kernel, tail = count_kernels(NegativeBinomial, _cut_zero, is_truncated=True)

    def _events(self, base: Given) -> Array:
        return base.parameters[0] * np.log1p(base.centre / base.parameters[0])

    def _draw_base(self, base: Given, rng: np.random.Generator) -> Array:
        """Counts come at a gamma rate. After the first, that rate's shape is larger by one."""
        (alpha,) = base.parameters
        waited = alpha * np.expm1(self._first_event(base, rng) / alpha)
        left = (base.centre - waited).clip(0) * (alpha + 1) / (alpha + waited)
        return 1 + self._base.draw(Given(left, [alpha + 1]), rng)


class _ContinuousHurdle(_Hurdle):
    ends = -np.finfo(float).tiny, np.inf
    mean_link = "log"
    has_atom = True

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        values = evaluator.numbers(response)
        if (values < 0).any():
            raise DataError(
                f"The {self.name} family needs zeros and positive values, but {response.label} "
                f"holds {values.min():g}. Use another family, or drop those rows."
            )
        return values, None

    def extremes(self, outcomes: Outcomes) -> Array:
        return -1.0 * (outcomes.y == 0)

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        return self._base.noise_fraction(parameters[:-1], sample)


class HurdleGamma(_ContinuousHurdle):
    name = "hurdle_gamma"
    support = "nonnegative"
    base, distribution = Gamma, "HurdleGamma"
    kernel, tail = _continuous_kernels(Gamma, of_logarithm=False)


class HurdleLogNormal(_ContinuousHurdle):
    name = "hurdle_lognormal"
    links = ("identity",)
    support = "real"
    base, distribution = LogNormal, "HurdleLogNormal"
    kernel, tail = _continuous_kernels(LogNormal, of_logarithm=True)
    sd_place = 0

    def _seen(self, y: Array) -> Array:
        return np.log(y)

"""Overdispersed successes: binomial, with a chance that is Beta(μφ, (1 − μ)φ) from row to row."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from bayesmixed.common import Array, FormulaError
from bayesmixed.compiled import kernel
from bayesmixed.families.beta import draw_chances, positive_shapes, shape_information, shapes
from bayesmixed.families.binomial import Binomial
from bayesmixed.families.gamma import shape_prior
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import chance_and_slopes, through_link
from bayesmixed.families.records import Given, Outcomes, Parameter, Sample, StartingValue
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.gammas import rising, trigamma_drop
from bayesmixed.terms.evaluate import Evaluator

_MAX_SUMMED = 300  # trials


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, trials, phis = outcomes.y, outcomes.trials, parameters[0]
    for row in range(len(y)):
        mean, rest, slope, bend = chance_and_slopes(link, predictor[row])
        phi, hits, misses = phis[min(row, len(phis) - 1)], y[row], trials[row] - y[row]
        a, b = mean * phi, rest * phi
        of_hits, of_misses, of_all = rising(a, hits), rising(b, misses), rising(phi, trials[row])
        density = of_hits[0] + of_misses[0] - of_all[0]
        density += (hits * np.log(mean) if hits else 0) + (misses * np.log(rest) if misses else 0)
        out[DENSITY, row] = density
        out[PARAMETERS, row] = mean * of_hits[1] + rest * of_misses[1] - of_all[1]
        # The expectation would cost a sum over all counts, and this is positive already.
        curvature = phi**2 * (trigamma_drop(a, hits) + trigamma_drop(b, misses))
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            phi * (of_hits[1] - of_misses[1]), curvature, curvature, slope, bend
        )


@kernel
def _log_chances(trials: int, a: float, b: float) -> Array:
    """Of each count, up to a constant."""
    logs = np.zeros(trials + 1)
    for count in range(trials):
        left = trials - count
        logs[count + 1] = logs[count] + np.log(left * (a + count) / ((count + 1) * (b + left - 1)))
    return logs


@kernel
def _expected_curvatures(trials: Array, a: Array, b: Array) -> Array:
    """In a, in b and, negatively, in their sum. Beyond some hundred trials, these change little,
    so that many serve for more. They only steer the fitters' steps."""
    curvatures = np.zeros((3, len(trials)))
    for row in range(len(trials)):
        size = int(min(trials[row], _MAX_SUMMED))
        logs = _log_chances(size, a[row], b[row])
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        of_a = of_b = 0.0
        for count in range(size):
            of_a, of_b = of_a + (a[row] + count) ** -2, of_b + (b[row] + count) ** -2
            curvatures[0, row] += chances[count + 1] * of_a
            curvatures[1, row] += chances[size - count - 1] * of_b
            curvatures[2, row] += (a[row] + b[row] + count) ** -2
    return curvatures


@kernel
def _below(y: Array, trials: Array, a: Array, b: Array) -> Array:
    below = np.empty(len(y))
    for row in range(len(y)):
        logs = _log_chances(int(trials[row]), a[row], b[row])
        chances = np.exp(logs - logs.max())
        below[row] = chances[: max(int(np.floor(y[row])) + 1, 0)].sum() / chances.sum()
    return below


class BetaBinomial(Binomial):
    name = "beta_binomial"
    takes_partitions = False
    kernel = staticmethod(_rows)
    synonyms: ClassVar[dict[str, str]] = {"kappa": "phi"}
    pearson_from_moments = True
    declared = (Parameter("phi"),)
    is_concave = False
    is_logistic = False
    laplace_by_curvature = True

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        # φ^(−1/2) is about the sd of the rows' log odds, in units of one trial's.
        detectable = sample.trials**-0.5 * sample.observations**-0.25
        ceiling = max(300.0, sample.trials * sample.observations**0.5)
        return {"phi": StartingValue(5.0, shape_prior(), ceiling=ceiling, detectable=detectable)}

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        if not response.calls("cbind"):
            raise FormulaError(
                f"Single trials cannot be overdispersed. Give the beta_binomial family counts, as "
                f"in {response.label} | trials(n), or use family='bernoulli'."
            )
        return self

    def base_measure(self, outcomes: Outcomes) -> Array:
        y, trials = outcomes.y, outcomes.trials
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        a, b = shapes(Given(self.unlinked(predictor)[0], parameters))
        curvatures = _expected_curvatures(outcomes.trials, a, b)
        return shape_information(self, predictor, parameters[0], *curvatures)

    def variance(self, given: Given) -> Array:
        (phi,) = given.parameters
        return super().variance(given) * (phi + given.trials) / (phi + 1)

    def cdf(self, y: Array, given: Given) -> Array:
        parts = np.broadcast_arrays(y, given.trials, *shapes(given))
        return _below(*(part.astype(float).ravel() for part in parts)).reshape(parts[0].shape)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return super().draw(given._replace(centre=draw_chances(given, rng)), rng)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "BetaBinomial", {"n": given.trials.astype(int)} | positive_shapes(given, math)

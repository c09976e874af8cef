"""Proportions strictly between 0 and 1: Beta(μφ, (1 − μ)φ), whose variance is μ(1 − μ)/(1 + φ)."""

from math import lgamma
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.binomial import CHANCE_LINKS
from bayesmixed.families.gamma import shape_prior
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import chance_and_slopes, through_link
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import MEAN, Given, Outcomes, Parameter, Sample, StartingValue
from bayesmixed.families.tails import Edge, Tail
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.gammas import digamma, trigamma
from bayesmixed.numerics.incomplete import beta_tail
from bayesmixed.terms.evaluate import Evaluator

_TINY = 1e-30


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, phis = outcomes.y, parameters[0]
    phi = log_gamma = psi = 0.0
    for row in range(len(y)):
        if row < len(phis) and phis[row] != phi:
            phi, log_gamma, psi = phis[row], lgamma(phis[row]), digamma(phis[row])
        mean, rest, slope, bend = chance_and_slopes(link, predictor[row])
        a, b, log_y, log_rest = mean * phi, rest * phi, np.log(y[row]), np.log1p(-y[row])
        out[DENSITY, row] = log_gamma - lgamma(a) - lgamma(b) + a * log_y + b * log_rest
        by_a, by_b = log_y - digamma(a), log_rest - digamma(b)
        out[PARAMETERS, row] = psi + mean * by_a + rest * by_b
        information = phi**2 * (trigamma(a) + trigamma(b))
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            phi * (by_a - by_b), information, information, slope, bend
        )


@kernel
def _by_predictor(edge: Edge, link: int, predictor: float, phi: float) -> tuple[float, float]:
    mean, rest, slope, _ = chance_and_slopes(link, predictor)
    y, rate = edge.bound, phi * slope
    return beta_tail(mean * phi, rest * phi, y, 1 - y, rate, -rate, edge.is_above)


@kernel
def _tail(edge: Edge, link: int, predictor: float, phi: float, _: float) -> Tail:
    """The mean moves both shapes, so the curvature has no closed form."""
    mean, rest = chance_and_slopes(link, predictor)[:2]
    y, step = edge.bound, 1e-3 / np.sqrt(1 + phi)
    by_phi = beta_tail(mean * phi, rest * phi, y, 1 - y, mean, rest, edge.is_above)[1]
    log_chance, score = _by_predictor(edge, link, predictor, phi)
    fall = _by_predictor(edge, link, predictor - step, phi)[1]
    fall -= _by_predictor(edge, link, predictor + step, phi)[1]
    return Tail(log_chance, score, fall / (2 * step), by_phi, 0.0)


def shapes(given: Given) -> tuple[Any, Any]:
    return given.centre * given.parameters[0], (1 - given.centre) * given.parameters[0]


def shape_information(
    family: Family, predictor: Array, phi: Array, of_a: Array, of_b: Array, of_sum: Array
) -> dict[tuple[str, str], Any]:
    """From the information about the shapes a and b, which is diag(of_a, of_b) less `of_sum`."""
    mean, slope = family.unlinked(predictor)
    return {
        (MEAN, MEAN): (phi * slope) ** 2 * (of_a + of_b),
        (MEAN, "phi"): phi**2 * slope * (mean * of_a - (1 - mean) * of_b),
        ("phi", "phi"): (phi**2 * (mean**2 * of_a + (1 - mean) ** 2 * of_b - of_sum)).clip(0),
    }


class Beta(Family):
    name = "beta"
    links = CHANCE_LINKS
    support = "unit"
    kernel, tail = staticmethod(_rows), staticmethod(_tail)
    synonyms: ClassVar[dict[str, str]] = {"kappa": "phi"}
    pearson_from_moments = True
    declared = (Parameter("phi"),)
    laplace_by_curvature = True

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        start = sample.mean * (1 - sample.mean) / (sample.spread or 0.1) ** 2
        return {"phi": StartingValue(start, shape_prior(), information=0.5)}

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        values = evaluator.numbers(response)
        if (outside := (values <= 0) | (values >= 1)).any():
            raise DataError(
                f"The beta family needs values strictly between 0 and 1, but {response.label} "
                f"holds {values[outside][0]:g}. Divide percentages by 100. For successes among "
                "trials, use family='beta_binomial'. Values that were rounded to 0 or 1 can be "
                "censored at the nearest ones that were not, with cens()."
            )
        return values, None

    def base_measure(self, outcomes: Outcomes) -> Array:
        return -np.log(outcomes.y) - np.log1p(-outcomes.y)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        a, b = shapes(Given(self.unlinked(predictor)[0], parameters))
        return shape_information(
            self, predictor, parameters[0], *special.polygamma(1, [a, b, a + b])
        )

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        return (sample.mean * (1 - sample.mean) / (1 + parameters[0].max())) ** 0.5 / sample.spread

    def variance(self, given: Given) -> Array:
        return given.centre * (1 - given.centre) / (1 + given.parameters[0])

    def cdf(self, y: Array, given: Given) -> Array:
        return special.betainc(*shapes(given), np.clip(y, 0, 1))

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return draw_chances(given, rng)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Beta", positive_shapes(given, math)


def positive_shapes(given: Given, math: Any) -> dict[str, Any]:
    """By PyMC's names. Wide priors reach means that round to 0 or 1, which no draw could take."""
    a, b = shapes(given)
    return {"alpha": math.maximum(a, _TINY), "beta": math.maximum(b, _TINY)}


def draw_chances(given: Given, rng: np.random.Generator) -> Array:
    return np.asarray(rng.beta(*positive_shapes(given, np).values()))

"""Positive responses whose sd is proportional to their mean: the variance is μ²/α."""

from math import lgamma
from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import LOG, mean_and_slopes, through_link
from bayesmixed.families.positive import PositiveWithShape
from bayesmixed.families.records import Given, Outcomes, PriorChoice, Sample, StartingValue
from bayesmixed.families.tails import Edge, Tail, moving_with_mean
from bayesmixed.numerics.gammas import LARGE, digamma, half_deviance, stirling
from bayesmixed.numerics.incomplete import gamma_tail

SHAPE_START = 2.0


def shape_prior(unit: float = 1.0) -> PriorChoice:
    """Nearly flat in log α from about the unit up."""
    return "InverseGamma", {"alpha": 0.4, "beta": 0.3 * unit}


@kernel
def _large(log_ratio: float, shape: float) -> tuple[float, float]:
    """For a value exp(log_ratio) times its mean, and a large shape: the log-density of the value's
    logarithm, and the slope of that in the shape."""
    deviance = half_deviance(1.0, log_ratio)
    density = np.log(shape) - stirling(shape) - shape * deviance
    return density, (0.5 + 1 / (12 * shape)) / shape - deviance


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, precision, alphas = outcomes.y, outcomes.precision, parameters[0]
    shape = log_shape = log_gamma = psi = 0.0
    for row in range(len(y)):
        previous, shape = shape, alphas[min(row, len(alphas) - 1)] * precision[row]
        if shape != previous:
            log_shape, log_gamma, psi = np.log(shape), lgamma(shape), digamma(shape)
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        log_mean = predictor[row] if link == LOG else np.log(mean)
        ratio, log_ratio = y[row] / mean, np.log(y[row]) - log_mean
        density = shape * (log_shape + log_ratio - ratio) - log_gamma
        by_shape = log_shape + 1 + log_ratio - ratio - psi
        if shape > LARGE:
            density, by_shape = _large(log_ratio, shape)
        out[DENSITY, row], out[PARAMETERS, row] = density, by_shape * precision[row]
        information = shape / mean**2
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            shape * (ratio - 1) / mean, information * (2 * ratio - 1), information, slope, bend
        )


@kernel
def _tail(edge: Edge, link: int, predictor: float, alpha: float, _: float) -> Tail:
    mean, slope, bend = mean_and_slopes(link, predictor)
    shape = alpha * edge.precision
    x = shape * edge.bound / mean
    log_chance, by_shape = gamma_tail(shape, x, edge.is_above)
    log_flow = shape * np.log(x) - x - lgamma(shape) - np.log(mean)
    growth = (x - shape - 1) / mean
    score, curvature = moving_with_mean(edge, log_chance, log_flow, growth, slope, bend)
    by_shape -= score / slope * mean / shape  # x moves with the shape, as it does against the mean
    return Tail(log_chance, score, curvature, by_shape * edge.precision, 0.0)


def _shape(given: Given) -> Array:
    return given.parameters[0] * given.precision


class Gamma(PositiveWithShape):
    name = "gamma"
    links = ("log", "inverse", "identity")
    kernel, tail = staticmethod(_rows), staticmethod(_tail)
    takes_precision = True

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        unit = 1 / sample.precision
        return {"alpha": StartingValue(SHAPE_START * unit, shape_prior(unit))}

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        shape = parameters[0] * outcomes.precision
        exact = shape**2 * special.polygamma(1, shape) - shape
        return {("alpha", "alpha"): np.where(shape < LARGE, exact, 0.5 + 1 / (6 * shape))}

    def dispersion(self, constants: Array) -> float:
        return 1.0 if self.modelled else float(1 / constants[0])

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        return (parameters[0].max() * sample.precision) ** -0.5 * sample.mean / sample.spread

    def variance(self, given: Given) -> Array:
        return given.centre**2 / _shape(given)

    def cdf(self, y: Array, given: Given) -> Array:
        return special.gammainc(_shape(given), _shape(given) * y / given.centre)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return rng.gamma(_shape(given), given.centre / _shape(given))

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Gamma", {"alpha": _shape(given), "beta": _shape(given) / given.centre}

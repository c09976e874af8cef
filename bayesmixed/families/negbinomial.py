"""Overdispersed counts: Poisson with gamma rates, so that the variance is μ + μ²/α."""

from math import lgamma
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.gamma import SHAPE_START, shape_prior
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE, by_row
from bayesmixed.families.links import LOG, mean_and_slopes, through_link
from bayesmixed.families.poisson import Poisson
from bayesmixed.families.records import Given, Outcomes, Parameter, Sample, StartingValue
from bayesmixed.families.tails import Edge, Tail, moving_with_mean
from bayesmixed.numerics.elementary import log1p
from bayesmixed.numerics.gammas import (
    LARGE,
    digamma,
    gamma_ratio,
    half_deviance,
    has_large,
    remainder,
)
from bayesmixed.numerics.incomplete import beta_tail, log_beta_kernel

_TABULATED = 128
_STEP = 0.4  # good to six digits
_NODES = np.exp(np.arange(-13, 4, _STEP))


@kernel
def _log_ratio(top: float, bottom: float, difference: float) -> float:
    return np.log1p(difference / bottom) if 2 * abs(difference) < bottom else np.log(top / bottom)


@kernel
def _large(count: float, mean: float, shape: float) -> float:
    """The log-density of a large count, but for the count's `remainder`."""
    total = count + shape
    log_share = _log_ratio(total, mean + shape, count - mean)
    log_ratio = _log_ratio(mean * total, count * (mean + shape), shape * (mean - count))
    constant = remainder(total) - remainder(shape) - np.log1p(count / shape)
    return constant - half_deviance(shape, log_share) - half_deviance(count, log_ratio)


@kernel
def _gamma_ratios(out: Array, y: Array, alphas: Array) -> None:
    """The part of the density, and of its slope in α, that the mean does not enter."""
    # Under one α, the few counts that most rows have are worked out once each.
    known = np.full((_TABULATED, 2), np.nan)
    alpha = log_gamma = psi = 0.0
    varies = alphas.min() != alphas.max()  # another parameter's predictor spreads it over the rows
    for row in range(len(y)):
        if y[row] == 0:
            out[DENSITY, row] = out[PARAMETERS, row] = 0.0
            continue
        previous, alpha = alpha, alphas[min(row, len(alphas) - 1)]
        if alpha != previous:
            log_gamma, psi = lgamma(alpha), digamma(alpha)
        if varies or not 0 <= y[row] < _TABULATED:
            out[DENSITY, row], out[PARAMETERS, row] = gamma_ratio(alpha, y[row], log_gamma, psi)
            continue
        count = int(y[row])
        if np.isnan(known[count, 0]):
            known[count, 0], known[count, 1] = gamma_ratio(alpha, y[row], log_gamma, psi)
        out[DENSITY, row], out[PARAMETERS, row] = known[count, 0], known[count, 1]


@inlined_kernel
def _fill(out: Array, y: Array, link: int, predictor: Array, alphas: Array) -> None:
    for row in range(len(y)):
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        log_mean, alpha = predictor[row] if link == LOG else np.log(mean), alphas[row]
        logarithm, total, residual = log1p(mean / alpha), mean + alpha, y[row] - mean
        out[DENSITY, row] += y[row] * log_mean - (y[row] + alpha) * logarithm
        out[PARAMETERS, row] -= residual / total + logarithm
        information = alpha / (mean * total)
        curvature = information * (y[row] / mean + residual / total)
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            residual * information, curvature, information, slope, bend
        )


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y = outcomes.y
    alphas = by_row(parameters[0], len(y))
    _gamma_ratios(out, y, parameters[0])
    if link == LOG:
        _fill(out, y, LOG, predictor, alphas)
    else:
        _fill(out, y, link, predictor, alphas)
    for row in range(len(y) if has_large(y) else 0):
        if y[row] > LARGE:
            mean = mean_and_slopes(link, predictor[row])[0]
            out[DENSITY, row] = _large(y[row], mean, alphas[row])


@kernel
def _tail(edge: Edge, link: int, predictor: float, alpha: float, _: float) -> Tail:
    """The chance of at most y is that of a Beta(α, y + 1) variable below α/(α + μ)."""
    mean, slope, bend = mean_and_slopes(link, predictor)
    y, total = edge.bound, alpha + mean
    beta = alpha, y + 1, alpha / total, mean / total, 1.0, 0.0
    log_chance, by_alpha = beta_tail(*beta, edge.is_above)
    log_flow = log_beta_kernel(*beta)[0] - np.log(mean)
    growth = y / mean - (y + alpha + 1) / total
    score, curvature = moving_with_mean(edge, log_chance, log_flow, growth, slope, bend)
    return Tail(log_chance, score, curvature, by_alpha - score / slope * mean / alpha, 0.0)


def _information_about_shape(mean: Array, alpha: Array) -> Array:
    """About log α. That is α² times ψ′(α) − E ψ′(α + y) − μ/(α(α + μ)), which is

        ∫ exp(−αt)·[t·(1 − E exp(−ty))/(1 − exp(−t)) − (1 − exp(−μt))] dt.

    The trapezoidal rule in log αt costs the same for any size of count.
    """
    total = np.zeros(len(mean))
    for node in _NODES:
        t = node / alpha
        rise = -np.expm1(-t)
        beyond = -np.expm1(-alpha * np.log1p(mean * rise / alpha))
        total += node * np.exp(-node) * (t * beyond / rise + np.expm1(-mean * t))
    # What the variance alone says of α is a lower bound, and is close where rounding sets in.
    return np.maximum(alpha * _STEP * total, (mean / (mean + alpha)) ** 2 * alpha / (2 * alpha + 2))


class NegativeBinomial(Poisson):
    name = "negbinomial"
    kernel, tail = staticmethod(_rows), staticmethod(_tail)
    synonyms: ClassVar[dict[str, str]] = {"shape": "alpha", "theta": "alpha"}
    declared = (Parameter("alpha"),)

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        # α^(−1/2) is the sd of the rows' rates.
        detectable = sample.mean**-0.5 * sample.observations**-0.25
        ceiling = max(300.0, sample.mean * sample.observations**0.5)
        return {
            "alpha": StartingValue(
                SHAPE_START, shape_prior(), ceiling=ceiling, detectable=detectable
            )
        }

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        mean = self.unlinked(predictor)[0]
        return {("alpha", "alpha"): _information_about_shape(mean, parameters[0])}

    def variance(self, given: Given) -> Array:
        return given.centre + given.centre**2 / given.parameters[0]

    def cdf(self, y: Array, given: Given) -> Array:
        (alpha,) = given.parameters
        return special.betainc(alpha, y + 1, alpha / (alpha + given.centre))

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        (alpha,) = given.parameters
        return super().draw(given._replace(centre=rng.gamma(alpha, given.centre / alpha)), rng)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "NegativeBinomial", {"mu": given.centre, "alpha": given.parameters[0]}

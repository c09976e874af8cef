"""Inverse links, with the derivatives that the log-densities need."""

import math
from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.numerics.elementary import exp, log1p

LINKS = ("identity", "log", "inverse", "sqrt", "logit", "probit", "cloglog")
IDENTITY, LOG, INVERSE, SQRT, LOGIT, PROBIT, CLOGLOG = range(len(LINKS))


@inlined_kernel
def mean_and_slopes(link: int, predictor: float) -> tuple[float, float, float]:
    """The mean, and its first two derivatives; NaN outside the link's domain."""
    if link == IDENTITY:
        return predictor, 1.0, 0.0
    if link == LOG:
        mean = exp(predictor)
        return mean, mean, mean
    if predictor <= 0:
        return np.nan, np.nan, np.nan
    if link == INVERSE:
        return 1 / predictor, -1 / predictor**2, 2 / predictor**3
    return predictor**2, 2 * predictor, 2.0


@inlined_kernel
def tails(link: int, x: float) -> tuple[float, float, float, float, float]:
    """For a distribution function F with density f: log F, log(1 − F), f/F, f/(1 − F), f′/f."""
    if link == CLOGLOG:
        rate = np.exp(min(x, 700.0))
        below = -np.expm1(-rate)
        if x < -30:
            return x, -rate, 1.0, rate, 1 - rate
        return np.log(below), -rate, np.exp(x - rate) / below, rate, 1 - rate
    size = abs(x)
    if link == LOGIT:
        odds = exp(-size)
        large, far = -log1p(odds), 1 / (1 + odds)
        small, near = large - size, odds * far
        bend = near - far
    else:
        log_density = -0.5 * (x * x + np.log(2 * np.pi))
        if size < 30:
            tail, density = math.erfc(size / np.sqrt(2)) / 2, np.exp(log_density)
            small = np.log(tail)
            large = np.log1p(-tail)
            far = density / tail
            near = density / (1 - tail)
        else:
            far = size + 1 / (size + 2 / (size + 3 / (size + 4 / size)))  # Mills's ratio
            small, large, near = log_density - np.log(far), 0.0, 0.0
        bend = -size
    return (large, small, near, far, bend) if x > 0 else (small, large, far, near, -bend)


@inlined_kernel
def chance_and_slopes(link: int, predictor: float) -> tuple[float, float, float, float]:
    """F, 1 − F, and F's first two derivatives."""
    below, above, rising, _, bend = tails(link, predictor)
    chance = np.exp(below)
    return chance, np.exp(above), rising * chance, rising * chance * bend


@kernel
def inverse_link(link: int, predictor: Array) -> tuple[Array, Array]:
    """The means and their slopes."""
    means, slopes = np.empty(len(predictor)), np.empty(len(predictor))
    if link == LOGIT:  # without logarithms, which are most of the cost of averaging over draws
        for row in range(len(predictor)):
            odds = exp(-abs(predictor[row]))
            larger = 1 / (1 + odds)
            means[row] = larger if predictor[row] > 0 else odds * larger
            slopes[row] = odds * larger**2
        return means, slopes
    for row in range(len(predictor)):
        if link >= LOGIT:
            means[row], _, slopes[row], _ = chance_and_slopes(link, predictor[row])
        else:
            means[row], slopes[row], _ = mean_and_slopes(link, predictor[row])
    return means, slopes


def apply_link(link: str, mean: Any) -> Any:
    functions: dict[str, Any] = {"log": np.log, "inverse": np.reciprocal, "sqrt": np.sqrt}
    functions |= {"logit": special.logit, "probit": special.ndtri, "identity": np.positive}
    return functions.get(link, lambda p: np.log(-np.log1p(-p)))(mean)


@inlined_kernel
def through_link(
    score: float, curvature: float, information: float, slope: float, bend: float
) -> tuple[float, float, float]:
    """From the mean to the predictor, given the inverse link's first two derivatives."""
    return score * slope, curvature * slope**2 - score * bend, information * slope**2

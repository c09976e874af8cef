"""Log-densities of large counts and shapes, in Loader's saddle-point form.

At a count of 1e9, the usual terms are near 2e10 and cancel to a few units. Here the large parts
cancel in the algebra instead: what is left is a deviance, and log-factorials less their leading
terms.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel

LARGE = 1000.0


@kernel
def _stirling(x: Any) -> Any:
    return 0.5 * np.log(2 * np.pi * x) + (1 - 1 / (30 * x * x)) / (12 * x)


@kernel
def remainder(x: float) -> float:
    """log x! − x·log x + x, for a positive x."""
    return _stirling(x) if x > LARGE else math.lgamma(x + 1) - x * np.log(x) + x


def reduced_log_factorial(x: Array) -> Array:
    """`remainder` of an array, which may hold zeros."""
    direct = special.gammaln(x + 1) - special.xlogy(x, x) + x
    return np.where(x > LARGE, _stirling(np.maximum(x, LARGE)), direct)


@kernel
def half_deviance(count: float, log_ratio: float) -> float:
    """Half the Poisson deviance of a count whose mean is exp(log_ratio) times as large."""
    return count * (np.expm1(log_ratio) - log_ratio)


@kernel
def binomial_part(count: float, trials: float, log_chance: float) -> float:
    """The successes' or the failures' share of the log-density."""
    if count == 0:
        return -trials * np.exp(log_chance)
    return -half_deviance(count, log_chance - np.log(count / trials))


@kernel
def large_negative_binomial(count: float, mean: float, shape: float) -> float:
    """The log-density, but for the count's own `remainder`."""
    total = count + shape
    log_share = _log_ratio(total, mean + shape, count - mean)
    log_ratio = _log_ratio(mean * total, count * (mean + shape), shape * (mean - count))
    constant = remainder(total) - remainder(shape) - np.log1p(count / shape)
    return constant - half_deviance(shape, log_share) - half_deviance(count, log_ratio)


@kernel
def _log_ratio(top: float, bottom: float, difference: float) -> float:
    return np.log1p(difference / bottom) if 2 * abs(difference) < bottom else np.log(top / bottom)


@kernel
def large_gamma(log_ratio: float, shape: float) -> tuple[float, float]:
    """For a value exp(log_ratio) times its mean: the log-density of its logarithm, and the slope
    of that in the shape."""
    deviance = half_deviance(1.0, log_ratio)
    density = np.log(shape) - _stirling(shape) - shape * deviance
    return density, (0.5 + 1 / (12 * shape)) / shape - deviance

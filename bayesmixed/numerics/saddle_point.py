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
def has_large(values: Array) -> bool:
    count = 0
    for row in range(len(values)):
        count += values[row] > LARGE
    return count > 0


@kernel
def stirling(x: Any) -> Any:
    return 0.5 * np.log(2 * np.pi * x) + (1 - 1 / (30 * x * x)) / (12 * x)


@kernel
def remainder(x: float) -> float:
    """log x! − x·log x + x, for a positive x."""
    return stirling(x) if x > LARGE else math.lgamma(x + 1) - x * np.log(x) + x


def reduced_log_factorial(x: Array) -> Array:
    """`remainder` of an array, which may hold zeros."""
    direct = special.gammaln(x + 1) - special.xlogy(x, x) + x
    return np.where(x > LARGE, stirling(np.maximum(x, LARGE)), direct)


@kernel
def half_deviance(count: float, log_ratio: float) -> float:
    """Half the Poisson deviance of a count whose mean is exp(log_ratio) times as large."""
    return count * (np.expm1(log_ratio) - log_ratio)

"""Gamma functions, and the log-densities that are made of them.

Log-densities of large counts and shapes, in Loader's saddle-point form.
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
def digamma(x: float) -> float:
    total = 0.0
    while x < 10:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + np.log(x) - 0.5 / x - series


@kernel
def gamma_ratio(x: float, step: float, log_gamma: float, psi: float) -> tuple[float, float]:
    """log Γ(x + step) − log Γ(x) − step·log x, and ψ(x + step) − ψ(x), given log Γ(x) and ψ(x).

    Both vanish for large x, where Stirling's series keeps the digits that subtraction would lose.
    """
    later = x + step
    if x < LARGE:
        return math.lgamma(later) - log_gamma - step * np.log(x), digamma(later) - psi
    logarithm, gap = np.log1p(step / x), step / (x * later)
    ratio = (later - 0.5) * logarithm - step - gap / 12
    return ratio, logarithm + gap * (0.5 + (1 / x + 1 / later) / 12)


@kernel
def student_constant(nu: float, size: float) -> tuple[float, float]:
    return gamma_ratio(nu / 2, size / 2, math.lgamma(nu / 2), digamma(nu / 2))


@kernel
def student_density(
    nu: float, size: float, squares: float, constant: tuple[float, float]
) -> tuple[float, float]:
    """The log-density of a standard t vector of this size and squared length; its slope in ν."""
    logarithm = np.log1p(squares / nu)
    density = constant[0] - size / 2 * np.log(2 * np.pi) - (nu + size) / 2 * logarithm
    return density, (constant[1] + (squares - size) / (nu + squares) - logarithm) / 2


@kernel
def student_terms(nu: float, sizes: Array, squares: Array) -> tuple[Array, float, Array]:
    """For standard t vectors of these sizes and squared lengths: their log-densities, the slope
    of the sum in ν, and their expected gamma weights."""
    densities, by_nu, weights = np.empty(len(sizes)), 0.0, np.empty(len(sizes))
    for index in range(len(sizes)):
        size = sizes[index]
        densities[index], slope = student_density(
            nu, size, squares[index], student_constant(nu, size)
        )
        by_nu += slope
        weights[index] = (nu + size) / (nu + squares[index])
    return densities, by_nu, weights


@kernel
def trigamma_drop(x: float, step: float) -> float:
    """ψ′(x) − ψ′(x + step), which keeps its digits where x is large."""
    total = 0.0
    while x < 15:
        total += 1 / x**2 - 1 / (x + step) ** 2
        x += 1
    near, far = 1 / x, 1 / (x + step)
    gap = near if step == np.inf else step * near * far
    return total + gap * (1 + (near + far) / 2) + _trigamma_rest(near) - _trigamma_rest(far)


@kernel
def _trigamma_rest(inverse: float) -> float:
    r = inverse**2
    return inverse * r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66))))


@kernel
def trigamma(x: float) -> float:
    return trigamma_drop(x, np.inf)


@kernel
def rising(x: float, step: float) -> tuple[float, float]:
    """`gamma_ratio`, from x alone."""
    if step == 0:
        return 0.0, 0.0
    return gamma_ratio(x, step, math.lgamma(x), digamma(x))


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

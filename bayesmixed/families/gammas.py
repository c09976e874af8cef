"""Gamma functions, and the Student's t density that is made of them."""

import math

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.large import LARGE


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

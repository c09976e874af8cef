"""The logarithms of the gamma and beta distributions' tails, with their slopes in the shapes.

The series and continued fractions are evaluated with a tiny imaginary part in the shapes. That part
of the result is then the slope, exact to rounding (the complex step).
"""

import math

import numpy as np

from bayesmixed.compiled import kernel
from bayesmixed.numerics.gammas import digamma, rising

_STEP, _TOLERANCE, _MOST_TERMS = 1e-30, 1e-15, 100_000


@kernel
def complement(logarithm: float, slope: float) -> tuple[float, float]:
    """From the logarithm of a chance and its slope, those of one less the chance."""
    rest = np.log(-np.expm1(logarithm)) if logarithm > -1 else np.log1p(-np.exp(logarithm))
    return rest, -slope * np.exp(logarithm - rest)


@kernel
def _has_settled(factor: complex, size: float) -> bool:
    """A fraction can end for a whole shape, and still move with it."""
    return not max(abs(factor.real - 1), abs(factor.imag) / _STEP * min(size, 1.0)) > _TOLERANCE


@kernel
def _lentz(term: complex, base: complex, top: complex, bottom: complex) -> tuple[complex, complex]:
    """One more level, term/(base + ...), of a continued fraction: its ratios of successive
    numerators and of denominators."""
    top, bottom = base + term / top, base + term / bottom
    return top if top != 0 else 1e-200 + 0j, bottom if bottom != 0 else 1e-200 + 0j


@kernel
def gamma_tail(shape: float, x: float, is_above: bool) -> tuple[float, float]:
    """Of a standard gamma variable beyond x or below it, with the slope in the shape."""
    if not (0 < x < np.inf and 0 < shape < np.inf):
        return np.nan, np.nan
    moved, sums_above = complex(shape, _STEP), x > shape + 1
    if sums_above:
        total = top = x + 1 - moved
        bottom = 1e200 + 0j
        for index in range(1, _MOST_TERMS):
            base = x + 1 + 2 * index - moved
            top, bottom = _lentz(index * (moved - index), base, top, bottom)
            total *= top / bottom
            if _has_settled(top / bottom, shape):
                break
        total = 1 / total
    else:
        total = term = 1 / moved
        for index in range(1, _MOST_TERMS):
            term *= x / (moved + index)
            total += term
            if term.real < 1e-18 * total.real:
                break
    logarithm = shape * np.log(x) - x - math.lgamma(shape) + np.log(total.real)
    slope = np.log(x) - digamma(shape) + total.imag / total.real / _STEP
    return (logarithm, slope) if sums_above == is_above else complement(logarithm, slope)


@kernel
def log_beta_kernel(
    a: float, b: float, x: float, rest: float, by_a: float, by_b: float
) -> tuple[float, float]:
    """log(xᵃ·restᵇ/B(a, b)) for rest = 1 − x, and its slope as the shapes move at these rates."""
    log_x = np.log(x) if x < 0.5 else np.log1p(-rest)
    log_rest = np.log(rest) if rest < 0.5 else np.log1p(-x)
    large, small = max(a, b), min(a, b)
    ratio, rise = rising(large, small)
    value = a * log_x + b * log_rest + ratio + small * np.log(large) - math.lgamma(small)
    other = digamma(a + b) - digamma(small)
    of_a, of_b = (rise, other) if a > b else (other, rise)
    return value, by_a * (log_x + of_a) + by_b * (log_rest + of_b)


@kernel
def beta_tail(
    a: float, b: float, x: float, rest: float, by_a: float, by_b: float, is_above: bool
) -> tuple[float, float]:
    """Of a beta variable beyond x or below it, with the slope as in `log_beta_kernel`."""
    if not (x > 0 and rest > 0 and 0 < a < np.inf and 0 < b < np.inf):
        return np.nan, np.nan
    if x * (b + 1) > rest * (a + 1):  # the fraction converges in the smaller tail
        a, b, x, rest, by_a, by_b, is_above = b, a, rest, x, by_b, by_a, not is_above
    first, second = complex(a, _STEP * by_a), complex(b, _STEP * by_b)
    total, top, bottom = 1 + 0j, 1 + 0j, 1e200 + 0j
    for index in range(_MOST_TERMS):
        place = first + 2 * index
        odd = -(first + index) * (first + second + index) * x / (place * (place + 1))
        top, bottom = _lentz(odd, 1 + 0j, top, bottom)
        factor = top / bottom
        even = (index + 1) * (second - index - 1) * x / ((place + 1) * (place + 2))
        top, bottom = _lentz(even, 1 + 0j, top, bottom)
        factor *= top / bottom
        total *= factor
        if _has_settled(factor, min(a, b) / max(abs(by_a), abs(by_b), 1.0)):
            break
    total *= first
    logarithm, slope = log_beta_kernel(a, b, x, rest, by_a, by_b)
    logarithm, slope = logarithm - np.log(total.real), slope - total.imag / total.real / _STEP
    return complement(logarithm, slope) if is_above else (logarithm, slope)

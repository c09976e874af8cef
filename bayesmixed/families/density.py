"""Each row's log-density and its derivatives, for the likelihood fits and the samplers alike.

`trials` holds the binomial's trials and, for the Gaussian, a multiplier of each row's precision.
Terms that depend on the data alone are left to `Family.base_measure`.
"""

import math

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.large import (
    LARGE,
    binomial_part,
    half_deviance,
    large_gamma,
    large_negative_binomial,
)
from bayesmixed.families.links import LOG, mean_and_slopes, tails

GAUSSIAN, STUDENT, POISSON, NEGATIVE_BINOMIAL, GAMMA, BINOMIAL, STOPPING, CUMULATIVE = range(8)
# The rows of the result; the gradient in the family's parameters follows them.
DENSITY, SCORE, CURVATURE, INFORMATION, PARAMETERS = range(5)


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
def _gamma_ratio(x: float, step: float, log_gamma: float, psi: float) -> tuple[float, float]:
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
def _student_constant(nu: float, size: float) -> tuple[float, float]:
    return _gamma_ratio(nu / 2, size / 2, math.lgamma(nu / 2), digamma(nu / 2))


@kernel
def _student(
    nu: float, size: float, squares: float, constant: tuple[float, float]
) -> tuple[float, float]:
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
        densities[index], slope = _student(nu, size, squares[index], _student_constant(nu, size))
        by_nu += slope
        weights[index] = (nu + size) / (nu + squares[index])
    return densities, by_nu, weights


@kernel
def _mean_based(
    out: Array, family: int, link: int, y: Array, trials: Array, predictor: Array, parameters: Array
) -> None:
    first = parameters[0] if len(parameters) else 1.0
    log_first, log_gamma, psi = np.log(first), math.lgamma(first), digamma(first)
    constant = _student_constant(parameters[1] if family == STUDENT else 1.0, 1.0)
    for row in range(len(y)):
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        value, by_first = y[row], 0.0
        if family == GAUSSIAN:
            curvature = information = trials[row] / first**2
            score = (value - mean) * information
            squares = score * (value - mean)
            density, by_first = -0.5 * squares - log_first, (squares - 1) / first
        elif family == STUDENT:
            nu, squares = parameters[1], ((value - mean) / first) ** 2
            density, out[PARAMETERS + 1, row] = _student(nu, 1.0, squares, constant)
            density -= log_first
            weight = (nu + 1) / (nu + squares)
            score, by_first = weight * (value - mean) / first**2, (weight * squares - 1) / first
            curvature = weight * (nu - squares) / (nu + squares) / first**2
            information = (nu + 1) / (nu + 3) / first**2
        else:
            log_mean = predictor[row] if link == LOG else np.log(mean)
            ratio = value / mean
            if family == POISSON:
                density, score = value * log_mean - mean, ratio - 1
                curvature, information = ratio / mean, 1 / mean
                if value > LARGE:
                    density = -half_deviance(value, log_mean - np.log(value))
            elif family == GAMMA:
                log_ratio = np.log(value) - log_mean
                density = first * (log_first + log_ratio - ratio) - log_gamma
                by_first = log_first + 1 + log_ratio - ratio - psi
                if first > LARGE:
                    density, by_first = large_gamma(log_ratio, first)
                score, information = first * (ratio - 1) / mean, first / mean**2
                curvature = information * (2 * ratio - 1)
            else:
                logarithm, spread = np.log1p(mean / first), mean + first
                density, by_first = _gamma_ratio(first, value, log_gamma, psi)
                density += value * log_mean - (value + first) * logarithm
                if value > LARGE:
                    density = large_negative_binomial(value, mean, first)
                by_first += (mean - value) / spread - logarithm
                information = first / (mean * spread)
                score = (value - mean) * information
                curvature = information * (ratio + (value - mean) / spread)
        out[DENSITY, row], out[SCORE, row] = density, score * slope
        out[CURVATURE, row] = curvature * slope**2 - score * bend
        out[INFORMATION, row] = information * slope**2
        if len(parameters):
            out[PARAMETERS, row] = by_first
    if family == GAUSSIAN and len(parameters) > 1:
        out[PARAMETERS + 1] = 0.0  # a multivariate t's ν acts on clusters, not on rows


@kernel
def _binomial(
    out: Array, sign: float, link: int, y: Array, trials: Array, predictor: Array
) -> None:
    for row in range(len(y)):
        below, above, rising, falling, bend = tails(link, sign * predictor[row])
        hits, misses = y[row], trials[row] - y[row]
        out[DENSITY, row] = hits * below + misses * above
        if trials[row] > LARGE:
            out[DENSITY, row] = binomial_part(hits, trials[row], below)
            out[DENSITY, row] += binomial_part(misses, trials[row], above)
        out[SCORE, row] = sign * (hits * rising - misses * falling)
        out[CURVATURE, row] = hits * rising * (rising - bend) + misses * falling * (falling + bend)
        out[INFORMATION, row] = trials[row] * rising * falling


@kernel
def centred_thresholds(gaps: Array) -> Array:
    """Thresholds with these gaps and mean zero."""
    thresholds, total = np.zeros(len(gaps) + 1), 0.0
    for index in range(len(gaps)):
        thresholds[index + 1] = thresholds[index] + gaps[index]
        total += thresholds[index + 1]
    for index in range(len(thresholds)):
        thresholds[index] -= total / len(thresholds)
    return thresholds


def threshold_matrix(gaps: int) -> Array:
    """`centred_thresholds` as a matrix."""
    return np.reshape([centred_thresholds(unit) for unit in np.eye(gaps)], (gaps, gaps + 1)).T


@kernel
def _cumulative(out: Array, link: int, y: Array, predictor: Array, gaps: Array) -> None:
    thresholds = centred_thresholds(gaps)
    count = len(thresholds)
    for row in range(len(y)):
        category = int(y[row])
        upper = tails(link, thresholds[min(category, count - 1)] - predictor[row])
        at_upper = at_lower = 0.0  # the density at each threshold, over the category's probability
        if category == 0:
            lower, density, at_upper = upper, upper[0], upper[2]
        elif category == count:
            lower, density, at_lower = upper, upper[1], upper[3]
        else:
            lower = tails(link, thresholds[category - 1] - predictor[row])
            # Subtract in whichever tail is the smaller, to keep the digits.
            if lower[0] < lower[1]:
                share = -np.expm1(lower[0] - upper[0])
                density = upper[0] + np.log(share)
                at_upper, at_lower = upper[2] / share, lower[2] * (1 - share) / share
            else:
                share = -np.expm1(upper[1] - lower[1])
                density = lower[1] + np.log(share)
                at_upper, at_lower = upper[3] * (1 - share) / share, lower[3] / share
        score = at_lower - at_upper
        out[DENSITY, row], out[SCORE, row] = density, score
        curvature = score**2 - at_upper * upper[4] + at_lower * lower[4]
        # The expectation would cost a sum over all categories, and this is positive already.
        out[CURVATURE, row] = out[INFORMATION, row] = curvature
        for gap in range(len(gaps)):
            moved = at_upper * (category > gap) - at_lower * (category > gap + 1)
            out[PARAMETERS + gap, row] = moved + score * (count - 1 - gap) / count


@kernel
def row_terms(
    family: int, link: int, y: Array, trials: Array, predictor: Array, parameters: Array
) -> Array:
    """The log-density; its slope, negative curvature and expected information in the predictor;
    and its gradient in the family's parameters."""
    out = np.empty((PARAMETERS + len(parameters), len(y)))
    if family == CUMULATIVE:
        _cumulative(out, link, y, predictor, parameters)
    elif family >= BINOMIAL:
        _binomial(out, 1.0 if family == BINOMIAL else -1.0, link, y, trials, predictor)
    else:
        _mean_based(out, family, link, y, trials, predictor, parameters)
    return out

"""Penalised marginal likelihood (Tutz 2001), for a likelihood ℓ with the clusters summed out.

The coefficients β = Λw and the other parameters maximise ℓ − ½|w|². The smooths' variances
maximise Laplace's approximation to the integral over w,

    ℓ − ½|w|² − ½·log det(I + ΛᵀAΛ),

with the curvature A of ℓ held at the current fit. The two steps alternate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gaussian import UNIT_NOISE
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.em.iteration import gradient_em
from bayesmixed.likelihood.integrals.remainder import Remainder
from bayesmixed.likelihood.search.coordinates import Coordinates, Sizes
from bayesmixed.likelihood.search.optimise import TOLERANCE, Function, minimise
from bayesmixed.progress import ticker
from bayesmixed.residuals.independent import INDEPENDENT

_MAX_ROUNDS = 30


class Penalised(NamedTuple):
    """`parameters` are the matrix's coefficients and then the likelihood's others."""

    parameters: Array
    covariance: Array
    smooth: Array
    freedom: Array  # of the matrix's columns
    loglik: float
    converged: bool


def fit_penalised(
    design: Design,
    negative_loglik: Function,
    start: Array,
    smooth: Array,
    units: Array,
    complete: Callable[[Array], Array] | None = None,
    tolerance: float = TOLERANCE,
) -> Penalised:
    """`units` are rough standard errors of the parameters. Given the `complete` data's information
    as a function of those, the first step is by EM, to within `tolerance`."""
    structure, width = design.structure, design.structure.width
    penalised = np.pad(~structure.unpenalised, (0, len(start) - width))

    def function(parameters: Array) -> tuple[float, Array]:
        tick()
        return negative_loglik(parameters)

    def curvature(parameters: Array) -> tuple[Array, Array]:
        slope = function(parameters)[1]
        rises = np.array([function(parameters + step)[1] - slope for step in np.diag(units * 1e-4)])
        return slope, positive_curvature(rises / 1e-4, units)

    parameters, gain = start, np.inf
    # Without noise EM goes further, so that a variance of zero is seen to be one.
    aim = tolerance / (100 if tolerance == TOLERANCE else 1)
    with ticker("Maximising the likelihood", None) as tick:
        slope, hessian = curvature(parameters)
        for _ in range(_MAX_ROUNDS):
            scales = np.ones(len(start))
            scales[:width] = structure.diagonal_prior.sds(smooth)[0]
            precision = hessian * np.outer(scales, scales) + np.diag(penalised)
            white = np.linalg.inv(np.linalg.cholesky(precision)).T
            # The penalised coefficients' best values under the quadratic model, the others held.
            origin = parameters * ~penalised
            score = (scales * (hessian @ (parameters - origin) - slope))[penalised]
            origin[penalised] = np.linalg.solve(precision[np.ix_(penalised, penalised)], score)
            whitened = _whitened(function, origin, white, scales, penalised)
            if complete is None:
                step, value, _, _, converged, _ = minimise(
                    whitened, np.zeros(len(start)), np.ones(len(start))
                )
            else:
                whole = complete(parameters) * np.outer(scales, scales) + np.diag(penalised)
                step, last = gradient_em(whitened, white.T @ whole @ white, aim)
                value, converged = last.value, last.gain < tolerance
            parameters = scales * (origin + white @ step)
            slope, hessian = curvature(parameters)
            better, gain, log_determinant = _best_smooth(design, parameters, slope, hessian, smooth)
            if gain < 10 * tolerance:
                break
            smooth = better

    inverse = np.linalg.inv(hessian * np.outer(scales, scales) + np.diag(penalised))
    return Penalised(
        parameters,
        inverse * np.outer(scales, scales),
        smooth,
        (1 - inverse.diagonal() * penalised)[:width],
        -value - log_determinant / 2,
        bool(converged and gain < 10 * tolerance),
    )


def positive_curvature(rises: Array, units: Array) -> Array:
    """From the gradient's rise over one unit of each parameter."""
    values, vectors = np.linalg.eigh((rises * units + (rises * units).T) / 2)
    return (vectors * np.abs(values).clip(1e-8)) @ vectors.T / np.outer(units, units)


def _whitened(
    function: Function, origin: Array, white: Array, scales: Array, penalised: Array
) -> Callable[[Array], tuple[float, Array]]:
    def whitened(step: Array) -> tuple[float, Array]:
        standardised = origin + white @ step
        value, gradient = function(scales * standardised)
        slope = scales * gradient + penalised * standardised
        return value + penalised @ standardised**2 / 2, slope @ white

    return whitened


def _best_smooth(
    design: Design, parameters: Array, slope: Array, hessian: Array, smooth: Array
) -> tuple[Array, float, float]:
    """Better τ, what they gain, and the log determinant at the current ones."""
    width = design.structure.width
    if not len(smooth):
        return smooth, 0.0, 0.0
    alone = replace(design.structure, groups=())
    bare = replace(design, structure=alone, family=UNIT_NOISE, residuals=INDEPENDENT, guess=None)
    coordinates = Coordinates(bare, Sizes.of(design))
    remainder = Remainder.of(coordinates, np.ones(width, dtype=bool), [], restricted=False)
    equations = remainder.equations(parameters[:width], slope[:width], hessian[:width, :width])

    def height(theta: Theta) -> tuple[float, float]:
        fitted, integrated = remainder.factors(equations, theta)
        return -(integrated.log_determinant + fitted.squares) / 2, integrated.log_determinant

    current = coordinates.theta(coordinates.start()).replace(penalty=smooth)
    x = remainder.best_variances(equations, coordinates, coordinates.locate(current), rough=False)
    before, log_determinant = height(current)
    gain = height(coordinates.theta(x))[0] - before
    return coordinates.theta(coordinates.snapped(x)).penalty, gain, log_determinant

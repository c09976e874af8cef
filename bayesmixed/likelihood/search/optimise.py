"""Minimising a negative log-likelihood, and checking that the minimum was reached."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmixed.common import Array

Function = Callable[[Array], tuple[float, Array]]

# The log-likelihood that a converged fit may still be short of its maximum.
TOLERANCE = 1e-5
_STRIDE = 0.75
_WALL = 1e3  # how far above the start a point counts as lying, if the function fails there
# Rounding in the gradient, in standard errors: what goes unnoticed, and what a result can bear.
_SMOOTH, _BEARABLE = 1e-5, 0.02
# A gain below this fraction of the value, if it is also this small, may be rounding.
_LOST_DIGITS, _SMALL_GAIN = 1e-10, 1e-3
# Of the scaled Hessian's eigenvalues: what counts as flat, and what shows a saddle.
FLAT, _SADDLE = 1e-5, -1e-3


class Minimum(NamedTuple):
    x: Array
    value: float
    root: Array  # a square root of the inverse Hessian, less its flat directions
    covariance: Array  # the inverse Hessian, huge in those directions
    converged: bool
    # The slopes of the matrix's coefficients along the root, if the search has found them.
    following: Array | None = None


def _guarded(function: Function, start: Array, units: Array) -> Function:
    """As a function of the step from `start`, in `units`, that is finite everywhere."""
    unused = [function(start)]  # a search asks for its start first
    ceiling = unused[0][0] + _WALL
    if not np.isfinite(ceiling):
        raise np.linalg.LinAlgError("The likelihood is not finite at the starting values.")

    def scaled(step: Array) -> tuple[float, Array]:
        x = start + units * step
        known = unused.pop() if unused else None
        try:
            with np.errstate(all="ignore"):
                if known is not None and not step.any():
                    value, gradient = known
                else:
                    value, gradient = function(x) if np.abs(x - start).max() < 1e4 else (np.nan, x)
        except np.linalg.LinAlgError:
            value, gradient = np.nan, x
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient * units
        # A high, finite value makes the line search step back.
        return ceiling, np.zeros(len(x))

    return scaled


def bounded_steps(function: Function, start: Array, curvatures: Array, slow: Array) -> Array:
    """Approach the nearest minimum, where long steps could land beyond a valley.

    The other coordinates first adapt to those marked `slow`, which then move a little at a time.
    """
    units = curvatures**-0.5
    scaled, step = _guarded(function, start, units), np.zeros(len(start))
    for stride in (0.0, *[_STRIDE] * 30):
        reach = np.where(slow, stride, 30) / units
        bounds = optimize.Bounds(step - reach, step + reach)
        options = {"gtol": 0.05, "maxiter": 50}
        moved = optimize.minimize(
            scaled, step, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        step, free = moved, np.all(np.abs(moved - step) < 0.99 * reach)
        if free:
            break
    return start + units * step


def _rounding(function: Function, point: Array) -> tuple[float, float]:
    """The noise in the value and in the gradient: what steps too small to matter change."""
    values, slopes = zip(*(function(point + 1e-9 * k) for k in range(3)), strict=True)
    return float(np.ptp(values)), float(np.ptp(slopes, axis=0).max())


def _hessian(function: Function, point: Array, slope: Array, noise: float) -> Array:
    """By differences of the gradient, which must be wider and central if that is noisy."""
    axes = np.eye(len(point))
    if noise < _SMOOTH:
        return np.array([function(point + 1e-3 * axis)[1] - slope for axis in axes]) / 1e-3
    width = min(2 * noise ** (1 / 3), 0.5)
    rises = [function(point + width * axis)[1] - function(point - width * axis)[1] for axis in axes]
    return np.array(rises) / (2 * width)


def _descend(function: Function, start: Array) -> optimize.OptimizeResult:
    """BFGS, which stops before its line search would spend dozens of trials on rounding."""
    last = np.inf

    def stop_if_stalled(intermediate_result: optimize.OptimizeResult) -> None:
        nonlocal last
        gain, last = last - intermediate_result.fun, intermediate_result.fun
        if gain < min(_LOST_DIGITS * abs(last), _SMALL_GAIN):
            raise StopIteration

    return optimize.minimize(
        function, start, jac=True, method="BFGS", callback=stop_if_stalled, options={"gtol": 1e-4}
    )


def minimise(function: Function, start: Array, curvatures: Array, rough: bool = False) -> Minimum:
    """Quasi-Newton steps, then Newton's, whose decrement is the test of convergence.

    A `rough` search trusts the former's own Hessian, if that predicts only a small gain.
    """
    if not len(start):
        return Minimum(start, function(start)[0], np.empty((0, 0)), np.empty((0, 0)), True)
    units = curvatures**-0.5
    scaled = _guarded(function, start, units)
    step, value, converged = np.zeros(len(start)), np.inf, False
    for _ in range(5):
        result = _descend(scaled, step)
        # A function that starts from its last call may now fail here. The wall is flat, and would
        # pass for a minimum.
        if result.fun > value + _WALL / 2:
            break
        step, value, slope = result.x, result.fun, result.jac
        if rough and 0 <= slope @ result.hess_inv @ slope < _SMALL_GAIN:
            covariance = result.hess_inv * np.outer(units, units)
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(values.clip(0))
            return Minimum(start + units * step, value, root, covariance, True)
        blur, noise = (0.0, 0.0) if result.success else _rounding(scaled, step)
        hessian = _hessian(scaled, step, slope, noise)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if values[0] < _SADDLE:
            # Every variance of zero is a stationary point; leave it if it is not a minimum.
            trials = [step + size * vectors[:, 0] for size in (0.1, -0.1, 1, -1)]
            heights = [scaled(trial)[0] for trial in trials]
            if min(heights) < value - TOLERANCE - blur:
                step = trials[int(np.argmin(heights))]
                continue
        newton = vectors @ (slope @ vectors / np.maximum(np.abs(values), FLAT))
        tolerance = TOLERANCE + len(step) * min(noise, _BEARABLE) ** 2
        converged = bool(slope @ newton / 2 < tolerance and noise < _BEARABLE)
        if (polished := scaled(step - newton)[0]) <= value + 1e-9 + min(2 * blur, 1):
            step, value = step - newton, polished
        if converged:
            break
    return Minimum(start + units * step, value, *inverses(values, vectors, units), converged)


def assess(function: Function, x: Array, curvatures: Array) -> Minimum:
    """Whether another algorithm has ended at a minimum, by the same test, and its curvature."""
    units = curvatures**-0.5
    scaled, origin = _guarded(function, x, units), np.zeros(len(x))
    value, slope = scaled(origin)
    hessian = _hessian(scaled, origin, slope, 0.0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    gain = np.sum((slope @ vectors) ** 2 / np.maximum(np.abs(values), FLAT)) / 2
    converged = bool(gain < TOLERANCE and values[0] > _SADDLE)
    return Minimum(x, value, *inverses(values, vectors, units), converged)


def inverses(values: Array, vectors: Array, units: Array) -> tuple[Array, Array]:
    """`Minimum.root` and `Minimum.covariance`, from the scaled Hessian's eigenvalues."""
    root = vectors[:, values > FLAT] / np.sqrt(values[values > FLAT])
    covariance = (vectors / np.maximum(values, 1e-9)) @ vectors.T * np.outer(units, units)
    return units[:, None] * root, covariance

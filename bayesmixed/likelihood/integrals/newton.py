"""Newton's method for an integral's coefficients β and its other parameters φ together.

The integral gives the curvature A in β. Differences along φ give the rest of the Hessian, and how A
moves, which is the slope of the log determinant D. Before each step, the variances of β's prior go
to their best values under the quadratic. As in Laplace's approximation, D does not move β.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.common import Array
from bayesmixed.likelihood.integrals.protocol import Integral
from bayesmixed.likelihood.integrals.remainder import Remainder
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import FLAT, TOLERANCE, inverses
from bayesmixed.numerics.matrices import made_positive

_MAX_STEPS, _MAX_HALVINGS = 80, 12
_LONGEST = 1.0  # of a step in any coordinate of φ
_SLACK = 1e-3  # in the log-likelihood, for the error of a rule that the gradient does not follow


class Point(NamedTuple):
    """With the negative log-likelihood there, and its gradient in β and then in φ."""

    coefficients: Array
    x: Array
    value: float
    gradient: Array
    curvature: Array  # A
    hessian: Array  # in β, which is A too unless a constraint bends it


class Maximum(NamedTuple):
    point: Point
    factor: Factor  # of β, given the variances
    directions: Array  # in which φ's uncertainty moves β, and then φ
    covariance: Array  # of φ
    loglik: float  # but for the flat priors' constant
    converged: bool

    def shift(self, gradient: Array) -> float:
        """How many standard errors it would move, at most, under this much more gradient."""
        of_coefficients = gradient[: len(self.point.coefficients)]
        squared = of_coefficients @ self.factor.covariance @ of_coefficients + np.sum(
            (gradient @ self.directions) ** 2
        )
        return float(np.sqrt(squared))


class _Model(NamedTuple):
    """The quadratic around a point, without β's prior."""

    gradient: Array  # with D's
    hessian: Array
    of_determinant: Array  # D's part of that diagonal


class Newton:
    def __init__(
        self, integral: Integral, remainder: Remainder, coordinates: Coordinates, free: Array
    ) -> None:
        """`free` marks the coordinates of φ."""
        self.integral, self.remainder, self.coordinates = integral, remainder, coordinates
        self.free, self.size = np.flatnonzero(free), remainder.basis.shape[1]
        self.units = coordinates.curvatures()[free] ** -0.5
        self._corrections = np.zeros(self.size)  # D's latest slopes in β, where they count

    def point(self, coefficients: Array, x: Array, integral: Integral | None = None) -> Point:
        origin, basis = self.remainder[:2]
        theta = self.coordinates.theta(x)
        evaluation = (integral or self.integral)(origin + basis @ coefficients, theta)
        by_x = self.coordinates.gradient(x, theta, evaluation.by_theta)[self.free]
        gradient = np.append(evaluation.by_coefficients @ basis, by_x)
        curvature = basis.T @ evaluation.curvature @ basis
        if not np.isfinite(evaluation.value + gradient.sum() + curvature.sum()):
            raise np.linalg.LinAlgError("The integrated likelihood is not finite here.")
        hessian = curvature = (curvature + curvature.T) / 2
        if evaluation.hessian is not None:
            hessian = basis.T @ evaluation.hessian @ basis
        return Point(coefficients, x, evaluation.value, gradient, curvature, hessian)

    def maximise(self, coefficients: Array, x: Array, tick: Callable[[], None]) -> Maximum:
        point, damping, last = self.point(coefficients, x), 1.0, np.zeros(1)
        gain, converged = np.inf, False
        for _ in range(_MAX_STEPS):
            tick()
            point = self._with_best_prior(point, rough=gain > 1e-2)
            model = self._model(point)
            step, gain = self._step(point, model)
            # Where the Hessian is too small, the steps swing back and forth.
            if last.any():
                back = -(step @ model.hessian @ last) / (last @ model.hessian @ last + 1e-300)
                damping = damping / 2 if back > 0.7 else min(1.5 * damping, 1.0)
            last = step
            if (moved := self._advanced(point, model, step, damping, gain)) is None:
                break
            point = moved
            if converged := gain < TOLERANCE:
                break
        return self._maximum(self._with_best_prior(point, rough=False), model, converged)

    def _moved(self, point: Point, step: Array) -> Point:
        x = point.x.copy()
        x[self.free] += step[self.size :]
        return self.point(point.coefficients + step[: self.size], x)

    def _factors(self, point: Point) -> tuple[Factor, Factor]:
        equations, of_determinant = self._equations(point)
        return self.remainder.factors(equations, self.coordinates.theta(point.x), of_determinant)

    def _gradient(self, point: Point) -> Array:
        """In β."""
        return point.gradient[: self.size] + self._corrections

    def _equations(self, point: Point) -> tuple[Equations, Equations]:
        """For the steps, and for the determinant."""
        quadratic = partial(self.remainder.equations, point.coefficients, self._gradient(point))
        equations = quadratic(made_positive(point.hessian))
        is_same = point.hessian is point.curvature
        return equations, equations if is_same else quadratic(made_positive(point.curvature))

    def _with_best_prior(self, point: Point, rough: bool) -> Point:
        if not self.remainder.coordinates.any():
            return point
        equations, other = self._equations(point)
        x = self.remainder.best_variances(equations, self.coordinates, point.x, rough, other)
        return point._replace(x=x)

    def _model(self, point: Point) -> _Model:
        size, count = self.size, len(point.gradient)
        fitted, integrated = self._factors(point)
        hessian = np.zeros((count, count))
        hessian[:size, :size] = fitted.equations.gram[:-1, :-1]
        # Like φ, the coefficients that stand for a parameter are corrected by D.
        corrected = np.flatnonzero(self.remainder.of_parameters & integrated.covariance.any())
        errors = np.sqrt(fitted.covariance.diagonal()[corrected])
        widths = self.integral.step * np.append(np.minimum(errors, 1), self.units)
        slopes, steps = np.zeros(count), np.zeros(count)
        for place, width in zip(np.r_[corrected, size:count], widths, strict=True):
            steps[place] = width
            moved = self._moved(point, width * (np.arange(count) == place))
            rise = np.vdot(integrated.covariance, moved.curvature - point.curvature)
            slopes[place] = rise / (2 * width)
            if place >= size:
                hessian[place] = (moved.gradient - point.gradient) / width
        self._corrections = slopes[:size]
        hessian[:size, size:] = hessian[size:, :size].T
        hessian = (hessian + hessian.T) / 2
        # Along an sd's coordinate, D is about a multiple of log cosh.
        is_sd = (self.free >= self.coordinates.cuts[0]) & (self.free < self.coordinates.cuts[2])
        middles = np.clip(point.x[self.free] + steps[size:] / 2, -100, 100)
        bends = np.zeros(count)
        bends[size:] = np.where(is_sd, 2 * slopes[size:] / np.sinh(2 * middles), 0)
        bends = np.nan_to_num(bends).clip(-size, 0)
        return _Model(point.gradient + slopes - bends * steps / 2, hessian, bends)

    def _profile(self, point: Point, model: _Model) -> tuple[Factor, Array, Array, Array]:
        """β's factor and its slopes on φ; and with β at its best, the scaled Hessian of φ as
        eigenvalues and eigenvectors."""
        size, factor = self.size, self._factors(point)[0]
        slopes = -factor.covariance @ model.hessian[:size, size:]
        hessian = model.hessian[size:, size:] + np.diag(model.of_determinant[size:])
        hessian += model.hessian[size:, :size] @ slopes
        values, vectors = np.linalg.eigh(hessian * np.outer(self.units, self.units))
        return factor, slopes, values, vectors

    def _step(self, point: Point, model: _Model) -> tuple[Array, float]:
        """In β and φ, with what it should gain."""
        size, (factor, slopes, values, vectors) = self.size, self._profile(point, model)
        alone = factor.uneliminated - point.coefficients * self.remainder.penalised
        gradient = (model.gradient[size:] + model.hessian[size:, :size] @ alone) * self.units
        lengths = -(gradient @ vectors) / np.maximum(np.abs(values), FLAT)
        gain = -lengths @ (gradient @ vectors) + alone @ model.hessian[:size, :size] @ alone
        axes = vectors * self.units[:, None]
        longest = _LONGEST / np.abs(axes).max(axis=0, initial=1e-300)
        change = axes @ lengths.clip(-longest, longest)
        return np.append(alone + slopes @ change, change), float(gain / 2)

    def _advanced(
        self, point: Point, model: _Model, step: Array, length: float, gain: float
    ) -> Point | None:
        """As far along the step as the likelihood stays near its quadratic."""
        slope, bend = point.gradient @ step, step @ model.hessian @ step
        for _ in range(_MAX_HALVINGS):
            try:
                moved = self._moved(point, length * step)
            except np.linalg.LinAlgError:
                pass
            else:
                excess = moved.value - point.value - length * slope - length**2 * bend / 2
                expected = min(gain, abs(slope) + abs(bend)) * length
                if excess < 0.9 * expected + _SLACK + 1e-10 * abs(point.value):
                    return moved
            length /= 2
        return None

    def _maximum(self, point: Point, model: _Model, converged: bool) -> Maximum:
        point = point._replace(x=self.coordinates.snapped(point.x))
        fitted, integrated = self._factors(point)
        _, slopes, values, vectors = self._profile(point, model)
        root, covariance = inverses(values, vectors, self.units)
        loglik = -point.value - (fitted.penalty + integrated.log_determinant) / 2
        # The last step's own prior may differ a little from this one.
        alone = fitted.uneliminated - point.coefficients * self.remainder.penalised
        loglik -= self._gradient(point) @ alone + alone @ point.hessian @ alone / 2
        point = point._replace(coefficients=point.coefficients + alone)
        if integrated.equations is not fitted.equations:  # the errors leave a constraint out
            fitted = Factor(integrated.equations, fitted.root)
        directions = np.vstack([slopes @ root, root])
        return Maximum(point, fitted, directions, covariance, loglik, converged)

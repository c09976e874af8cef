"""An integral as a function of the coefficients that have the priors, before any constraint.

As under Laplace's approximation, the determinant and the errors leave the constraint out. Only the
steps towards the maximum follow it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.integrals.protocol import Evaluation, Integral, WithEffects
from bayesmixed.numerics.matrices import symmetric_root

_STEP = 1e-5  # of the differences, relative to the coefficients' size


class Constrained:
    """`integral` is that of the model in which the constraints do not act."""

    def __init__(self, integral: Integral, structure: Structure) -> None:
        self._integral, self._map = integral, structure.predictor_map
        self.columns, self.groups = integral.columns, integral.groups
        self.step, self.description = integral.step, integral.description
        # Each constrained span, and its place among the integral's coefficients.
        places = np.cumsum(self.columns) - 1
        self._spans = [(span, places[span]) for span in self._map.constrained_spans]

    def constrained(self, coefficients: Array) -> tuple[Array, Array]:
        """With their Jacobian."""
        values, jacobian = coefficients.copy(), np.eye(len(coefficients))
        for span, places in self._spans:
            part = coefficients[places]
            values[places] = self._map.constrain(span, part)
            jacobian[np.ix_(places, places)] = self._map.constraint_jacobian(span, part)
        return values, jacobian

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation:
        values, jacobian = self.constrained(coefficients)
        inner = self._integral(values, theta)
        hessian = jacobian.T @ inner.curvature @ jacobian
        for span, places in self._spans:
            jacobian_at = partial(self._map.constraint_jacobian, span)
            hessian[np.ix_(places, places)] += _bend(
                jacobian_at, coefficients[places], inner.by_coefficients[places]
            )
        return inner._replace(by_coefficients=inner.by_coefficients @ jacobian, hessian=hessian)

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        values = self.constrained(coefficients)[0]
        return self._integral.with_effects(values, theta, covariance, directions)


def _bend(jacobian_at: Callable[[Array], Array], at: Array, gradient: Array) -> Array:
    """What the constraint's own curvature adds to the Hessian. Where it binds, that is all there
    is. Only the positive part is kept, so that each step leads uphill."""
    width = _STEP * np.linalg.norm(at) or _STEP
    rises = [
        gradient @ (jacobian_at(at + step) - jacobian_at(at - step))
        for step in width * np.eye(len(at))
    ]
    root = symmetric_root(np.array(rises) / (2 * width))
    return root @ root


def without_constraints(design: Design) -> Design:
    """A map that has learnt nothing leaves the coefficients as they are."""
    structure = design.structure
    blank = structure.predictor_map.learn(np.zeros(structure.size), np.zeros(len(design.spreads)))
    if not blank:
        return design
    return replace(design, structure=replace(structure, learnt=structure.learnt | blank))

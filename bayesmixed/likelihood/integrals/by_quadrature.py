"""The largest grouping factor integrated out by quadrature."""

from functools import partial
from operator import itemgetter

import numpy as np

from bayesmixed.algebra.choice import factorise, freedom, summed, uncertainty
from bayesmixed.algebra.equations import Equations, build_equations
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.integrals.curvature import integrated_curvature
from bayesmixed.likelihood.integrals.protocol import Evaluation, WithEffects
from bayesmixed.likelihood.objectives.effects_mode import EffectsMode
from bayesmixed.likelihood.quadrature.likelihood import Quadrature
from bayesmixed.likelihood.quadrature.schemes import Scheme


class ByQuadrature:
    step = 1e-3

    def __init__(self, design: Design, scheme: Scheme) -> None:
        self.design, self.description = design, scheme.description
        self.columns = np.ones(design.structure.width, dtype=bool)
        self.groups = design.structure.order[-1:]
        rule, self._designs = scheme.rules(np.random.default_rng(0))[0], design.lasting_partitions()
        self._quadratures = self._designs.then(partial(Quadrature, rule=rule))

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation:
        return self.evaluate(coefficients, theta, with_curvature=True)

    def evaluate(self, coefficients: Array, theta: Theta, with_curvature: bool) -> Evaluation:
        sums = partial(_sums, coefficients, theta, with_curvature)
        value, by_coefficients, curvature, by_theta = self._quadratures.total(sums)
        return Evaluation(value, by_coefficients, Theta(by_theta, theta.layout), curvature)

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        modes = self._designs.then(partial(_at_modes, coefficients, theta))
        return gathered(
            self.design, modes, coefficients, theta, covariance + directions @ directions.T
        )


def gathered(
    design: Design, modes: Partitions, coefficients: Array, theta: Theta, covariance: Array
) -> WithEffects:
    """From each partition's coefficients and equations, with the effects at their modes."""
    structure = design.structure
    equations = summed(modes.then(itemgetter(1)), structure, lasting=False)
    without = np.pad(coefficients, (0, structure.size - len(coefficients)))
    factor = factorise(equations, PriorRoot.of(structure, theta))
    return WithEffects(
        modes.whole(itemgetter(0), without), uncertainty(factor, covariance), freedom(factor)
    )


def _sums(
    coefficients: Array, theta: Theta, with_curvature: bool, quadrature: Quadrature
) -> tuple[float, Array, Array, Array]:
    design, integrated = quadrature.design, quadrature(coefficients, theta)
    curvature = integrated_curvature(design, theta, integrated) if with_curvature else np.empty(0)
    value = -(integrated.logs.sum() + design.base_measure)
    return value, -integrated.by_uneliminated, curvature, -integrated.by_theta.values


def _at_modes(coefficients: Array, theta: Theta, design: Design) -> tuple[Array, Equations]:
    mode = EffectsMode(coefficients, theta.family, theta.roots, design)
    columns = mode.columns.linearised(mode.point.coefficients)
    return mode.point.coefficients, build_equations(columns, mode.point.terms.weight)

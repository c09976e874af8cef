"""The largest grouping factor integrated out by quadrature, in memory or piece by piece."""

from functools import partial

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, factorise, freedom, uncertainty
from bayesmixed.algebra.equations import build_equations
from bayesmixed.algebra.jacobian import linearised
from bayesmixed.algebra.partitioned import PartitionedEquations
from bayesmixed.algebra.variances import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitioned.outline import Outline
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.integrals.curvature import joint_curvature
from bayesmixed.likelihood.integrals.protocol import Evaluation, WithEffects
from bayesmixed.likelihood.objectives.piece_mode import PieceMode
from bayesmixed.likelihood.quadrature.likelihood import Quadrature
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.likelihood.quadrature.schemes import Scheme


class ByQuadrature:
    step = 1e-3

    def __init__(self, design: Design, scheme: Scheme) -> None:
        self.design, self.description = design, scheme.description
        self.columns = np.ones(design.structure.width, dtype=bool)
        self.groups = design.structure.order[-1:]
        self._rule = scheme.rules(np.random.default_rng(0))[0]
        if isinstance(design, Outline):
            self._pieces = design.kept_if_small(design.designs())
        else:
            self._quadrature = Quadrature(design, self._rule)

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation:
        return self.evaluate(coefficients, theta, with_curvature=True)

    def evaluate(self, coefficients: Array, theta: Theta, with_curvature: bool) -> Evaluation:
        at = coefficients, theta, with_curvature
        if isinstance(self.design, Outline):
            sums = self._pieces.total(partial(_of_piece, self._rule, at))
        else:
            sums = _sums(self._quadrature, *at)
        value, by_coefficients, curvature, by_theta = sums
        return Evaluation(value, by_coefficients, Theta(by_theta, theta.layout), curvature)

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        """The effects are at their modes, and have the curvature there."""
        structure = self.design.structure
        mode_of = partial(PieceMode, coefficients, theta.family, theta.roots)
        equations: AnyEquations
        if isinstance(self.design, Outline):
            modes = self._pieces.then(mode_of)
            equations = PartitionedEquations(modes.then(lambda mode: mode.equations("weight")))
            found = np.pad(coefficients, (0, structure.size - len(coefficients)))
        else:
            mode = mode_of(self.design)
            found, weights = mode.point.coefficients, mode.point.terms.weight
            equations = build_equations(linearised(mode.columns, found), weights)
        factor = factorise(equations, PriorRoot.of(structure, theta))
        whole = uncertainty(factor, covariance + directions @ directions.T)
        return WithEffects(found, whole, freedom(factor))


def _sums(
    quadrature: Quadrature, coefficients: Array, theta: Theta, with_curvature: bool
) -> tuple[float, Array, Array, Array]:
    design, integrated = quadrature.design, quadrature(coefficients, theta)
    curvature = joint_curvature(design, theta, integrated) if with_curvature else np.empty(0)
    value = -(integrated.logs.sum() + design.base_measure)
    return value, -integrated.by_joint, curvature, -integrated.by_theta.values


def _of_piece(
    rule: Rule, at: tuple[Array, Theta, bool], piece: Design
) -> tuple[float, Array, Array, Array]:
    return _sums(Quadrature(piece, rule), *at)

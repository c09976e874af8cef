"""The Gaussian and the Laplace likelihood of rows that lie in pieces.

They are those of a frame in memory, with each sum over rows or clusters taken piece by piece. The
client has the joint coefficients. A piece finds its own clusters' effects from those whenever it
needs them, so nothing is carried from one evaluation to the next.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, AnyFactor, System, factorise, summed
from bayesmixed.algebra.equations import Equations, build_equations
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot, clusters_root
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import NO_ROWS
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.errors.satterthwaite import working_response
from bayesmixed.likelihood.objectives.conditional import Point, newton, with_prior
from bayesmixed.likelihood.objectives.effects_mode import EffectsMode
from bayesmixed.likelihood.objectives.gaussian import (
    GaussianLikelihood,
    refuse_exact_fit,
    residual_equations,
)
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood, State
from bayesmixed.likelihood.objectives.protocol import Mode, Objective
from bayesmixed.likelihood.objectives.slopes import (
    AtMode,
    Leverage,
    determinant_tilt,
    with_moving_mode,
)
from bayesmixed.partitioned.equations import PartitionedEquations, eliminated, joint_equations
from bayesmixed.partitioned.rows.metadata import Outline
from bayesmixed.partitioned.rows.partitions import Pieces
from bayesmixed.terms.summaries import triangular_factor

SAMPLE_ROWS = 50_000  # that are enough for a start


class PartitionedGaussian(GaussianLikelihood):
    def __init__(self, design: Design, equations: AnyEquations, restricted: bool) -> None:
        self.design, self.equations, self.restricted = design, equations, restricted
        self.total, self.origin, self.prior = design.count, np.zeros(design.structure.width), None

    @classmethod
    def of(
        cls, design: Design, restricted: bool, prior: NormalPrior | None
    ) -> "PartitionedGaussian":
        assert isinstance(design, Outline)
        structure, origin = design.structure, np.zeros(design.structure.width)
        # Any origin near the fit keeps the digits, so that of a few clusters will do.
        (factor,) = design.some_clusters(SAMPLE_ROWS).gather(_least_squares)
        origin[structure.unpenalised] = np.linalg.lstsq(factor[:, :-1], factor[:, -1], 1e-7)[0]
        pieces = design.partitions().then(partial(residual_equations, origin=origin, pool=False))
        likelihood = cls(design, summed(pieces, structure), restricted)
        likelihood.origin = origin
        if prior is None:
            nothing = clusters_root(structure, np.zeros(structure.roots_shape))
            squares = factorise(likelihood.equations, nothing).squares
            refuse_exact_fit(design, (abs(squares) / design.count) ** 0.5)
        else:
            likelihood.prior = prior.gram(structure.joint_size, origin)
        return likelihood

    def squares(self, factor: AnyFactor) -> float:
        return factor.squares

    def mode(self, theta: Theta) -> Mode:
        factor = self.factor(theta)
        pull = factor.score(np.arange(len(self.origin)))
        return Mode(self._coefficients(factor), factor, NO_ROWS, NO_ROWS, pull)


def _least_squares(piece: Design) -> Array:
    free = piece.rows.matrix[:, piece.structure.unpenalised]
    return triangular_factor(np.column_stack([free, piece.y - piece.rows.offset]), piece.precisions)


class _Modes(NamedTuple):
    """In the place of a point's terms."""

    pieces: Pieces  # each one's EffectsMode
    curvature: PartitionedEquations

    def equations(self, part: str) -> PartitionedEquations:
        if part == "curvature":
            return self.curvature
        return PartitionedEquations(self.pieces.then(lambda own: own.equations(part)))


class PartitionedLaplace(LaplaceLikelihood):
    """A state's columns are the joint Gram matrix, with the clusters eliminated."""

    def __init__(
        self, design: Outline, restricted: bool, prior: NormalPrior | None, start: Array
    ) -> None:
        super().__init__(design, restricted, prior, start)
        self.kept_if_small = design.kept_if_small
        self.designs = design.lasting_partitions()
        self._part = "curvature" if design.family.is_concave else self.weights

    def mode(self, theta: Theta) -> Mode:
        root = PriorRoot.of(self.structure, theta)
        if self.outer.any():
            point = self.profile(theta).point
        else:  # the gradient, which takes further passes, is not needed
            start = self._guess(root, theta)[0]
            point = self.conditional(root, theta.family, self.outer, start)[0]
        factor = factorise(point.terms.equations(self._part), root, prior=self.gram)
        return Mode(point.coefficients, factor, NO_ROWS, NO_ROWS, point.pull)

    def _whole_factor(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        return factorise(state.equations, root, prior=self.gram), NO_ROWS

    def _quadratic(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        gram, size = state.columns, self.structure.joint_size
        factor = Factor(joint_equations(self.structure, gram), root, prior=self.gram)
        return factor, self._padded(gram[:-1, :-1] @ state.point.coefficients[:size])

    def _padded(self, joint: Array) -> Array:
        return np.pad(joint, (0, self.structure.size - len(joint)))

    def conditional(
        self, root: PriorRoot, parameters: Array, held: Array, start: Array
    ) -> tuple[Point, Any, AnyFactor]:
        size, moving = self.structure.joint_size, root.holding(held)
        first = self._padded(start[:size])

        def point_at(standardised: Array) -> Point:
            coefficients = root.times(standardised)
            at = partial(_mode_with_curvature, coefficients[:size], parameters, root.roots)
            try:
                modes = self.kept_if_small(self.designs.then(at))
                value, pull, *elimination = modes.total(partial(_report, root))
            except np.linalg.LinAlgError:
                if standardised is first:
                    raise
                # The step went too far, and an infinite value makes Newton's method shorten it.
                return Point(standardised, coefficients, NO_ROWS, None, np.inf, NO_ROWS)
            curvature = PartitionedEquations(modes.then(lambda own: own.equations("curvature")))
            curvature.remember(root, 1.0, tuple(elimination))
            value = value + standardised @ root.precision_times(standardised) / 2
            pull = self._padded(pull)
            value = with_prior(self.prior, coefficients, value, pull)
            return Point(standardised, coefficients, NO_ROWS, _Modes(modes, curvature), value, pull)

        def curvature_at(point: Point) -> AnyFactor:
            try:
                return factorise(point.terms.curvature, moving, prior=self.gram)
            except np.linalg.LinAlgError:
                return factorise(point.terms.equations("safe_curvature"), moving, prior=self.gram)

        def reach(point: Point, trial: Point) -> float:
            """Roughly, since the columns are of about unit size."""
            return float(np.abs(trial.coefficients - point.coefficients).max() / self.design.spread)

        point, factor = newton(self.design, root, held, first, point_at, curvature_at, reach)
        return point, None, factor

    def evaluate(self, root: PriorRoot, theta: Theta, start: Array) -> State:
        point, _, inner = self.conditional(root, theta.family, self.outer, start)
        size, equations = self.structure.joint_size, point.terms.equations(self._part)
        # The clusters' parts of the determinant and of its gradient come from the pieces.
        gram, of_pieces = equations.eliminated(root, 1.0)
        joint = joint_equations(self.structure, gram)
        integrated = Factor(joint, root.holding(self.not_integrated), prior=self.gram)

        tilted = point.terms.pieces.then(partial(_tilted, self._part, integrated.covariance))
        tilted = self.kept_if_small(tilted)
        (tilt,) = tilted.total(lambda own: (own.passed_on,))
        adjoint = inner.solve(inner.root.times(self._padded(tilt), transpose=True))
        total, pull, family, of_clusters = tilted.total(
            partial(_slopes, root.times(adjoint)[:size])
        )
        # The pieces know nothing of the coefficients' prior, whose pull the point has too.
        total = self._padded(total + pull) - point.pull
        smooth, roots = self._in_root(root, point, adjoint, total, point.pull, integrated)
        return State(
            point.value + (integrated.log_determinant + of_pieces) / 2 + self.constant,
            Theta.joined(family, smooth, roots + of_clusters),
            total[: self.structure.width][self.outer],
            point,
            gram,
            equations,
        )


def _mode_with_curvature(
    joint: Array, parameters: Array, roots: Array, piece: Design
) -> EffectsMode:
    """Found at once, so that the worker counts its size."""
    mode = EffectsMode(joint, parameters, roots, piece)
    mode.equations("curvature")
    return mode


def _report(root: PriorRoot, mode: EffectsMode) -> tuple[float, Array, Array, float]:
    pull = mode.point.pull[: root.structure.joint_size]
    return mode.point.value, pull, *eliminated(root, 1.0, mode.equations("curvature"))


class _Tilted(NamedTuple):
    mode: EffectsMode
    by_roots: Array  # the determinant's gradient in the clusters' root, at fixed weights
    at: AtMode
    leverage: Leverage
    tilt: Array

    @property
    def of_clusters(self) -> Array:
        """Λᵀ times their part of the tilt."""
        size = self.mode.design.structure.joint_size
        return self.mode.root.times(self.tilt, transpose=True)[size:]

    @property
    def passed_on(self) -> Array:
        """The joint part, once the clusters are eliminated."""
        if not len(own := self.of_clusters):
            return self.tilt
        return self.tilt[: -len(own)] - self.mode.factor("curvature").passed(own)


def _tilted(part: str, covariance: Array, mode: EffectsMode) -> _Tilted:
    of_terms = "weight" if mode.design.family.is_concave else part
    at = AtMode(mode.design, mode.point, mode.columns, mode.columns, mode.parameters, of_terms)
    factor, structure = mode.factor(part), mode.design.structure
    by_roots = np.zeros(structure.roots_shape)
    if structure.groups:
        slopes = factor.cluster_slopes(np.pad(covariance, (0, 1)))
        structure.root_of(by_roots, structure.order[-1])[:] = slopes
    return _Tilted(mode, by_roots, at, *determinant_tilt(at, Covariance.of(factor, covariance)))


def _slopes(joint: Array, tilted: _Tilted) -> tuple[Array, Array, Array, Array]:
    """`with_moving_mode` for the joint coefficients, and the gradient in the clusters' root."""
    mode, size = tilted.mode, len(joint)
    adjoint = np.zeros(mode.design.structure.size)
    if len(adjoint) > size:
        adjoint[size:] = mode.factor("curvature").solve_clusters(tilted.of_clusters, joint)
    direction = np.append(joint, mode.root.times(adjoint)[size:])
    total, pull, family = with_moving_mode(tilted.at, tilted.leverage, tilted.tilt, direction)
    roots = (
        mode.root.gradient(total, mode.point.standardised)[1] + mode.root.gradient(pull, adjoint)[1]
    )
    return total[:size], pull[:size], family, roots + tilted.by_roots


def partitioned_objective(
    outline: Outline, restricted: bool, prior: NormalPrior | None, start: Array | None = None
) -> Objective:
    if outline.is_linear_gaussian:
        return PartitionedGaussian.of(outline, restricted, prior)
    start = initial_coefficients(outline) if start is None else start
    return PartitionedLaplace(outline, restricted, prior, start)


def partitioned_working_equations(
    outline: Outline,
    theta: Theta,
    _: System,
    parameters: Array,
    coefficients: Array,
    with_response: bool,
) -> AnyEquations:
    joint = coefficients[: outline.structure.joint_size]

    def equations(piece: Design) -> Equations:
        if piece.is_linear_gaussian:  # whose weights need no effects
            columns = piece.columns(joint)
            free = joint[: piece.structure.width] * piece.structure.unpenalised
            response = piece.y - piece.rows.offset - piece.rows.matrix @ free
            weights = piece.precisions / parameters[0] ** 2
            return build_equations(columns, weights, response * with_response)
        mode = EffectsMode(joint, theta.family, theta.roots, piece)
        terms = piece.terms(mode.point.predictor, parameters)
        response = working_response(mode.columns, mode.point.coefficients, terms)
        return build_equations(mode.columns, terms.information, response * with_response)

    return summed(outline.partitions().then(equations), outline.structure)

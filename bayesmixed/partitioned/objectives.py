"""The Gaussian and the Laplace likelihood of rows that lie in partitions.

They are those of a frame in memory, with each sum over rows or clusters taken partition by
partition. The client has the uneliminated coefficients. A partition finds its own clusters' effects
from those whenever it needs them, so nothing is carried from one evaluation to the next.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, AnyFactor, System, factorise, summed
from bayesmixed.algebra.equations import Equations, build_equations, reduced_equations
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot, clusters_root
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import NO_ROWS
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.errors.working_model import working_response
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
    determinant_gradient,
    with_moving_mode,
)
from bayesmixed.partitioned.equations import PartitionedEquations, eliminated
from bayesmixed.partitioned.rows.metadata import Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions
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
        assert isinstance(design, Metadata)
        structure, origin = design.structure, np.zeros(design.structure.width)
        # Any origin near the fit keeps the digits, so that of a few clusters will do.
        (factor,) = design.some_clusters(SAMPLE_ROWS).gather(_least_squares)
        origin[structure.unpenalised] = np.linalg.lstsq(factor[:, :-1], factor[:, -1], 1e-7)[0]
        partitions = design.partitions().then(
            partial(residual_equations, origin=origin, pool=False)
        )
        likelihood = cls(design, summed(partitions, structure), restricted)
        likelihood.origin = origin
        if prior is None:
            nothing = clusters_root(structure, np.zeros(structure.roots_shape))
            squares = factorise(likelihood.equations, nothing).squares
            refuse_exact_fit(design, (abs(squares) / design.count) ** 0.5)
        else:
            likelihood.prior = prior.gram(structure.uneliminated_size, origin)
        return likelihood

    def squares(self, factor: AnyFactor) -> float:
        return factor.squares

    def mode(self, theta: Theta) -> Mode:
        factor = self.factor(theta)
        score = factor.score(np.arange(len(self.origin)))
        return Mode(self._coefficients(factor), factor, NO_ROWS, NO_ROWS, score)


def _least_squares(partition: Design) -> Array:
    free = partition.rows.matrix[:, partition.structure.unpenalised]
    return triangular_factor(
        np.column_stack([free, partition.y - partition.rows.offset]), partition.precisions
    )


class _Modes(NamedTuple):
    """In the place of a point's terms."""

    partitions: DaskPartitions  # each one's EffectsMode
    curvature: PartitionedEquations

    def equations(self, part: str) -> PartitionedEquations:
        if part == "curvature":
            return self.curvature
        return PartitionedEquations(self.partitions.then(lambda mode: mode.equations(part)))


class PartitionedLaplace(LaplaceLikelihood):
    """A state's columns are the joint Gram matrix, with the clusters eliminated."""

    def __init__(
        self, design: Metadata, restricted: bool, prior: NormalPrior | None, start: Array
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
        return Mode(point.coefficients, factor, NO_ROWS, NO_ROWS, point.score)

    def _whole_factor(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        return factorise(state.equations, root, prior=self.gram), NO_ROWS

    def _quadratic(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        gram, size = state.columns, self.structure.uneliminated_size
        factor = Factor(reduced_equations(self.structure, gram), root, prior=self.gram)
        return factor, self._padded(gram[:-1, :-1] @ state.point.coefficients[:size])

    def _padded(self, uneliminated: Array) -> Array:
        return np.pad(uneliminated, (0, self.structure.size - len(uneliminated)))

    def conditional(
        self, root: PriorRoot, parameters: Array, held: Array, start: Array
    ) -> tuple[Point, Any, AnyFactor]:
        size, moving = self.structure.uneliminated_size, root.holding(held)
        first = self._padded(start[:size])

        def point_at(standardised: Array) -> Point:
            coefficients = root.times(standardised)
            at = partial(_mode_with_curvature, coefficients[:size], parameters, root.roots)
            try:
                modes = self.kept_if_small(self.designs.then(at))
                value, score, *elimination = modes.total(partial(_report, root))
            except np.linalg.LinAlgError:
                if standardised is first:
                    raise
                # The step went too far, and an infinite value makes Newton's method shorten it.
                return Point(standardised, coefficients, NO_ROWS, None, np.inf, NO_ROWS)
            curvature = PartitionedEquations(modes.then(lambda mode: mode.equations("curvature")))
            curvature.remember(root, 1.0, tuple(elimination))
            value = value + standardised @ root.precision_times(standardised) / 2
            score = self._padded(score)
            value = with_prior(self.prior, coefficients, value, score)
            return Point(
                standardised, coefficients, NO_ROWS, _Modes(modes, curvature), value, score
            )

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
        size, equations = self.structure.uneliminated_size, point.terms.equations(self._part)
        # The clusters' parts of the determinant and of its gradient come from the partitions.
        gram, of_partitions = equations.eliminated(root, 1.0)
        uneliminated = reduced_equations(self.structure, gram)
        integrated = Factor(uneliminated, root.holding(self.not_integrated), prior=self.gram)

        determinant = point.terms.partitions.then(
            partial(_determinant, self._part, integrated.covariance)
        )
        determinant = self.kept_if_small(determinant)
        (of_determinant,) = determinant.total(lambda part: (part.passed_on,))
        adjoint = inner.solve(inner.root.times(self._padded(of_determinant), transpose=True))
        total, score, family, of_clusters = determinant.total(
            partial(_slopes, root.times(adjoint)[:size])
        )
        # The partitions know nothing of the coefficients' prior, whose gradient the point has too.
        total = self._padded(total + score) - point.score
        smooth, roots = self._in_root(root, point, adjoint, total, point.score, integrated)
        return State(
            point.value + (integrated.log_determinant + of_partitions) / 2 + self.constant,
            Theta.joined(family, smooth, roots + of_clusters),
            total[: self.structure.width][self.outer],
            point,
            gram,
            equations,
        )


def _mode_with_curvature(
    uneliminated: Array, parameters: Array, roots: Array, partition: Design
) -> EffectsMode:
    """Found at once, so that the worker counts its size."""
    mode = EffectsMode(uneliminated, parameters, roots, partition)
    mode.equations("curvature")
    return mode


def _report(root: PriorRoot, mode: EffectsMode) -> tuple[float, Array, Array, float]:
    score = mode.point.score[: root.structure.uneliminated_size]
    return mode.point.value, score, *eliminated(root, 1.0, mode.equations("curvature"))


class _Determinant(NamedTuple):
    mode: EffectsMode
    by_roots: Array  # the determinant's gradient in the clusters' root, at fixed weights
    at: AtMode
    leverage: Leverage
    gradient: Array

    @property
    def of_clusters(self) -> Array:
        """Λᵀ times their part of the gradient."""
        size = self.mode.design.structure.uneliminated_size
        return self.mode.root.times(self.gradient, transpose=True)[size:]

    @property
    def passed_on(self) -> Array:
        """The uneliminated part, once the clusters are eliminated."""
        if not len(of_clusters := self.of_clusters):
            return self.gradient
        return self.gradient[: -len(of_clusters)] - self.mode.factor("curvature").passed(
            of_clusters
        )


def _determinant(part: str, covariance: Array, mode: EffectsMode) -> _Determinant:
    of_terms = "weight" if mode.design.family.is_concave else part
    at = AtMode(mode.design, mode.point, mode.columns, mode.columns, mode.parameters, of_terms)
    factor, structure = mode.factor(part), mode.design.structure
    by_roots = np.zeros(structure.roots_shape)
    if structure.groups:
        slopes = factor.cluster_slopes(np.pad(covariance, (0, 1)))
        structure.root_of(by_roots, structure.order[-1])[:] = slopes
    return _Determinant(
        mode, by_roots, at, *determinant_gradient(at, Covariance.of(factor, covariance))
    )


def _slopes(uneliminated: Array, determinant: _Determinant) -> tuple[Array, Array, Array, Array]:
    """`with_moving_mode` for the uneliminated coefficients, and the gradient in the clusters'
    root."""
    mode, size = determinant.mode, len(uneliminated)
    adjoint = np.zeros(mode.design.structure.size)
    if len(adjoint) > size:
        adjoint[size:] = mode.factor("curvature").solve_clusters(
            determinant.of_clusters, uneliminated
        )
    direction = np.append(uneliminated, mode.root.times(adjoint)[size:])
    total, score, family = with_moving_mode(
        determinant.at, determinant.leverage, determinant.gradient, direction
    )
    roots = (
        mode.root.gradient(total, mode.point.standardised)[1]
        + mode.root.gradient(score, adjoint)[1]
    )
    return total[:size], score[:size], family, roots + determinant.by_roots


def partitioned_objective(
    metadata: Metadata, restricted: bool, prior: NormalPrior | None, start: Array | None = None
) -> Objective:
    if metadata.is_linear_gaussian:
        return PartitionedGaussian.of(metadata, restricted, prior)
    start = initial_coefficients(metadata) if start is None else start
    return PartitionedLaplace(metadata, restricted, prior, start)


def partitioned_working_equations(
    metadata: Metadata,
    theta: Theta,
    _: System,
    parameters: Array,
    coefficients: Array,
    with_response: bool,
) -> AnyEquations:
    uneliminated = coefficients[: metadata.structure.uneliminated_size]

    def equations(partition: Design) -> Equations:
        if partition.is_linear_gaussian:  # whose weights need no effects
            columns = partition.columns(uneliminated)
            free = uneliminated[: partition.structure.width] * partition.structure.unpenalised
            response = partition.y - partition.rows.offset - partition.rows.matrix @ free
            weights = partition.precisions / parameters[0] ** 2
            return build_equations(columns, weights, response * with_response)
        mode = EffectsMode(uneliminated, theta.family, theta.roots, partition)
        terms = partition.terms(mode.point.predictor, parameters)
        response = working_response(mode.columns, mode.point.coefficients, terms)
        return build_equations(mode.columns, terms.information, response * with_response)

    return summed(metadata.partitions().then(equations), metadata.structure)

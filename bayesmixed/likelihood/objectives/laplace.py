"""Laplace's approximation to the likelihood of the variances.

With w the standardised coefficients, J the predictor's derivatives and W the working weights,

    F = −log p(y | w) + ½|w|² + ½ log det(I + ΛᵀJᵀWJΛ),

where the determinant is over the coefficients that are integrated out. *Inner* coefficients sit
at their conditional mode. *Outer* ones minimise F itself, determinant included: the unpenalised
ones under maximum likelihood, and all in which the predictor is nonlinear. At the joint mode a
curve would grow and its scalings shrink, since f·(1 + b) cannot tell, and Q would come out far too
small.

J leaves out any constraint on the coefficients. Where one binds, its derivative vanishes, so F
would fall without limit under a flat prior, and the bands would have no width.

The unpenalised coefficients of a parameter's predictor are always outer, and have no flat prior:
like a constant σ, they are maximised over. So REML corrects them for the mean's coefficients.

W is the rows' expected information, or their observed curvature where the family asks for that.
"""

import contextlib
import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bayesmixed.algebra.choice import AnyEquations, AnyFactor, choose_system, factorise, uncertainty
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.conditional import Point, conditional_mode, with_prior
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.likelihood.objectives.slopes import (
    AtMode,
    determinant_gradient,
    with_moving_mode,
)
from bayesmixed.residuals.weights import weighted

_HESSIAN_STEP = 0.05  # standard errors
_FLAT = 1e-4  # a curvature that differences cannot tell from zero
_LEAST_SLOPE = 0.01  # of a binding constraint, which keeps steps finite


class State(NamedTuple):
    value: float
    gradient: Theta
    slope: Array  # the gradient of F, less ½|w|², in the outer coefficients
    point: Point
    columns: Any  # the predictor's derivatives
    equations: AnyEquations  # of the determinant


class _Stalled(Exception):
    """Ends a line search that rounding would keep going."""


def _has_stalled(lengths: list[float]) -> bool:
    best = min(lengths[:-4], default=np.inf)
    return best < 1e-3 and min(lengths) > best / 2


class LaplaceLikelihood:
    """F at its minimum over the outer coefficients. Each call starts from the best one so far."""

    def __init__(
        self, design: Design, restricted: bool, prior: NormalPrior | None, start: Array
    ) -> None:
        self.design, self.prior = design, prior
        structure = self.structure = design.structure
        self.predictor_map = structure.predictor_map
        self.of_parameters = structure.unpenalised & ~design.locations[structure.owners]
        # Where some integrated coefficients are not at their mode, only positive weights will do.
        are_at_mode = prior is None and self.predictor_map.is_linear
        is_observed = design.laplace_by_curvature and are_at_mode
        self.weights = "curvature" if is_observed else "weight"
        self.not_integrated = structure.unpenalised & (not restricted)
        if prior is None:
            self.not_integrated |= self.of_parameters
        self.outer = self.not_integrated | self.of_parameters
        for span in self.predictor_map.nonlinear_spans:
            self.outer[span] = True
        self.system = choose_system(design)
        self.gram = None if prior is None else self.system.prior_gram(prior)
        flat_count = (structure.unpenalised & ~self.not_integrated).sum() if prior is None else 0
        self.constant = -flat_count / 2 * np.log(2 * np.pi)
        self.start = start
        self.best: State | None = None

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        state = self.profile(theta)
        return state.value, state.gradient

    def restart(self, coefficients: Array) -> None:
        self.start, self.best = coefficients, None

    def afresh(self) -> "LaplaceLikelihood":
        other = copy.copy(self)
        other.restart(initial_coefficients(self.design))
        return other

    def mode(self, theta: Theta) -> Mode:
        state = self.profile(theta)
        root, point = PriorRoot.of(self.structure, theta), state.point
        factor = self._whole_factor(state, root)[0]
        mode = Mode(point.coefficients, factor, *point.working_rows)
        if not self.predictor_map.constraint:
            return mode
        unconstrained = root.times(point.standardised)
        factor = self._constrained_factor(state, root, unconstrained)
        return mode._replace(before_constraints=(unconstrained, factor))

    def _whole_factor(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        """Of all coefficients, with its weights. Away from the maximum, the observed curvature need
        not be positive in the outer ones."""
        terms = state.point.terms
        try:
            return factorise(state.equations, root, prior=self.gram), getattr(terms, self.weights)
        except np.linalg.LinAlgError:
            if self.weights == "weight":
                raise
        equations = self.system.equations(state.columns, terms.weight)
        return factorise(equations, root, prior=self.gram), terms.weight

    def uneliminated_covariance(self, theta: Theta) -> Array:
        """Given the variances, with the outer coefficients' part from the curvature of F itself.

        The working model's curvature lacks that of the determinant, which matters where clusters
        are small and their variance is large. But where a constraint binds, F has no curvature.
        """
        state, root = self.profile(theta), PriorRoot.of(self.structure, theta)
        factor, outer = self._whole_factor(state, root)[0], np.flatnonzero(self.outer)
        if not len(outer) or self.predictor_map.constraint:
            return factor.covariance
        whitening = np.linalg.cholesky(self._outer_covariance(factor))
        places = factor.places(outer)
        of_outer = factor.inverse[np.ix_(places, places)]
        following = np.linalg.solve(
            of_outer, factor.inverse[places]
        ).T  # each one's slopes on these
        slopes = []
        for direction in _HESSIAN_STEP * np.hstack([whitening, -whitening]).T:
            moved = state.point.standardised.copy()
            moved[outer] += direction
            slopes.append(self._outer_slope(root, self.evaluate(root, theta, moved)))
        hessian = np.subtract(*np.split(np.array(slopes), 2)) @ whitening / (2 * _HESSIAN_STEP)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if self.of_parameters.any() and values[0] > -_FLAT:
            values = values.clip(_FLAT)  # a parameter that has run off, and is reported as such
        if not values[0] > 0:
            raise np.linalg.LinAlgError("The coefficients are not at a maximum.")
        directions = whitening @ vectors / np.sqrt(values)
        slopes_on_outer = factor.uneliminated_root.times(following)
        return (
            factor.covariance
            + slopes_on_outer @ (directions @ directions.T - of_outer) @ slopes_on_outer.T
        )

    def _outer_slope(self, root: PriorRoot, state: State) -> Array:
        """The gradient of F in the standardised outer coefficients."""
        of_prior = state.point.standardised[: self.structure.width] * ~root.flat
        return root.sds[self.outer] * state.slope + of_prior[self.outer]

    def profile(self, theta: Theta) -> State:
        root = PriorRoot.of(self.structure, theta)
        start, covariance = self._guess(root, theta)
        state = self._minimise(root, theta, start, covariance)
        if self.best is None or state.value < self.best.value:
            self.best = state
        return state

    def _guess(self, root: PriorRoot, theta: Theta) -> tuple[Array, Array]:
        """Solve the best state's quadratic model at the new variances."""
        if self.best is None:
            sds = np.maximum(root.sds, 1e-50)
            start = np.zeros(self.structure.size)
            start[: len(sds)] = self.start[: len(sds)] / sds
            for block in self.structure.sparse_blocks:
                start[block.span] = 0  # a guess need not keep the constraint
            if self.outer.any() and not start[: len(sds)][~root.flat].any():
                start = self._mean_alone(root, theta, start)
            self.best = self.evaluate(root, theta, start)
        point = self.best.point
        point = point._replace(coefficients=self.predictor_map.unconstrained(point.coefficients))
        factor, target = self._quadratic(self.best._replace(point=point), root)
        target += point.score
        outer = np.flatnonzero(self.outer)
        target[outer] -= point.score[outer] + self.best.slope
        if self.prior is not None:
            target += self.prior.curvature_times(point.coefficients)
        start = factor.solve(root.times(target, transpose=True))
        if self.predictor_map.constraint:
            # The model knows nothing of the constraint, so its step can lead far astray.
            starts = start, self.best.point.standardised
            start = min(starts, key=lambda each: self._value_at(root, theta, each))
            factor = self._constrained_factor(self.best, root, root.times(start))
        return start, self._outer_covariance(factor)

    def _value_at(self, root: PriorRoot, theta: Theta, start: Array) -> float:
        try:
            return self.conditional(root, theta.family, self.outer, start)[0].value
        except np.linalg.LinAlgError:
            return np.inf

    def _constrained_factor(self, state: State, root: PriorRoot, unconstrained: Array) -> AnyFactor:
        """Gauss and Newton's, in which the rows see the coefficients through the constraints."""
        matrix = np.array(state.columns.matrix)
        for span in self.predictor_map.constrained_spans:
            jacobian = self.predictor_map.constraint_jacobian(span, unconstrained[span])
            matrix[:, span] = matrix[:, span] @ (jacobian + _LEAST_SLOPE * np.eye(len(jacobian)))
        columns = replace(state.columns, matrix=matrix)
        equations = self.system.equations(columns, getattr(state.point.terms, self.weights))
        return factorise(equations, root, prior=self.gram)

    def _quadratic(self, state: State, root: PriorRoot) -> tuple[AnyFactor, Array]:
        """The state's factor under this root, and its information times its coefficients."""
        (factor, weights), columns = self._whole_factor(state, root), state.columns
        moved = weighted(weights, columns.times(state.point.coefficients))
        return factor, columns.transposed_times(moved)

    def conditional(
        self, root: PriorRoot, parameters: Array, held: Array, start: Array
    ) -> tuple[Point, Any, AnyFactor]:
        given = self.design, root, parameters, self.prior, held, start, self.system
        if not all(held[span].all() for span in self.predictor_map.constrained_spans):
            return conditional_mode(*given)  # for a start
        return conditional_mode(*given, self.predictor_map.constrained)

    def _mean_alone(self, root: PriorRoot, theta: Theta, start: Array) -> Array:
        """The linear model's mode, with the other predictors held. With all curves zero, so are the
        computed covariates."""
        roots = root.roots.copy()
        for term in self.structure.random_terms:
            roots[term.group, term.effects] *= term.predictor == 0
        held, root = self.structure.owners > 0, replace(root, roots=roots)
        return self.conditional(root, theta.family, held, start)[0].standardised

    def _outer_covariance(self, factor: AnyFactor) -> Array:
        """To scale steps by. As ν or α runs to infinity the information about it vanishes, but
        steps in its logarithm must stay short."""
        if not self.outer.any():
            return np.empty((0, 0))
        outer = factor.places(np.flatnonzero(self.outer))
        covariance = factor.inverse[np.ix_(outer, outer)]
        if not self.of_parameters.any():
            return covariance
        marks = self.of_parameters[self.outer]
        # As if each of these coefficients had been observed with an error of 1.
        observed = covariance[np.ix_(marks, marks)] + np.eye(marks.sum())
        return covariance - covariance[:, marks] @ np.linalg.solve(observed, covariance[marks])

    def _minimise(self, root: PriorRoot, theta: Theta, start: Array, covariance: Array) -> State:
        outer = np.flatnonzero(self.outer)
        if not len(outer):
            return self.evaluate(root, theta, start)
        whitening = np.linalg.cholesky(covariance)
        states: list[State] = []
        lengths: list[float] = []  # of the gradients

        def whitened(step: Array) -> tuple[float, Array]:
            standardised = (states[0].point.standardised if states else start).copy()
            standardised[outer] = start[outer] + whitening @ step
            try:
                state = self.evaluate(root, theta, standardised)
            except np.linalg.LinAlgError:
                if not states:
                    raise
                return states[0].value + 1e3, np.zeros(len(step))
            # Near the minimum, values differ by rounding alone and the later point is the better.
            if not states or state.value < states[0].value + 1e-9:
                states[:] = [state]
            slope = self._outer_slope(root, state) @ whitening
            lengths.append(float(np.abs(slope).max()))
            if _has_stalled(lengths):
                raise _Stalled
            return state.value, slope

        with contextlib.suppress(_Stalled):
            optimize.minimize(
                whitened, np.zeros(len(outer)), jac=True, method="BFGS", options={"gtol": 2e-6}
            )
        return states[0]

    def evaluate(self, root: PriorRoot, theta: Theta, start: Array) -> State:
        """F and its gradients, with the outer coefficients as in `start`."""
        design, structure = self.design, self.structure
        point, given, inner = self.conditional(root, theta.family, self.outer, start)
        terms = point.terms
        columns = given.linearised(point.coefficients)
        equations = inner.equations
        if columns is not given or design.family.modelled or not design.family.is_concave:
            equations = self.system.equations(columns, getattr(terms, self.weights))
        integrated = factorise(equations, root.holding(self.not_integrated), prior=self.gram)

        at = AtMode(design, point, given, columns, theta.family, self.weights)
        leverage, of_determinant = determinant_gradient(at, uncertainty(integrated))

        # The inner mode moves too. One solve, the adjoint, accounts for all of that movement.
        adjoint = inner.solve(inner.root.times(of_determinant, transpose=True))
        direction = root.times(adjoint)
        total, score, family = with_moving_mode(at, leverage, of_determinant, direction)
        self._through_constraints(total, root.times(point.standardised))
        smooth, roots = self._in_root(root, point, adjoint, total, score, integrated)
        determinant = integrated.log_determinant + terms.series_determinant(self.weights)
        return State(
            point.value + determinant / 2 + self.constant,
            Theta.joined(family, smooth, roots),
            total[: structure.width][self.outer],
            point._replace(score=score),
            columns,
            equations,
        )

    def _through_constraints(self, total: Array, unconstrained: Array) -> None:
        """Make F's slope that in the unconstrained coefficients, as the prior's part already is."""
        for span in self.predictor_map.constrained_spans:
            of_prior = np.zeros(len(total))
            with_prior(self.prior, unconstrained, 0.0, of_prior)
            jacobian = self.predictor_map.constraint_jacobian(span, unconstrained[span])
            total[span] = (total + of_prior)[span] @ jacobian - of_prior[span]

    def _in_root(
        self,
        root: PriorRoot,
        point: Point,
        adjoint: Array,
        total: Array,
        score: Array,
        integrated: AnyFactor,
    ) -> tuple[Array, Array]:
        """F's gradient in τ and in the roots. The prior's part is added to `total` too."""
        if self.prior is not None:
            total -= self.prior.curvature_times(root.times(adjoint))
        parts = (
            root.gradient(total, point.standardised),
            root.gradient(score, adjoint),
            integrated.gradient(),
        )
        smooth, roots = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return smooth, roots

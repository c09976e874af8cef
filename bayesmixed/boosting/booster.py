"""The state of a boosting run: its coefficients, variances and working model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import singular_terms
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.boosting.learners import Learner, Learners
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.steps import Local, Step, refit_base, step_direction
from bayesmixed.boosting.working import LENGTHS, Reduced, Working, beyond_working, is_safe
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.protocol import Family
from bayesmixed.likelihood.em.laird_ware import em_step
from bayesmixed.likelihood.failure import require_noise
from bayesmixed.likelihood.objectives.initial import initial_coefficients, initial_family, noises_at
from bayesmixed.likelihood.objectives.slopes import Leverage, leverage_of
from bayesmixed.likelihood.pql.working_model import Damping, best_family
from bayesmixed.likelihood.search.coordinates import Coordinates, Sizes
from bayesmixed.likelihood.search.maximise import climb, highest_peak
from bayesmixed.likelihood.search.optimise import Minimum
from bayesmixed.likelihood.search.pilot import carried_over
from bayesmixed.residuals.weights import Directions, positive_diagonal

_FEW_PARAMETERS = 5  # beyond which a Hessian by differences costs more than the search for them
_MAX_SETTLING = 300


class Booster:
    """The state of one run."""

    def __init__(self, design: Design, learners: Learners, variance: str) -> None:
        self.design, self.learners, self.by_em = design, learners, variance == "em"
        self.width = design.structure.width
        self.coefficients, self.parameters = initial_coefficients(design), initial_family(design)
        self.operator = np.zeros((self.width, self.width))
        self.leverage: Leverage | None = None  # kept only where a parameter has a predictor
        self.predictor: Any = self._first_predictor()
        self.working: Any = self._working()
        self.coordinates = self._coordinates()
        self.theta = self.coordinates.theta(self.coordinates.start())
        self.local: Local
        self.loglik, self.settled = np.nan, False
        if design.has_pilot:
            self._start_with_constants()
        elif design.structure.groups and (family := design.family.light_tailed()):
            self._start_as(family)

    def _first_predictor(self) -> Any:
        return self.design.predictor(self.coefficients)

    def _working(self) -> Any:
        return Working.at(
            self.design, self.coefficients, self.predictor, self.parameters, self.leverage
        )

    def _noises(self) -> Array:
        return noises_at(self.design, self.predictor, self.parameters)

    def _coordinates(self) -> Coordinates:
        design, working, noises = self.design, self.working.design, self._noises()
        effects_alone = replace(working, structure=replace(design.structure, smooths=()))
        return Coordinates(effects_alone, Sizes(noises, design.spreads))

    def _start_as(self, light_tailed: Family) -> None:
        """From a flat start, heavy tails would take the outer clusters for outliers, for good."""
        normal = Booster(replace(self.design, family=light_tailed), self.learners, "reml")
        normal.settle()
        self.coefficients, self.predictor = normal.coefficients, normal.predictor
        shapes = self.parameters[1 : len(self.design.family.constant_places)]
        self.parameters = np.insert(normal.parameters, 1, shapes)
        self.theta = self.theta.replace(roots=normal.theta.roots)

    def _start_with_constants(self) -> None:
        """From a flat start, a σ of each cluster would take its level for noise."""
        design, simple = self.design, self.design.with_constant_parameters()
        kept = tuple(term for term in self.learners.kept if term in simple.structure.term_columns)
        pilot = Booster(simple, Learners(simple.structure, self.learners.freedom, kept), "reml")
        pilot.settle()
        theta = pilot.theta.replace(family=pilot.parameters)
        self.coefficients, theta = carried_over(design, simple, pilot.coefficients, theta)
        self.predictor = design.predictor(self.coefficients)
        roots = np.where(np.isnan(theta.roots), self.theta.roots, theta.roots)
        self.parameters, self.theta = theta.family, self.theta.replace(roots=roots)

    def refresh(self, damping: Damping | None = None) -> float:
        """Update the working model, the variances, the base and the effects; return the change."""
        design, matrix = self.design, self.coefficients[: self.width]
        if not design.is_linear_gaussian or self.working.is_outgrown(matrix):
            self.working = self._working()
        if design.family.modelled:
            self.coordinates = self._coordinates()  # the noise falls as the mean is fitted
        directions = self.learners.directions(matrix)
        reduced = self._reduced(directions)
        change = self._update_variances(reduced)
        information, gradient, _ = self.working.eliminated(self.theta)
        score = gradient - information @ (matrix - self.working.origin)
        self.local, move = refit_base(information, score, directions, self.operator)
        before, earlier = self.predictor, self.coefficients
        _, factor, squares = self._move(move)
        moved = self.predictor - before
        if damping is not None and (fraction := damping.fraction(moved)) < 1:
            self._step_back(earlier, before, fraction)
        change += self._update_family(reduced, directions)
        require_noise(design, self.parameters, True, self.coefficients)
        self.loglik = self._loglik(factor, squares)
        return change + self._squared(moved, move, factor)

    def _step_back(self, earlier: Array, before: Any, fraction: float) -> None:
        """To a fraction of the way from earlier coefficients, whose predictor that was."""
        self.coefficients = earlier + fraction * (self.coefficients - earlier)
        self.predictor = self.design.predictor(self.coefficients)

    def _squared(self, moved: Any, move: Array, factor: Factor) -> float:
        """The size of the predictor's change, which came with this move of the coefficients."""
        return self.working.design.precisions * factor.scale @ moved**2

    def settle(self) -> None:
        damping = None if self.design.is_linear_gaussian else Damping()
        self.settled = any(self.refresh(damping) < 1e-6 for _ in range(_MAX_SETTLING))

    def settle_at_highest_peak(self) -> None:
        """Free curves have a smooth's two peaks, but take no steps that could cross the valley."""
        self.settle()
        if not self.design.structure.groups:
            return
        reduced = self._reduced(self.learners.directions(self.coefficients[: self.width]))
        here = climb(reduced.with_rows(), self.coordinates, self.theta)
        if (best := highest_peak(here)).minimum is not here.minimum:
            self.theta = best.theta
            self.settle()

    def finish_em(self) -> bool:
        """EM only creeps towards a variance of zero. If it is doing so, go to its limit."""
        if not self.by_em:
            return False
        limit = self.copy()
        limit.by_em = False
        limit.settle()
        if self.settled and not singular_terms(self.design.structure, limit.theta):
            return False
        vars(self).update(vars(limit))
        return True

    def copy(self) -> "Booster":
        other = copy.copy(self)
        other.operator = self.operator.copy()  # all else is replaced, never changed in place
        return other

    def take(self, step: Step) -> float:
        """Take the step, and return its strength."""
        direction = step_direction(step, self.local)
        length = self._move(direction @ self.local.score[step.columns])[0]
        rows = self.local.information[step.columns]
        self.operator += length * direction @ (rows - rows @ self.operator)
        return length * np.vdot(step.smoother, rows[:, step.columns])

    def stage(self, learner: Learner | None, strength: float, entry_price: float) -> Stage:
        matrix, freedom = self.coefficients[: self.width].copy(), self.operator.diagonal().copy()
        return Stage(
            learner,
            strength,
            entry_price,
            matrix,
            self.theta,
            self.parameters,
            freedom,
            self.loglik,
        )

    def _reduced(self, directions: Array) -> Reduced:
        reduced = self.working.reduced(self.coefficients[: self.width], directions)
        # The boosted terms are not integrated out, so σ must not count on the rows that they used.
        used = np.trace(self.operator) - directions.shape[1]
        reduced.total -= np.clip(used, 0, reduced.total / 2)
        return reduced

    def _update_variances(self, likelihood: Reduced) -> float:
        old = self.theta
        if self.by_em:
            self.theta = em_step(likelihood, old, likelihood(old)[1])
        else:
            self.theta = climb(likelihood, self.coordinates, old).theta
        return abs(likelihood(old)[0] - likelihood(self.theta)[0])

    def _update_family(self, reduced: Reduced, directions: Array) -> float:
        design = self.design
        # Only spreads and shapes must allow for what the fit has used up.
        if len(self.theta.family) or (not len(self.parameters) and design.locations.all()):
            self.parameters = self.theta.family ** (2 if design.family.is_quasi else 1)
            return 0.0
        best = self._best_family(reduced, directions, len(self.parameters) > _FEW_PARAMETERS)
        moved, self.parameters = best.x - np.log(self.parameters), np.exp(best.x)
        return float(np.sum(moved**2 / best.covariance.diagonal()))

    def _best_family(self, reduced: Any, directions: Array, rough: bool = False) -> Minimum:
        leverage = self._leverage(reduced, directions)
        self.leverage = leverage if self.design.family.modelled else None
        return best_family(self.design, self.predictor, leverage, self.parameters, rough)

    def _used(self, predictor: int, directions: Array) -> float:
        """The degrees of freedom that the steps on a predictor have taken."""
        marks = self.design.structure.owners == predictor
        return max(self.operator.diagonal()[marks].sum() - directions[marks].any(axis=0).sum(), 0)

    def _leverage(self, reduced: Reduced, directions: Array) -> Leverage:
        """Each row's covariances between its predictors: exact for the base and the effects, and
        with what the steps have used shared out over the rows."""
        design, columns = self.design, self.working.columns
        columns = replace(
            columns, structure=reduced.design.structure, matrix=columns.matrix @ directions
        )
        information = design.terms(self.predictor, self.parameters).information
        leverage = leverage_of(design, Covariance.of(reduced.dense_factor(self.theta)), columns)
        for predictor, weights in enumerate(
            positive_diagonal(information).reshape(len(information), -1)
        ):
            used = self._used(predictor, directions)
            if isinstance(leverage, Directions):
                # Curves change slowly along a series, so a level stands for them.
                level = np.repeat(np.eye(len(information))[predictor], len(weights))
                added = level, used * level / (level @ information.times(level))
                leverage = Directions(*map(np.vstack, zip(leverage, added, strict=True)))
                continue
            # Where σ varies, a curve bends most for the precise rows, so their shares stay alike.
            fractions = (
                design.weights / design.weights.sum()
                if design.family.modelled
                else weights / weights.sum()
            )
            leverage[predictor, predictor] += used * fractions / weights
        return leverage

    def _target(self, move: Array) -> tuple[Array, Any, Factor]:
        """The coefficients after a whole move, and the effects' likelihood and factor there."""
        target = self.coefficients.copy()
        target[: self.width] += move
        alone = self.working.reduced(target[: self.width], np.empty((self.width, 0)))
        factor = alone.dense_factor(self.theta)
        target[self.width :] = factor.coefficients()
        return target, alone, factor

    def _move(self, move: Array) -> tuple[float, Factor, float]:
        """Move the coefficients, and the effects with them, halving a move that overshoots.

        Returns the share taken, and the effects' factor with its sum of squares.
        """
        design, (target, alone, factor) = self.design, self._target(move)
        for length in LENGTHS:
            coefficients = self.coefficients + length * (target - self.coefficients)
            predictor = design.predictor(coefficients)
            if design.is_linear or is_safe(design, self.predictor, predictor, self.parameters):
                break
        self.coefficients, self.predictor = coefficients, predictor
        return length, factor, alone.squares(factor)

    def _loglik(self, factor: Factor, squares: float) -> float:
        """With the effects integrated out: exact, by Laplace, or as extended quasi-likelihood."""
        fitted = self.design.rows.offset + self.working.columns.times(self.coefficients)
        beyond = beyond_working(self.design, self.working, fitted, self.parameters, factor.scale)
        return float(beyond - (factor.log_determinant + squares) / 2)

"""Newton's method for the coefficients in which the predictor is linear."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyFactor, System, choose_system, factorise
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.residuals.weights import positive_diagonal

_MAX_STEPS = 100
_LONGEST = 20.0  # of a step that was refused once, in the predictor's spread


class Point(NamedTuple):
    standardised: Array
    coefficients: Array
    predictor: Array
    terms: Any  # from `Design.terms`
    value: float  # the negative log-density of the data and the standardised coefficients
    score: Array  # the gradient in the coefficients of the data's and `NormalPrior`'s log-density

    @property
    def working_rows(self) -> tuple[Array, Array]:
        """The working model's weights and response."""
        weights = positive_diagonal(self.terms.weight)
        return weights, self.predictor + self.terms.score / weights


def conditional_mode(
    design: Design,
    root: PriorRoot,
    parameters: Array,
    prior: NormalPrior | None,
    held: Array,
    start: Array,
    system: System | None = None,
    constrain: Callable[[Array], Array] = lambda coefficients: coefficients,
) -> tuple[Point, Columns, AnyFactor]:
    """Maximise over all standardised coefficients but the `held` columns, halving steps.

    Those include all in which the predictor is nonlinear. `constrain` takes the coefficients that
    have the priors to those of the columns, and may change held ones only. The factor that is
    returned is the curvature at the mode.
    """
    columns = design.columns(constrain(root.times(start)))
    system = system or choose_system(design)
    moving = root.holding(held)
    gram = None if prior is None else system.prior_gram(prior)

    def point_at(standardised: Array) -> Point:
        unconstrained = root.times(standardised)
        coefficients = constrain(unconstrained)
        predictor = design.rows.offset + columns.times(coefficients)
        terms = design.terms(predictor, parameters)
        value = standardised @ root.precision_times(standardised) / 2
        value -= terms.log_density.sum() + design.base_measure
        score = columns.transposed_times(terms.score)
        value = with_prior(prior, unconstrained, value, score)
        return Point(standardised, coefficients, predictor, terms, value, score)

    def curvature_at(point: Point) -> AnyFactor:
        try:
            return factorise(system.equations(columns, point.terms.curvature), moving, prior=gram)
        except np.linalg.LinAlgError:
            return factorise(
                system.equations(columns, point.terms.safe_curvature), moving, prior=gram
            )

    def reach(point: Point, trial: Point) -> float:
        return design.reach(trial.predictor - point.predictor)

    point, factor = newton(design, root, held, start, point_at, curvature_at, reach)
    return point, columns, factor


def with_prior(prior: NormalPrior | None, coefficients: Array, value: float, score: Array) -> float:
    """The value with the prior's part, which is added to the gradient too."""
    if prior is None:
        return value
    distance = prior.matrix @ coefficients[: prior.matrix.shape[1]] - prior.target
    score[: prior.matrix.shape[1]] -= distance @ prior.matrix
    return value + distance @ distance / 2


def newton(
    design: Design,
    root: PriorRoot,
    held: Array,
    start: Array,
    point_at: Callable[[Array], Point],
    curvature_at: Callable[[Point], AnyFactor],
    reach_of: Callable[[Point, Point], float],
) -> tuple[Point, AnyFactor]:
    """`reach_of` tells how far a step moves the predictor, in units of its spread."""
    structure = design.structure
    with np.errstate(all="ignore"):
        point, last = point_at(start), np.inf
        for _ in range(_MAX_STEPS):
            factor = curvature_at(point)
            slope = root.times(point.score, transpose=True)
            slope -= root.precision_times(point.standardised)
            slope[: structure.width][held] = 0
            step = factor.solve(slope)
            if design.is_normal and not design.family.modelled:
                return point_at(point.standardised + step), factor
            decrement = abs(float(slope @ step))
            # Where rounding is coarser than the tolerance, the decrement stops falling.
            if decrement < 1e-17 * max(1.0, design.count) or last <= decrement < 1e-8:
                return point, factor
            last = decrement
            slack = 1e-9 * (1 + 1e-3 * abs(point.value)) + 1e-6 * (decrement < 1e-6)
            for _ in range(40):
                trial = point_at(point.standardised + step)
                if trial.value <= point.value + slack:
                    break
                # In a flat tail, a step can be too long for any number of halvings.
                reach = reach_of(point, trial)
                step = step * (_LONGEST / reach if reach > 2 * _LONGEST else 0.5)
            else:
                break
            point = trial
    raise np.linalg.LinAlgError("The coefficients have no mode at these variances.")


def mode_of_effects(
    design: Design, coefficients: Array, theta: Theta, start: Array, system: System | None = None
) -> tuple[Point, Columns, AnyFactor]:
    """Of all factors, from this standardised start, given the matrix's coefficients."""
    held = np.ones(len(coefficients), dtype=bool)
    root = replace(PriorRoot.of(design.structure, theta), sds=1.0 * held)
    first = np.append(coefficients, start)
    return conditional_mode(design, root, theta.family, None, held, first, system)

"""The fit at any step of a path, in the form that all fitters share.

Its covariance is its mean square error: that of the `reference` fit, plus the square of the
distance from it, plus an allowance for each term that only just got in.

How far the estimate of a term may lie from the truth, given that it was selected.
A term gets in if its estimate z, in standard errors, exceeds the criterion's threshold c. So one
that only just got in owes much of its size to luck. Given |z| > c, its true size μ has the lower
limit at which an estimate beyond z has the chance 2.5%. The term's
variance along its fitted shape is raised until the usual interval reaches that limit.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.boosting.at_stage import AtStage
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path, entry_prices, selected_terms
from bayesmixed.boosting.reference import Reference, inverse_within, reference_fit
from bayesmixed.boosting.refinement import needs_refining, refine
from bayesmixed.boosting.steps import refit_base
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.errors.family_parameters import family_errors
from bayesmixed.likelihood.errors.satterthwaite import with_t_intervals
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.likelihood.integrals.fit import Refined
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.separation import refuse_separation
from bayesmixed.numerics.matrices import covariance_roots

_TAIL = 0.025
_CLEAR = 8.0  # standard errors above the threshold, from which the selection changes nothing


def fit_at(design: Design, path: Path, step: int) -> tuple[AtStage, Refined | None]:
    """With the maximum that has corrected it, if it needs one."""
    learners = Learners(design.structure, path.learner_freedom, path.kept)
    at = AtStage.of(design, path.stages[step]).with_coupled_predictors()
    # The base is at its best. Under a parameter's predictor, that is not where the score vanishes.
    base, operator = learners.directions(at.stage.coefficients), np.zeros(at.information.shape)
    at = replace(at, score=refit_base(at.information, at.score, base, operator)[0].score)
    return refine(at, learners.base) if needs_refining(design) else (at, None)


def estimate_at(design: Design, path: Path, step: int, resampled: Array | None = None) -> Estimate:
    """`resampled` has the matrix's coefficients in each resample, whose spread then takes the place
    of the model's."""
    structure, stages = design.structure, path.stages[: step + 1]
    learners = Learners(structure, path.learner_freedom, path.kept)
    stepped, chosen = learners.base.copy(), structure.constant
    for learner in {stage.learner for stage in stages if stage.learner}:
        stepped[learners.columns_of(learner)] = True
    refuse_separation(design, stepped & structure.unpenalised)
    selected = selected_terms(path.kept, stages)
    for term in selected:
        chosen[structure.term_columns[term]] = True

    at, refined = fit_at(design, path, step)
    coefficients = at.stage.coefficients
    reference = reference_fit(design, at.information, at.score, coefficients, chosen)
    # The unshrunk fit of the selected terms alone is the one that the criterion has judged.
    of_chosen = inverse_within(reference.precision, chosen & ~reference.held)
    thresholds = []
    for term, price in entry_prices(path.kept, stages).items():
        columns = structure.term_columns[term]
        freedom = max(at.stage.freedom[columns].sum(), 1)
        thresholds.append((columns, (price + path.criterion.stopping * freedom) ** 0.5))
    unshrunk = coefficients + of_chosen @ reference.gradient
    lucky = selection_directions(thresholds, unshrunk, of_chosen)
    result, gap = _with_variances_errors(at.estimate(of_chosen), at, reference, refined)

    square = np.outer(gap, gap)
    covariance = result.covariance.of_columns(slice(structure.width))
    if resampled is not None:
        changes = resampled - coefficients
        return _with_covariance(result, at, changes.T @ changes / len(changes) + square)
    result = _with_covariance(result, at, covariance + square + lucky @ lucky.T)
    require_finite(*result.numbers)
    smoothed = replace(result, theta=result.theta.replace(penalty=reference.smooth))
    return replace(with_t_intervals(design, smoothed, reference.held), theta=result.theta)


def _with_variances_errors(
    result: Estimate, at: AtStage, reference: Reference, refined: Refined | None
) -> tuple[Estimate, Array]:
    """With the reference's covariance, and with what the uncertainty of the family's parameters and
    of the variances adds to that. The array is the distance from the reference."""
    design, width = at.design, at.design.structure.width
    if refined is not None:
        return replace(
            result,
            covariance=at.covariance(reference.covariance + refined.moves @ refined.moves.T),
            family_covariance=refined.family_covariance,
            family_cross=refined.family_cross,
            converged=refined.converged,
        ), reference.gap
    prior = PriorRoot.of(design.structure, result.theta.replace(penalty=reference.smooth))
    given = at.coefficients, at.stage.parameters, prior.holding(reference.held)
    errors = family_errors(design, *given, result.family_covariance)
    moves, cross = errors.directions[:width], errors.cross(width)
    result = replace(
        result,
        covariance=at.covariance(reference.covariance + moves @ moves.T),
        family_covariance=errors.covariance,
        family_cross=cross,
    )
    # The family's parameters would move towards the reference too, and take the coefficients along.
    return result, reference.gap + errors.slopes[:width] @ cross @ reference.gradient


def _with_covariance(result: Estimate, at: AtStage, of_matrix: Array) -> Estimate:
    """The effects and the family's parameters keep their regression on the matrix's."""
    before = result.covariance.of_columns(slice(len(of_matrix)))
    slopes = result.family_cross
    if slopes.any():
        inverse_root = covariance_roots(before)[1]
        slopes = slopes @ inverse_root @ inverse_root.T
    return replace(
        result,
        covariance=at.covariance(of_matrix),
        family_covariance=result.family_covariance + slopes @ (of_matrix - before) @ slopes.T,
        family_cross=slopes @ of_matrix,
    )


def selection_directions(
    terms: Iterable[tuple[Array, float]], coefficients: Array, covariance: Array
) -> Array:
    """A column for each term, whose outer product adds to the covariance. The coefficients and
    their covariance are unshrunk, and each term is given as its columns and its threshold."""
    directions = [np.zeros(len(coefficients))]
    for columns, threshold in terms:
        columns = columns[covariance[columns, columns] > 0]
        units = np.sqrt(covariance[columns, columns])
        correlations = covariance[np.ix_(columns, columns)] / np.outer(units, units)
        weights = np.linalg.solve(correlations, coefficients[columns] / units) / units
        if (square := weights @ coefficients[columns]) > 0:
            excess = _widening(float(square) ** 0.5, float(threshold)) ** 2 - 1
            directions.append(covariance[:, columns] @ weights * np.sqrt(excess / square))
    return np.column_stack(directions)


def _widening(size: float, threshold: float) -> float:
    """The distance to the lower limit, over the usual one."""
    if (size := max(size, threshold)) > threshold + _CLEAR:
        return 1.0

    def surplus(truth: float) -> float:
        selected = np.logaddexp(*special.log_ndtr([truth - threshold, -truth - threshold]))
        return float(special.log_ndtr(truth - size) - selected - np.log(_TAIL))

    return max(float((optimize.brentq(surplus, -10, size) - size) / special.ndtri(_TAIL)), 1.0)


def replayed_estimate(design: Design, path: Path, step: int) -> Estimate:
    """With the covariance BABᵀ of the estimate B·XᵀV⁻¹y that the same steps give at the last V."""
    at, width = AtStage.of(design, path.stages[step]), design.structure.width
    learners = Learners(design.structure, path.learner_freedom, path.kept)
    base, weights = learners.directions(at.stage.coefficients), np.zeros((width, width))
    local = refit_base(at.information, at.score, base, np.zeros((width, width)))[0]
    information, identity = local.information, np.eye(width)
    for learner, strength, *_ in path.stages[: step + 1]:
        if learner is not None:
            batch = learners.batch([learner])
            (columns,) = batch.columns
            (smoother,) = learners.smoothers(batch, information, information, local.floor, strength)
            weights[columns] += smoother @ (identity[columns] - information[columns] @ weights)
    weights -= base @ (local.slopes @ weights)
    return at.estimate(weights @ information @ weights.T + base @ local.base_inverse @ base.T)

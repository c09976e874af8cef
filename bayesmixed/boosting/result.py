"""The fit at any step of a path, in the form that all fitters share.

Its covariance is its mean square error: that of the `reference` fit, plus the square of the
distance from it, plus an allowance for each term that only just got in.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.boosting.at_stage import AtStage
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path, selected_terms
from bayesmixed.boosting.reference import Reference, inverse_within, reference_fit
from bayesmixed.boosting.refinement import needs_refining, refine
from bayesmixed.boosting.selection_bias import selection_directions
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
        stepped[learners.columns[learner]] = True
    refuse_separation(design, stepped & structure.unpenalised)
    selected = selected_terms(path.kept, stages)
    for term in selected:
        chosen[structure.term_columns[term]] = True

    at, refined = fit_at(design, path, step)
    coefficients = at.stage.coefficients
    reference = reference_fit(design, at.information, at.score, coefficients, chosen)
    # The unshrunk fit of the selected terms alone is the one that the criterion has judged.
    of_chosen = inverse_within(reference.precision, chosen & ~reference.held)
    lucky = selection_directions(
        [structure.term_columns[term] for term in selected if term not in path.kept],
        coefficients + of_chosen @ reference.gradient,
        of_chosen,
        at.stage.freedom,
        path.prices,
    )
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

"""The fit at any step of a path, in the form that all fitters share.

Its covariance is its mean square error: that of the `reference` fit, plus the square of the
distance from it, plus an allowance for each term that only just got in.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.boosting.at_stage import AtStage
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path, selected_terms
from bayesmixed.boosting.reference import Reference, inverse_within, reference_fit
from bayesmixed.boosting.selection_bias import selection_directions
from bayesmixed.boosting.steps import refit_base
from bayesmixed.boosting.working import eliminated
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.likelihood.family_errors import family_errors
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.separation import refuse_separation
from bayesmixed.system.equations import build_equations
from bayesmixed.system.variances import PriorRoot


def estimate_at(design: Design, path: Path, step: int) -> Estimate:
    structure, width = design.structure, design.structure.width
    at, chosen, reference = measured(design, path, step)
    # The unshrunk fit of the selected terms alone is the one that the criterion has judged.
    coefficients = at.stage.coefficients
    of_chosen = inverse_within(reference.precision, chosen & (reference.deviations > 0))
    gradient = reference.precision @ reference.gap
    entered = set(selected_terms((), path.stages[: step + 1])) - set(path.kept)
    lucky = selection_directions(
        [columns for term, columns in structure.term_columns.items() if term in entered],
        coefficients + of_chosen @ gradient,
        of_chosen,
        at.stage.freedom,
        path.prices,
    )

    result = at.estimate(of_chosen)
    prior = replace(
        PriorRoot.of(structure, result.variances),
        deviations=reference.deviations,
        flat=structure.unpenalised & (reference.deviations > 0),
    )
    errors = family_errors(
        design, at.coefficients, at.stage.parameters, prior, result.family_covariance
    )
    # The family's parameters would move towards the reference too, and take the coefficients along.
    family_gap = errors.cross(width) @ gradient
    gap = reference.gap + errors.slopes[:width] @ family_gap
    covariance = at.covariance(reference.covariance + np.outer(gap, gap) + lucky @ lucky.T)
    result = replace(
        result,
        covariance=covariance.plus(errors.directions) if errors.slopes.any() else covariance,
        family_covariance=errors.covariance + np.outer(family_gap, family_gap),
        family_cross=errors.cross(width) + np.outer(family_gap, gap),
    )
    require_finite(*result.numbers)
    return result


def measured(design: Design, path: Path, step: int) -> tuple[AtStage, Array, Reference]:
    """The fit, marks for the columns of its intercept and its terms, and its reference."""
    structure, stage = design.structure, path.stages[step]
    learners = Learners(structure, path.learner_freedom, path.kept)
    stepped = learners.base.copy()
    for learner in {done.learner for done in path.stages[: step + 1] if done.learner}:
        stepped[learners.columns[learner]] = True
    refuse_separation(design, stepped & structure.unpenalised)
    chosen = structure.constant
    for term in selected_terms(path.kept, path.stages[: step + 1]):
        chosen[structure.term_columns[term]] = True

    at = _with_coupled_predictors(AtStage.of(design, stage))
    # The base is at its best. Under a parameter's predictor, that is not where the score vanishes.
    base = learners.directions(stage.coefficients)
    score = refit_base(at.information, at.score, base, np.zeros(at.information.shape))[0].score
    return at, chosen, reference_fit(design, at.information, score, stage.coefficients, chosen)


def _with_coupled_predictors(at: AtStage) -> AtStage:
    """The steps take a row's predictors as independent, which those of categories are not."""
    design = at.design
    if not design.family.modelled or design.family.further:
        return at
    terms = design.terms(at.predictor, at.stage.parameters)
    # A censored row's information only steers the steps, but far from the maximum it must serve.
    for part in ("curvature", "information")[not design.family.is_censored :]:
        equations = build_equations(at.working.columns, getattr(terms, part))
        try:
            information, _, factor = eliminated(design.structure, equations, at.stage.variances)
        except np.linalg.LinAlgError:
            continue
        values = np.linalg.eigvalsh(information)
        if values[0] > -1e-10 * values[-1]:
            return replace(at, information=information, factor=factor)
    return at

"""The fit at any step of a path, in the form that all fitters share."""

from dataclasses import replace

import numpy as np

from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path
from bayesmixed.boosting.steps import refit_base, replayed_covariance
from bayesmixed.boosting.working import Working
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.conditional import conditional_mode
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.slopes import leverage_of
from bayesmixed.likelihood.working_model import best_family
from bayesmixed.system.choice import DenseSystem
from bayesmixed.system.jacobian import predictor_at
from bayesmixed.system.uncertainty import Covariance, degrees_of_freedom, joint_covariance
from bayesmixed.system.variances import PriorRoot


def estimate_at(design: Design, path: Path, step: int, of_matrix: Array | None = None) -> Estimate:
    """The covariance `of_matrix`'s coefficients is by default that of the same steps."""
    structure, width, stage = design.structure, design.structure.width, path.stages[step]
    variances = stage.variances._replace(
        family=stage.parameters, smooth=np.zeros(len(structure.penalties))
    )
    quasi = design.family.is_quasi
    # Dividing the weights by a quasi-likelihood's dispersion gives it the right effects.
    weighted = replace(design, weights=design.weights / stage.parameters[0]) if quasi else design
    root = replace(PriorRoot.of(structure, variances), deviations=np.ones(width))
    start = np.pad(stage.coefficients, (0, structure.size - width))
    everything = np.ones(width, dtype=bool)
    point = conditional_mode(
        weighted, root, stage.parameters, None, everything, start, DenseSystem(weighted)
    )[0]
    coefficients = point.coefficients
    predictor = predictor_at(structure, design.rows, coefficients)

    working = Working.at(design, coefficients, predictor, stage.parameters)
    information, score, factor = working.eliminated(stage.variances)
    if of_matrix is None:
        learners = Learners(structure, path.learner_freedom, path.kept)
        directions = learners.directions(stage.coefficients)
        local = refit_base(information, score, directions, np.zeros((width, width)))[0]
        steps = [(done.learner, done.strength) for done in path.stages[: step + 1] if done.learner]
        of_matrix = replayed_covariance(learners, local, steps)
    covariance = Covariance.of(factor, joint_covariance(factor, of_matrix))
    freedom = np.append(stage.freedom, degrees_of_freedom(factor)[width:])

    if len(stage.variances.family):
        uncertainty = np.array([[(4 if quasi else 1) / (2 * max(design.count - freedom.sum(), 1))]])
    else:
        leverage = leverage_of(design, covariance, working.columns)
        uncertainty = best_family(design, predictor, leverage, stage.parameters).covariance
    # The root mean square of a curve's wiggly part stands in for τ, to start a sampler.
    squares = (
        stage.coefficients**2
        * np.average(design.rows.matrix[:] ** 2, axis=0, weights=working.design.weights)
        * len(structure.predictors)
    )
    result = Estimate(
        "Boosting",
        coefficients,
        covariance,
        variances._replace(smooth=np.sqrt((structure.penalties > 0) @ squares)),
        uncertainty,
        np.zeros((len(stage.parameters), width)),
        freedom,
        stage.loglik,
        True,
    )
    require_finite(*result.numbers, result.loglik)
    return result

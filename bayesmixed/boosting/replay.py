"""The fit at a step of a path that was saved before format version 4, as that release gave it."""

import numpy as np

from bayesmixed.boosting.at_stage import AtStage
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path
from bayesmixed.boosting.steps import refit_base
from bayesmixed.design.design import Design
from bayesmixed.likelihood.record import Estimate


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

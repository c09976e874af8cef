"""From the best variances to the coefficients, their covariance and the log-likelihood."""

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.likelihood.laplace import LaplaceLikelihood
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search import Search
from bayesmixed.system.uncertainty import Covariance, degrees_of_freedom


def gather(design: Design, search: Search, restricted: bool) -> Estimate:
    structure, family = design.structure, design.family
    (objective, coordinates, minimum, _), variances = search, search.variances
    mode, count = objective.mode(variances), len(variances.family)
    joint, cross = None, np.zeros((count, structure.width))
    has_outer = not (restricted or family.is_linear) and structure.unpenalised.any()
    if has_outer and (structure.groups or structure.shrinkages):
        assert isinstance(objective, LaplaceLikelihood)
        joint = objective.joint_covariance(variances)
    covariance = Covariance.of(mode.factor, joint)
    if structure.scalings or (family.is_ordinal and count) or not (restricted or family.is_linear):
        # Here the coefficients move with the variances (a curve's size with its scalings'
        # variance, say), so the variances' uncertainty belongs in theirs.
        slopes = np.zeros((structure.size, minimum.root.shape[1]))
        for index, direction in enumerate(minimum.root.T):
            step = 0.02 / max(1, np.abs(direction).max())
            moved = objective.mode(coordinates.variances(minimum.x + step * direction))
            slopes[:, index] = (moved.coefficients - mode.coefficients) / step
        covariance = covariance.plus(slopes)
        cross = minimum.root[:count] @ slopes[: structure.width].T

    loglik = -minimum.value
    if restricted:
        # lme4's flat prior is on the coefficients in the data's units.
        loglik += np.linalg.slogdet(structure.fixed.transform)[1]
    exact = isinstance(objective, GaussianLikelihood)
    return Estimate(
        ("REML" if restricted else "ML") + ("" if exact else " (Laplace)"),
        mode.coefficients,
        covariance,
        variances,
        minimum.covariance[:count, :count],
        cross,
        degrees_of_freedom(mode.factor),
        float(loglik),
        minimum.converged,
    )

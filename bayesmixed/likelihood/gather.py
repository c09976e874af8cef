"""From the best variances to the coefficients, their covariance and the log-likelihood."""

import itertools

import numpy as np

from bayesmixed.algebra.choice import freedom, uncertainty
from bayesmixed.algebra.sparse.factor import SparseFactor
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.likelihood.record import POSITIVE_WEIGHTS, Estimate
from bayesmixed.likelihood.search.maximise import Search


def is_exact(design: Design) -> bool:
    """Whether the rows are Gaussian in all that is integrated out, so that Laplace's is exact."""
    is_linear = design.structure.predictor_map.is_linear
    return design.is_normal_given_curves and is_linear and not any(design.structure.sd_owners > 0)


def flat_prior_volume(design: Design) -> float:
    """What REML's log-likelihood gains from lme4's flat prior, which is in the data's units."""
    integrated = itertools.compress(design.structure.predictors, design.locations)
    return float(sum(np.linalg.slogdet(predictor.fixed.transform)[1] for predictor in integrated))


def _uneliminated_covariance(objective: LaplaceLikelihood, theta: Theta, mode: Mode) -> Array:
    uneliminated, structure = objective.uneliminated_covariance(theta), objective.structure
    if objective.design.is_normal and not structure.sparse_blocks:
        of_mean, usual = structure.all_owners[: len(uneliminated)] == 0, mode.factor.covariance
        uneliminated[of_mean], uneliminated[:, of_mean] = usual[of_mean], usual[:, of_mean]
    return uneliminated


def _slopes(search: Search, mode: Mode) -> Array:
    """Of the best coefficients, along the directions of the variances' errors."""
    objective, coordinates, minimum, _ = search
    slopes = np.zeros((len(mode.coefficients), minimum.root.shape[1]))
    for index, direction in enumerate(minimum.root.T):
        step = 0.02 / max(1, np.abs(direction).max())
        moved = objective.mode(coordinates.theta(minimum.x + step * direction))
        slopes[:, index] = (moved.coefficients - mode.coefficients) / step
    return slopes


def gather(design: Design, search: Search, restricted: bool) -> Estimate:
    structure, family = design.structure, design.family
    (objective, _, minimum, _), theta = search, search.theta
    mode, count = objective.mode(theta), len(theta.family)
    uneliminated, cross = None, np.zeros((count, structure.width))
    # The mean's coefficients of a Gaussian model have the covariance of least squares, as in lme4
    # and nlme, and so do any that were integrated out.
    mean_is_outer = not (restricted or design.is_normal)
    has_outer = mean_is_outer and design.has_integrals and structure.unpenalised.any()
    if (family.modelled or has_outer) and isinstance(objective, LaplaceLikelihood):
        uneliminated = _uneliminated_covariance(objective, theta, mode)
    covariance = uncertainty(mode.factor, uneliminated, final=True)

    # Some coefficients move with the variances (a curve's size with its scalings' variance, say),
    # so the variances' uncertainty belongs in theirs.
    with_family = not design.is_orthogonal and (count or family.modelled)
    mean_moves = bool(mean_is_outer or with_family or structure.predictor_map.computed)
    if mean_moves or family.modelled:
        slopes = _slopes(search, mode) if minimum.following is None else minimum.following
        if not mean_moves:
            slopes[design.locations[structure.all_owners]] = 0
        covariance = covariance.plus(slopes)
        cross = minimum.root[:count] @ slopes[: structure.width].T

    loglik = restricted * flat_prior_volume(design) - minimum.value
    error = mode.factor.error if isinstance(mode.factor, SparseFactor) else 0.0
    qualifiers = ["Laplace"] * (not is_exact(design)) + ["stochastic"] * (error > 0)
    if isinstance(objective, LaplaceLikelihood) and objective.weights == "node_weight":
        qualifiers.append(POSITIVE_WEIGHTS)
    return Estimate(
        ("REML" if restricted else "ML") + (f" ({', '.join(qualifiers)})" if qualifiers else ""),
        mode.coefficients,
        covariance,
        theta,
        minimum.covariance[:count, :count],
        cross,
        freedom(mode.factor),
        float(loglik),
        minimum.converged,
        loglik_error=error,
    )

"""The multivariate t model for clusters (Lange, Little and Taylor), by EM.

Given a weight uᵢ, cluster i is Gaussian with its effects' and its rows' variances divided by uᵢ.
The expected weight is (ν + nᵢ)/(ν + δᵢ²), with δᵢ² the cluster's squared Mahalanobis distance.
Where coefficients are integrated out, δᵢ² is its expectation over them, and the likelihood is a
variational lower bound.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gaussian import FREE_NOISE
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.gather import gather
from bayesmixed.likelihood.objectives.protocol import Mode, Opening, dense_factor
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.maximise import Rounds, make_objective
from bayesmixed.likelihood.search.optimise import Minimum, minimise
from bayesmixed.numerics.gammas import student_terms
from bayesmixed.populations.student import StudentClusters
from bayesmixed.progress import tracked

_MAX_ROUNDS = 200
_MAX_NU = 1000.0


def cluster_sizes(design: Design) -> Array:
    return np.bincount(design.rows.codes[design.structure.order[-1]], design.weights)


def variance_inflation(design: Design, nu: float) -> float:
    """A t carries a little less information than the weighted Gaussian suggests."""
    sizes = cluster_sizes(design)
    return float(np.mean((nu + sizes + 2) / (nu + sizes)))


def weighted_design(design: Design, weights: Array) -> Design:
    """The Gaussian model given the clusters' weights; its effects are √u times the real ones."""
    largest = design.structure.order[-1]
    by_row = weights[design.rows.codes[largest]]
    covariates = list(design.rows.covariates)
    covariates[largest] = covariates[largest] / np.sqrt(by_row)
    rows = design.rows._replace(covariates=tuple(covariates))
    outcomes = design.outcomes._replace(precision=design.outcomes.precision * by_row)
    return replace(design, family=FREE_NOISE, rows=rows, outcomes=outcomes, equations="dense")


def _distances(working: Design, mode: Mode, restricted: bool) -> Array:
    """Each cluster's expected squared distance in the weighted model."""
    structure, factor = working.structure, dense_factor(mode)
    largest = structure.order[-1]
    if not restricted:
        factor = Factor(factor.equations, factor.root.holding(structure.unpenalised), factor.scale)
    given = working.columns(mode.coefficients)
    covariates, codes = given.covariates[largest], given.codes[largest]
    shared = mode.coefficients.copy()
    shared[structure.spans[largest]] = 0
    residuals = working.y - working.rows.offset - given.times(shared)
    columns = given.linearised(mode.coefficients)
    columns = replace(
        columns, covariates=tuple(z * (z is not covariates) for z in columns.covariates)
    )
    leverage = Covariance.of(factor).of_rows(columns)[0, 0]

    assert factor.equations.clusters is not None
    scores = cluster_sums(codes, codes.max() + 1, covariates, mode.weights, residuals[None])[:, 0]
    moments = factor.equations.clusters.project(np.pad(factor.covariance, (0, 1))) * factor.scale**2
    explained = np.einsum("abi,abi->i", factor.cluster_parts[2], moments + scores[:, None] * scores)
    return np.bincount(codes, mode.weights * (residuals**2 + leverage)) - explained


def _capped_nu(coordinate: float) -> float:
    """About exp(coordinate), but levelling off at the largest ν."""
    return 1 / (np.exp(-coordinate) + 1 / _MAX_NU)


def _best_tails(distances: Array, sizes: Array, nu: float) -> Minimum:
    """The log scale and log ν. Freeing the scale spares EM its slowest direction."""

    def function(x: Array) -> tuple[float, Array]:
        squares, nu = distances * np.exp(-2 * x[0]), _capped_nu(x[1])
        densities, slope, weights = student_terms(nu, sizes, squares)
        gradient = np.array([sizes.sum() - weights @ squares, -slope * nu * (1 - nu / _MAX_NU)])
        return sizes.sum() * x[0] - densities.sum(), gradient

    return minimise(function, np.array([0, np.log(min(nu, 50))]), np.array([len(sizes), 4.0]))


def fit_student_clusters(design: Design, method: str) -> Estimate:
    """By REML or ML. Given the weights the rows are Gaussian, so no quadrature is needed."""
    return _fit(design, method != "ml", None)


def open_student_clusters(design: Design, prior: NormalPrior, theta: Theta | None) -> Opening:
    """The Gaussian model at the estimated weights."""
    fit = _fit(design, True, prior)
    assert isinstance(fit.population, StudentClusters)
    objective = make_objective(weighted_design(design, fit.population.weights), True, prior)
    return Opening(objective, fit.theta if theta is None else theta, fit.population)


def _fit(design: Design, restricted: bool, prior: NormalPrior | None) -> Estimate:
    sizes = cluster_sizes(design)
    weights, nu, rounds, coefficients = np.ones(len(sizes)), 8.0, Rounds(), None
    for _ in tracked(range(_MAX_ROUNDS), "Weighting the clusters"):
        working = weighted_design(design, weights)
        search = rounds.search(working, make_objective(working, restricted, prior, coefficients))
        mode = search.objective.mode(search.theta)
        distances, coefficients = _distances(working, mode, restricted) / weights, mode.coefficients
        tails = _best_tails(distances, sizes, nu)
        nu = _capped_nu(tails.x[1])
        updated = student_terms(nu, sizes, distances * np.exp(-2 * tails.x[0]))[2]
        converged = bool(np.abs(np.log(updated / weights)).max() + abs(tails.x[0]) < 1e-4)
        if converged and rounds.at_highest_peak():
            break
        weights = updated

    result = gather(working, search, restricted)
    student = student_terms(nu, sizes, distances)[0].sum()
    normal = np.sum(sizes * np.log(weights / (2 * np.pi)) - weights * distances) / 2
    structure = design.structure
    factors = np.ones(structure.size)
    structure.effects_of(structure.order[-1], factors)[:] = weights**-0.5
    assert isinstance(result.covariance, Covariance)
    inflation = variance_inflation(design, nu) ** 0.5
    shrink = np.diag([1, 1 - nu / _MAX_NU])
    uncertainty = shrink @ tails.covariance @ shrink
    uncertainty[0, 0] += max(result.family_covariance[0, 0] - 1 / (2 * sizes.sum()), 0)
    return replace(
        result,
        method=result.method.split()[0] + " (EM)",
        coefficients=result.coefficients * factors,
        covariance=result.covariance.scaled(factors * inflation),
        theta=result.theta.replace(family=np.append(result.theta.family, nu)),
        family_covariance=uncertainty,
        family_cross=np.zeros((2, structure.width)),
        loglik=float(result.loglik + student - normal),
        converged=converged and result.converged,
        population=StudentClusters(weights),
    )

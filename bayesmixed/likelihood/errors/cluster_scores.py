"""Each cluster's score in all parameters of a marginal likelihood, and that likelihood's curvature.

Where the coefficients move with the variances or with the family's parameters, the working model,
which holds those, would miss a part of each cluster's influence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.likelihood.quadrature.likelihood import QuadratureLikelihood
from bayesmixed.likelihood.quadrature.marginal import marginal_parameters
from bayesmixed.likelihood.quadrature.mass_points import PointsLikelihood, State
from bayesmixed.likelihood.quadrature.penalised import positive_curvature
from bayesmixed.likelihood.quadrature.schemes import Scheme
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.progress import tracked

_STEP = 1e-3  # standard errors
_NODES, _MOST_POINTS = 400, 25  # in place of the fit's own rule: for each cluster, and each effect

# The log-likelihood of each level, or of each row where there are none, and the sum's gradient.
_ByLevel = Callable[[Array], tuple[Array, Array]]


class Scores(NamedTuple):
    """The parameters are the matrix's coefficients, and perhaps then the logarithms of the family's
    parameters and those of the effects' distribution."""

    by_cluster: Array
    information: Array


def has_marginal_scores(design: Design, estimate: Estimate) -> bool:
    """Whether the fit is at the top of a likelihood that can be summed cluster by cluster, and the
    working model would not do as well."""
    structure, family = design.structure, design.family
    if (
        len(structure.groups) > 1
        or not design.residuals.are_independent
        or family.is_quasi
        or family.clusters != "normal"
    ):
        return False
    if not structure.groups:
        # Under probability weights, the family's parameters need sandwich errors too.
        is_weighted = structure.has_probability_weights and bool(design.parameters)
        return is_weighted or not design.is_orthogonal
    if design.is_linear_gaussian and design.population.is_normal:
        return False
    return estimate.is_ml or estimate.is_integrated or design.is_normal_given_curves


def marginal_scores(design: Design, estimate: Estimate, clustering: Clustering) -> Scores:
    """By central differences."""
    by_level, parameters, units = _likelihood(design, estimate)
    owners = clustering.codes[design.source]
    if design.structure.groups:
        owners = owners[np.unique(design.rows.codes[0][: len(owners)], return_index=True)[1]]
    scores, rises = [], []
    for step in tracked(list(np.diag(_STEP * units)), "Scoring the clusters"):
        above, below = by_level(parameters + step), by_level(parameters - step)
        scores.append(np.bincount(owners, above[0] - below[0], clustering.size))
        rises.append(below[1] - above[1])
    information = positive_curvature(np.array(rises) / (2 * _STEP), units)
    return Scores(np.transpose(scores) / (2 * _STEP * units), information)


def _likelihood(design: Design, estimate: Estimate) -> tuple[_ByLevel, Array, Array]:
    """With the fit's parameters, and their rough standard errors."""
    structure, coordinates = design.structure, Coordinates(design)
    if isinstance(points := estimate.population, MassPoints):
        coefficients, family = estimate.coefficients[: structure.width], estimate.theta.family
        state = State(coefficients, family, points.locations, points.masses)
        mixture = PointsLikelihood(design, state, coordinates.sizes.noises)
        return mixture.by_level, mixture.start, mixture.units
    x = coordinates.locate(estimate.theta, nearest=0.0)
    parameters, units = marginal_parameters(coordinates, estimate.coefficients, x)
    if not structure.groups:
        return lambda moved: _of_rows(design, moved), parameters, units
    count, shape = 1, structure.groups[0].shape
    if estimate.is_integrated:
        count = min(int(_NODES ** (1 / shape[0])), _MOST_POINTS)
    rule = Scheme("adaptive", count, *shape).rules(np.random.default_rng(0))[0]
    return QuadratureLikelihood(design, rule, coordinates, x).by_level, parameters, units


def _of_rows(design: Design, parameters: Array) -> tuple[Array, Array]:
    coefficients, logs = np.split(parameters, [design.structure.width])
    terms = design.row_terms(design.rows.offset + design.rows.matrix @ coefficients, np.exp(logs))
    by_logs = terms.parameter_gradient.sum(axis=1) * np.exp(logs)
    return terms.log_density, np.append(terms.score @ design.rows.matrix, by_logs)

"""The distribution of the predictor for given rows, from either kind of fit."""

import hashlib
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, draw_categories
from bayesmixed.design.structure import Rows
from bayesmixed.results.inference import DrawsInference, NormalInference
from bayesmixed.system.jacobian import given_curves, linearised
from bayesmixed.system.variances import group_root


class Predictor(NamedTuple):
    """Draws by rows; a likelihood fit has one draw, its estimate."""

    centre: Array
    population: Array  # the variance of the effects that are not in `centre`
    precision: Array  # a multivariate t's weight for the row's cluster


def normal_predictor(inference: NormalInference, rows: Rows) -> tuple[Predictor, Array]:
    """The predictor without the effects of unseen levels, and its variance."""
    structure, result = inference.structure, inference.result
    everyone = given_curves(structure, rows, result.coefficients).covariates
    population = np.zeros(len(rows.offset))
    codes, covariates = [], []
    for index, group in enumerate(structure.groups):
        known = rows.codes[index] < len(group.levels)
        root = group_root(structure, result.variances.roots, index)
        population += ~known * np.sum((root.T @ everyone[index]) ** 2, axis=0)
        codes.append(rows.codes[index] * known)
        covariates.append(rows.covariates[index] * known)
    seen = rows._replace(codes=tuple(codes), covariates=tuple(covariates))
    given = given_curves(structure, seen, result.coefficients)
    columns = linearised(given, result.coefficients)
    centre = rows.offset + given.times(result.coefficients)
    variance = result.covariance.of_rows(columns)[0, 0]
    return Predictor(centre[None], population[None], np.ones((1, 1))), variance


def drawn_predictor(
    inference: DrawsInference, rows: Rows, seed: int | None, without: int | None = None
) -> Predictor:
    """Unseen levels' effects are drawn or, without a seed, left in `population`.

    The factor `without` is left out altogether.
    """
    structure, result = inference.structure, inference.result
    centre = rows.offset + result.coefficients[:, : structure.width] @ rows.matrix.T
    population, precision = np.zeros((1, 1)), np.ones((1, 1))
    for index in range(len(structure.groups)):
        if index == without:
            continue
        covariates = covariate_draws(inference, rows, index)
        if seed is None:
            roots = group_root(structure, result.variances.roots, index)
            for column in roots.transpose(2, 1, 0):
                population = (
                    population
                    + sum(r[:, None] * z for r, z in zip(column, covariates, strict=True)) ** 2
                )
            continue
        levels, places = np.unique(rows.codes[index], return_inverse=True)
        effects, weights = _level_draws(inference, index, levels, rows.unseen[index], seed)
        for effect, covariate in enumerate(covariates):
            centre += covariate * effects[:, effect, places]
        precision = precision if weights is None else weights[:, places]
    return Predictor(centre, population, precision)


def covariate_draws(inference: DrawsInference, rows: Rows, group: int) -> list[Array]:
    """Each effect's covariate; a scaled curve differs from draw to draw."""
    structure, covariates = inference.structure, list(rows.covariates[group])
    for owner, effect, span in structure.scalings:
        if owner == group:
            covariates[effect] = inference.result.coefficients[:, span] @ rows.matrix[:, span].T
    return covariates


def _level_draws(
    inference: DrawsInference, index: int, levels: Array, unseen: list[str], seed: int
) -> tuple[Array, Array | None]:
    """Effects (draws by effects by levels), and a multivariate t's weights.

    A new level's draws depend on the seed and its label alone, and so not on its batch.
    """
    structure, result = inference.structure, inference.result
    group = structure.groups[index]
    fitted = np.minimum(levels, len(group.levels) - 1)
    effects = inference.level_draws(index, fitted)
    weights = None
    if result.cluster_weights is not None and index == structure.order[-1]:
        weights = result.cluster_weights[:, fitted]
    for position in np.flatnonzero(levels >= len(group.levels)):
        label = f"{group.name}\n{unseen[levels[position] - len(group.levels)]}"
        rng = np.random.default_rng([seed, *hashlib.sha256(label.encode()).digest()[:16]])
        effects[:, :, position], weight = population_draws(inference, index, rng)
        if weights is not None:
            weights[:, position] = weight
    return effects, weights


def population_draws(
    inference: DrawsInference, index: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each draw, a new level's effects and its weight."""
    structure, result = inference.structure, inference.result
    roots = group_root(structure, result.variances.roots, index)
    count, weights = len(roots), np.ones(len(roots))
    if result.mixture is not None:
        classes = draw_categories(result.mixture.masses, rng)
        return result.mixture.locations[np.arange(count), classes][:, None], weights
    if result.cluster_weights is not None and index == structure.order[-1]:
        shapes = result.variances.family[:, 1] / 2
        weights = rng.gamma(shapes, 1 / shapes)
    # Opposite pairs keep the noise from moving the mean.
    noise = rng.standard_normal(((count + 1) // 2, 1, roots.shape[1])) * [[1], [-1]]
    effects = np.einsum("sab,sb->sa", roots, noise.reshape(-1, roots.shape[1])[:count])
    return effects / np.sqrt(weights)[:, None], weights

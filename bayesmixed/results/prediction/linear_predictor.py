"""The distribution of the predictor for given rows, from either kind of fit."""

import hashlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.products import times_draws
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns, given_curves
from bayesmixed.design.rows import Rows
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference


class Linear(NamedTuple):
    """Draws by rows; a likelihood fit has one draw, its estimate."""

    centre: Array
    variance: Array  # of the effects that are not in `centre`
    precision: Array  # the weight of the row's cluster, where clusters have one
    # Effects by rows: what those effects multiply, where their variance does not describe them.
    covariates: Array = np.ones((1, 1))

    def at(self, centre: Array) -> "Linear":
        """With no effects left out."""
        return Linear(centre, np.zeros((1, 1)), self.precision)


def _of_points(inference: Inference, rows: Rows) -> Array:
    """The covariates of any mass points."""
    return rows.covariates[0] if inference.result.population.is_discrete else np.ones((1, 1))


def _of_seen_levels(inference: NormalInference, rows: Rows) -> Columns:
    """Without the effects of unseen levels."""
    structure = inference.structure
    known = [
        codes < len(group.levels) for codes, group in zip(rows.codes, structure.groups, strict=True)
    ]
    codes, covariates = (
        tuple(map(np.multiply, parts, known)) for parts in (rows.codes, rows.covariates)
    )
    seen = rows._replace(codes=codes, covariates=covariates)
    return given_curves(structure, seen, inference.result.coefficients)


def normal_predictor(inference: NormalInference, rows: Rows) -> Linear:
    """The effects of unseen levels are left in `variance`."""
    structure, result = inference.structure, inference.result
    everyone = given_curves(structure, rows, result.coefficients).covariates
    variance = np.zeros(len(rows.offset))
    for index, group in enumerate(structure.groups):
        root = structure.root_of(result.theta.roots, index)
        unseen = rows.codes[index] >= len(group.levels)
        variance += unseen * np.sum((root.T @ everyone[index]) ** 2, axis=0)
    for block, sds in zip(structure.random_blocks, rows.left_out, strict=False):
        variance += (structure.tau_of(block, result.theta) * sds) ** 2
    centre = rows.offset + _of_seen_levels(inference, rows).times(result.coefficients)
    return Linear(centre[None], variance[None], np.ones((1, 1)), _of_points(inference, rows))


def normal_covariances(inference: NormalInference, rows: Rows, count: int = 1) -> Array:
    """Each row's covariances between the centres of `count` predictors."""
    columns = _of_seen_levels(inference, rows).linearised(inference.result.coefficients)
    return inference.result.covariance.of_rows(columns, count)


def variance_slopes(inference: NormalInference, rows: Rows, variance: Array) -> Array:
    """Errors by rows: the relative slopes of this variance of the rows' centres."""
    columns = _of_seen_levels(inference, rows).linearised(inference.result.coefficients)
    return inference.small_sample.row_slopes(columns, variance)


def drawn_predictor(
    inference: DrawsInference, rows: Rows, seed: int | None, without: Collection[int] = ()
) -> Linear:
    """Unseen levels' effects are drawn or, without a seed, left in `variance`.

    The factors `without` are left out altogether.
    """
    structure, result = inference.structure, inference.result
    centre = times_draws(rows.matrix, result.coefficients[:, : structure.width])
    centre += rows.offset
    variance, precision = np.zeros((1, 1)), np.ones((1, 1))
    for index in range(len(structure.groups)):
        if index in without:
            continue
        if seed is None:
            variance = variance + variance_of_effects(inference, rows, index)
            continue
        covariates = covariate_draws(inference, rows, index)
        levels, places = np.unique(rows.codes[index], return_inverse=True)
        effects, weights = _level_draws(inference, index, levels, rows.unseen[index], seed)
        for effect, covariate in enumerate(covariates):
            added = np.take(effects[:, effect], places, axis=1)
            centre += np.multiply(added, covariate, out=added)
        precision = precision if weights is None else weights[:, places]
    for block, sds in zip(structure.random_blocks, rows.left_out, strict=False):
        spread = structure.tau_of(block, result.theta)[:, None] * sds
        if seed is None:
            variance = variance + spread**2
        else:
            centre += spread * _generator(seed, block.label).standard_normal((len(centre), 1))
    return Linear(centre, variance, precision, _of_points(inference, rows))


def variance_of_effects(inference: DrawsInference, rows: Rows, group: int) -> Array:
    """Draws by rows, or by one row for all: what a factor's effects add to the predictor's
    variance in the population."""
    covariates = covariate_draws(inference, rows, group)
    if all(np.all(z == z[..., :1]) for z in covariates):
        covariates = [z[..., :1] for z in covariates]
    roots = inference.structure.root_of(inference.theta.roots, group)
    total = np.zeros((1, 1))
    for column in roots.transpose(2, 1, 0):
        total = total + sum(r[:, None] * z for r, z in zip(column, covariates, strict=True)) ** 2
    return total


def covariate_draws(inference: DrawsInference, rows: Rows, group: int) -> list[Array]:
    """Each effect's covariate. A computed one differs from draw to draw."""
    return inference.structure.predictor_map.covariates(
        group,
        list(rows.covariates[group]),
        lambda span: inference.result.coefficients[:, span] @ rows.matrix[:, span].T,
    )


def _level_draws(
    inference: DrawsInference, index: int, levels: Array, unseen: list[str], seed: int
) -> tuple[Array, Array | None]:
    """Effects (draws by effects by levels), and the levels' weights if they have any.

    A new level's draws depend on the seed and its label alone, and so not on its batch.
    """
    structure, result = inference.structure, inference.result
    group = structure.groups[index]
    fitted = np.minimum(levels, len(group.levels) - 1)
    effects = inference.level_draws(index, fitted)
    population = inference.population_of(index)
    roots = structure.root_of(result.theta.roots, index)
    weights = population.weights_of(fitted)
    for position in np.flatnonzero(levels >= len(group.levels)):
        label = f"{group.name}\n{unseen[levels[position] - len(group.levels)]}"
        rng = _generator(seed, label)
        effects[:, :, position], weight = population.new_level(roots, result.theta.family, rng)
        if weights is not None:
            weights[:, position] = weight
    return effects, weights


def _generator(seed: int, label: str) -> np.random.Generator:
    return np.random.default_rng([seed, *hashlib.sha256(label.encode()).digest()[:16]])

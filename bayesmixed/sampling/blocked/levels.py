"""Moving many levels of one term, each on its own.

Small vectors have the shape (effect, 1, level), as in `system.batched`. Given all else, a level's
effects are its prior mean plus its root times a standard normal a.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.batched import add, product, transposed, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.sampling.blocked.likelihood import BatchRows, fit_rows
from bayesmixed.sampling.blocked.records import Fitted, Tuning
from bayesmixed.sampling.blocked.steps import LEVELS, langevin, normals, note_langevin, reversal


class Conditional(NamedTuple):
    roots: Array
    standardised: Array  # a


class Quadratic(NamedTuple):
    """A log-likelihood that gains slopes·δ − ½·δᵀ·information·δ, level by level."""

    slopes: Array
    information: Array


@kernel
def whitened_slopes(inverse: Array, roots: Array, standardised: Array, slopes: Array) -> Array:
    multiplied = product(transposed(roots), slopes)
    add(multiplied, -1.0, standardised)
    return product(inverse, multiplied)


@kernel
def draw_levels(prior: Conditional, model: Quadratic, rng: Any) -> Array:
    """The change that makes the effects an exact draw."""
    inverse = whitener(model.information, prior.roots)[0]
    step = whitened_slopes(inverse, prior.roots, prior.standardised, model.slopes)
    add(step, 1.0, normals(step.size, rng).reshape(step.shape))
    return product(prior.roots, product(transposed(inverse), step))


@kernel
def quadratic_gain(model: Quadratic, change: Array) -> float:
    total = 0.0
    for i in range(len(change)):
        for level in range(change.shape[2]):
            total += model.slopes[i, 0, level] * change[i, 0, level]
        for j in range(len(change)):
            for level in range(change.shape[2]):
                total -= (
                    change[i, 0, level] * model.information[i, j, level] * change[j, 0, level] / 2
                )
    return total


@kernel
def _level_slopes(rows: BatchRows, score: Array, levels: int) -> Array:
    slopes = np.zeros((len(rows.covariates), 1, levels))
    for effect in range(len(slopes)):
        for row in range(len(score)):
            slopes[effect, 0, rows.codes[row]] += rows.covariates[effect, row] * score[row]
    return slopes


@kernel
def propose_levels(
    prior: Conditional,
    information: Array,
    rows: BatchRows,
    fitted: Fitted,
    family: Array,
    tuning: Tuning,
    index: int,
    rng: Any,
) -> tuple[Array, Fitted]:
    """The accepted changes, with zeros for the others, and the batch's rows at the proposals."""
    size, _, levels = information.shape
    inverse = whitener(information, prior.roots)[0]
    drift, spread = langevin(tuning, LEVELS, index, rng)
    predictor, score = np.empty(len(rows.places)), np.empty(len(rows.places))
    for row in range(len(score)):
        predictor[row], score[row] = (
            fitted.predictor[rows.places[row]],
            fitted.score[rows.places[row]],
        )
    slopes = _level_slopes(rows, score, levels)
    noise, step = normals(size * levels, rng).reshape(slopes.shape), np.zeros(slopes.shape)
    add(step, drift, whitened_slopes(inverse, prior.roots, prior.standardised, slopes))
    add(step, spread, noise)
    moved = product(transposed(inverse), step)
    change = product(prior.roots, moved)
    add(moved, 1.0, prior.standardised)

    for effect in range(size):
        for row in range(len(predictor)):
            predictor[row] += rows.covariates[effect, row] * change[effect, 0, rows.codes[row]]
    trial, ratios = fit_rows(rows.model, predictor, family), np.zeros(levels)
    for row in range(len(trial.density)):
        ratios[rows.codes[row]] += trial.density[row] - fitted.density[rows.places[row]]
    later = whitened_slopes(inverse, prior.roots, moved, _level_slopes(rows, trial.score, levels))
    accepted = 0
    for level in range(levels):
        ratio = ratios[level]
        for effect in range(size):
            at = effect, 0, level
            ratio += (prior.standardised[at] ** 2 - moved[at] ** 2) / 2
            ratio += reversal(noise[at], step[at], later[at], drift, spread)
        if ratio >= 0 or rng.random() < np.exp(ratio):
            accepted += 1
        else:
            for effect in range(size):
                change[effect, 0, level] = 0.0
    note_langevin(tuning, LEVELS, index, accepted / levels)
    return change, trial


@kernel
def adopt_levels(rows: BatchRows, fitted: Fitted, trial: Fitted, change: Array) -> None:
    changes, observed = change[0, 0], len(trial.density)
    # Without a branch for each row, which the processor could not foresee.
    for target, source in ((fitted.predictor, trial.predictor), (fitted.score, trial.score)):
        for row in range(len(rows.places)):
            place, new = rows.places[row], source[row]
            old = target[place]
            target[place] = new if changes[rows.codes[row]] != 0 else old
    for row in range(observed):
        place, new = rows.places[row], trial.density[row]
        old = fitted.density[place]
        fitted.density[place] = new if changes[rows.codes[row]] != 0 else old

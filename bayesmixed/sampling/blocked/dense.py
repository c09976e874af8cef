"""Updating the dense coefficients and their τ, with every sparse term following."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.latent.diagonal import column_sds
from bayesmixed.numerics.products import add_product, add_transposed_product, dot
from bayesmixed.sampling.blocked.likelihood import (
    adopt,
    assign,
    coefficient_slopes,
    fit_rows,
    gain,
    moved_predictor,
)
from bayesmixed.sampling.blocked.priors import (
    coefficient_prior,
    each_times,
    precision_of,
    structured,
    term_root,
)
from bayesmixed.sampling.blocked.records import Blocked, Chain, Directions, Fitted
from bayesmixed.sampling.blocked.steps import (
    CENTRED,
    DENSE,
    chance_of,
    judge_walk,
    langevin,
    normals,
    note_langevin,
    reversal,
    walk,
)
from bayesmixed.sampling.kernels.hyper import Hyper, unpack
from bayesmixed.sampling.kernels.normal_columns import ColumnFit, fit_columns

_TRIES = 2  # for each τ


class _Trial(NamedTuple):
    """A step along the directions."""

    step: Array
    sparse: Array  # its change in the sparse coefficients
    fitted: Fitted
    working_gain: float
    excess: float  # of the true log-density's gain over the working model's


@kernel
def _working_slopes(directions: Directions, dense: Array, sparse: Array, scale: float) -> Array:
    slopes = np.empty(len(directions.loadings))
    for index in range(len(slopes)):
        gradient = directions.loadings[index]
        slopes[index] = (
            gradient[-1] - dot(gradient, dense) - dot(gradient[len(dense) :], sparse)
        ) * scale
    return slopes


@kernel
def _gram(model: Blocked, chain: Chain, slopes: Array, scale: float) -> Array:
    """For `fit_columns`. Along each direction, the place is the dense coefficient, or else 0."""
    directions, priors, count = model.directions, model.coefficients, len(slopes)
    gram, target, first = np.zeros((count + 1, count + 1)), slopes.copy(), 0
    for i in range(count):
        for j in range(count):
            gram[i, j] = directions.information[i, j] * scale + directions.prior[i, j]
    for index in range(len(model.terms.table)):
        term = model.terms.table[index]
        precision = precision_of(term_root(model.hyper, chain.position, term))
        gradients = each_times(precision, structured(model.fields, term, chain.sparse))
        for i in range(count):
            target[i] -= dot(directions.sparse[i, term.start :], gradients)
        for factor in precision.reshape(-1):
            for i in range(count if factor != 0 else 0):
                for j in range(count):
                    gram[i, j] += factor * directions.products[first, i, j]
            first += 1
    for index in range(len(priors.offsets)):
        combination = priors.combinations[index]
        distance = priors.offsets[index] + dot(combination, chain.dense) - priors.centres[index]
        for i in range(len(combination)):
            target[i] -= distance / priors.scales[index] ** 2 * combination[i]
    for i in range(count):
        gram[i, count] = gram[count, i] = target[i] + dot(gram[i], chain.dense)
    return gram


@kernel
def _fit(directions: Directions, hyper: Hyper, gram: Array, position: Array) -> ColumnFit:
    sds = column_sds(directions.column_prior, unpack(position, hyper).penalty)[0]
    return fit_columns(gram, sds, directions.penalised)


@kernel
def _noise_of(fit: ColumnFit, place: Array) -> Array:
    noise = np.empty(len(place))
    for j in range(len(noise) - 1, -1, -1):
        total = place[j] + fit.residual[j]
        for i in range(j + 1, len(noise)):
            total -= fit.root[i, j] * noise[i]
        noise[j] = total / fit.root[j, j]
    return noise


@kernel
def _try(
    model: Blocked,
    chain: Chain,
    fit: ColumnFit,
    noise: Array,
    place: Array,
    slopes: Array,
    scale: float,
) -> _Trial:
    """The step to where this noise leads."""
    directions, size = model.directions, len(chain.dense)
    step, sparse, dense = np.empty(len(noise)), np.zeros(len(chain.sparse)), chain.dense.copy()
    for i in range(len(step)):
        step[i] = -fit.residual[i] - place[i]
    add_transposed_product(step, fit.root, 0, noise)
    add_transposed_product(sparse, directions.sparse, 0, step)
    working = dot(slopes, step)
    for i in range(len(step)):
        working -= scale * step[i] * dot(directions.information[i], step) / 2
    for i in range(size):
        dense[i] += step[i]
    old = coefficient_prior(model.coefficients, chain.dense, 0.0)
    new = coefficient_prior(model.coefficients, dense, 0.0)
    excess, trial = new[0] - old[0] - (new[1] - old[1]), chain.fitted
    if not model.is_linear:
        predictor = moved_predictor(model.rows, model.terms, trial.predictor, step[:size], sparse)
        trial = fit_rows(model.rows.model, predictor, unpack(chain.position, model.hyper).family)
        excess += gain(chain.fitted, trial) - working
    return _Trial(step, sparse, trial, working, excess)


@kernel
def _take(chain: Chain, trial: _Trial, place: Array, scale: float) -> None:
    for i in range(len(place)):
        place[i] += trial.step[i]
    assign(chain.dense, place[: len(chain.dense)])
    for i in range(len(chain.sparse)):
        chain.sparse[i] += trial.sparse[i]
    adopt(chain.fitted, trial.fitted)
    chain.squares[0] -= 2 * trial.working_gain / scale


@kernel
def _later_slopes(directions: Directions, slopes: Array, step: Array, scale: float) -> Array:
    later = np.empty(len(slopes))
    for i in range(len(slopes)):
        later[i] = slopes[i] - scale * dot(directions.information[i], step)
    return later


@kernel
def _whitened_slopes(
    model: Blocked, fit: ColumnFit, noise: Array, score: Array, slopes: Array
) -> Array:
    """Of the log posterior, in the noise. `slopes` are the working model's."""
    directions, whitened, excess = model.directions, np.empty(len(noise)), np.zeros(len(noise))
    if not model.is_linear:
        dense, sparse = coefficient_slopes(
            model.rows, model.terms, score, directions.sparse.shape[1]
        )
        for i in range(len(noise)):
            excess[i] = (
                (dense[i] if i < len(dense) else 0.0)
                + dot(directions.sparse[i], sparse)
                - slopes[i]
            )
    for i in range(len(noise)):
        whitened[i] = -noise[i]
    add_product(whitened, fit.root, 0, excess)
    return whitened


@kernel
def update_dense(model: Blocked, chain: Chain, rng: Any) -> None:
    directions, hyper, tuning = model.directions, model.hyper, chain.tuning
    scale = np.exp(-2 * chain.position[0]) if model.is_linear else 1.0
    slopes = _working_slopes(directions, chain.dense, chain.sparse, scale)
    gram, place = _gram(model, chain, slopes, scale), np.zeros(len(slopes))
    assign(place, chain.dense)
    fit = _fit(directions, hyper, gram, chain.position)
    noise = _noise_of(fit, place)

    # The τs walk under the working model, with the coefficients integrated out. A random order
    # makes that reversible, so the true density can then judge the whole walk, with the noise held.
    position, walked, owners = chain.position, fit, directions.owners
    for _ in range(_TRIES * len(owners)):
        entry = owners[int(rng.random() * len(owners))]
        moved, ratio = walk(hyper, position, entry, tuning.sizes[CENTRED, entry], 0.0, rng)
        other = _fit(directions, hyper, gram, moved)
        ratio += (
            walked.log_determinant + walked.squares - other.log_determinant - other.squares
        ) / 2
        if judge_walk(tuning, CENTRED, entry, ratio, rng):
            position, walked = moved, other
    if model.is_conjugate:
        noise = normals(len(noise), rng)
    if model.is_conjugate or len(owners):
        trial = _try(model, chain, walked, noise, place, slopes, scale)
        if rng.random() < chance_of(trial.excess):
            _take(chain, trial, place, scale)
            assign(chain.position, position)
            fit, slopes = walked, _later_slopes(directions, slopes, trial.step, scale)
    if model.is_conjugate:
        return

    (drift, spread), kick = langevin(tuning, DENSE, 0, rng), normals(len(noise), rng)
    moved = _whitened_slopes(model, fit, noise, chain.fitted.score, slopes)
    for i in range(len(noise)):
        moved[i] = noise[i] + drift * moved[i] + spread * kick[i]
    trial = _try(model, chain, fit, moved, place, slopes, scale)
    slopes = _later_slopes(directions, slopes, trial.step, scale)
    later, ratio = _whitened_slopes(model, fit, moved, trial.fitted.score, slopes), trial.excess
    for i in range(len(noise)):
        ratio += (noise[i] ** 2 - moved[i] ** 2) / 2
        ratio += reversal(kick[i], moved[i] - noise[i], later[i], drift, spread)
    note_langevin(tuning, DENSE, 0, chance_of(ratio))
    if rng.random() < chance_of(ratio):
        _take(chain, trial, place, scale)

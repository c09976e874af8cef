"""Whole sweeps of the blocked sampler."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.row_density import RowModel, log_likelihood
from bayesmixed.latent.diagonal import column_sds
from bayesmixed.numerics.products import add_product, add_transposed_product
from bayesmixed.sampling.blocked.dense import update_dense
from bayesmixed.sampling.blocked.likelihood import adopt, assign, fit_rows, gain
from bayesmixed.sampling.blocked.priors import (
    coefficient_prior,
    sparse_prior,
)
from bayesmixed.sampling.blocked.records import Blocked, Chain
from bayesmixed.sampling.blocked.steps import (
    CENTRED,
    FAMILY,
    chance_of,
    judge_walk,
    langevin,
    normals,
    note_langevin,
    reversal,
    walk,
)
from bayesmixed.sampling.blocked.terms import update_term
from bayesmixed.sampling.blocked.transport import transport
from bayesmixed.sampling.kernels.hyper import Hyper, log_hyperprior, unpack

_SIGMA_TRIES = 6


class Kept(NamedTuple):
    """One row for each draw."""

    coefficients: Array
    positions: Array
    log_densities: Array
    acceptance: Array  # of the kind of proposal for coefficients that was accepted least


@kernel
def _update_sigma(hyper: Hyper, count: float, chain: Chain, rng: Any) -> None:
    position = chain.position
    for _ in range(_SIGMA_TRIES):
        moved, ratio = walk(hyper, position, 0, chain.tuning.sizes[CENTRED, 0], 0.0, rng)
        ratio -= count * (moved[0] - position[0])
        ratio -= chain.squares[0] * (np.exp(-2 * moved[0]) - np.exp(-2 * position[0])) / 2
        if judge_walk(chain.tuning, CENTRED, 0, ratio, rng):
            position[0] = moved[0]


@kernel
def _of_family(
    hyper: Hyper, rows: RowModel, root: Array, predictor: Array, position: Array
) -> tuple[float, Array]:
    """The log posterior as far as the family's parameters enter it, and its whitened slopes."""
    family = unpack(position, hyper).family
    slopes = np.zeros(len(root))
    whitened = np.zeros(len(root))
    density = log_likelihood(rows, rows.outcomes, predictor, family, slopes)[0]
    prior, by_prior = log_hyperprior(position, hyper)
    for index in range(len(root)):
        slopes[index] = slopes[index] * family[index] + by_prior[index]
    add_product(whitened, root, 0, slopes)
    return density + prior, whitened


@kernel
def _update_family(hyper: Hyper, rows: RowModel, root: Array, chain: Chain, rng: Any) -> None:
    (drift, spread), noise = langevin(chain.tuning, FAMILY, 0, rng), normals(len(root), rng)
    before, step = _of_family(hyper, rows, root, chain.fitted.predictor, chain.position)
    for index in range(len(root)):
        step[index] = drift * step[index] + spread * noise[index]
    moved = chain.position.copy()
    add_transposed_product(moved[: len(root)], root, 0, step)
    after, later = _of_family(hyper, rows, root, chain.fitted.predictor, moved)
    ratio = after - before
    for index in range(len(root)):
        ratio += reversal(noise[index], step[index], later[index], drift, spread)
    note_langevin(chain.tuning, FAMILY, 0, chance_of(ratio))
    if rng.random() < chance_of(ratio):
        assign(chain.position, moved)
        adopt(chain.fitted, fit_rows(rows, chain.fitted.predictor, unpack(moved, hyper).family))


@kernel
def _walk_family(hyper: Hyper, rows: RowModel, count: int, chain: Chain, rng: Any) -> None:
    """For the long, flat tail of a shape, where slopes tell nothing."""
    entry = int(rng.random() * count)
    moved, ratio = walk(hyper, chain.position, entry, chain.tuning.sizes[CENTRED, entry], 0.0, rng)
    trial = fit_rows(rows, chain.fitted.predictor, unpack(moved, hyper).family)
    if judge_walk(chain.tuning, CENTRED, entry, ratio + gain(chain.fitted, trial), rng):
        assign(chain.position, moved)
        adopt(chain.fitted, trial)


@kernel
def _log_density(model: Blocked, chain: Chain) -> float:
    """Of θ and the coefficients, up to a constant."""
    position, directions = chain.position, model.directions
    total = log_hyperprior(position, model.hyper)[0] + chain.fitted.density.sum()
    total += coefficient_prior(model.coefficients, chain.dense, 0.0)[0]
    if model.is_linear:
        total -= model.observations * position[0] + chain.squares[0] * np.exp(-2 * position[0]) / 2
    sds = column_sds(directions.column_prior, unpack(position, model.hyper).penalty)[0]
    for column in range(len(chain.dense)):
        squares = (chain.dense[column] / sds[column]) ** 2
        total -= directions.penalised[column] * (np.log(sds[column]) + squares / 2)
    return total + sparse_prior(model, position, chain.sparse)


@kernel
def run_sweeps(
    model: Blocked, chain: Chain, sweeps: int, order: Array, kept: Kept, rng: Any
) -> None:
    """So many sweeps for each kept draw. `order` says where the dense and then the sparse
    coefficients lie among all."""
    terms, tallies = model.terms, chain.tuning.tallies
    for draw in range(len(kept.positions)):
        for _ in range(sweeps):
            for move in range(len(terms.table) + len(terms.nestings)):
                nesting = max(move - len(terms.table), -1)
                update_term(
                    model,
                    chain,
                    move if nesting < 0 else terms.nestings[nesting].outer,
                    nesting,
                    rng,
                )
            if len(model.transports.steps):
                transport(model, chain, rng)
            if len(model.directions.loadings):
                update_dense(model, chain, rng)
            if model.is_linear:
                _update_sigma(model.hyper, model.observations, chain, rng)
            elif len(model.family_root):
                _update_family(model.hyper, model.rows.model, model.family_root, chain, rng)
                _walk_family(model.hyper, model.rows.model, len(model.family_root), chain, rng)
        size, coefficients = len(chain.dense), kept.coefficients[draw]
        for place in range(len(coefficients)):
            coefficients[order[place]] = (
                chain.dense[place] if place < size else chain.sparse[place - size]
            )
        assign(kept.positions[draw], chain.position)
        kept.log_densities[draw], kept.acceptance[draw] = _log_density(model, chain), 1.0
        for kind in range(len(tallies)):
            if tallies[kind, 1]:
                kept.acceptance[draw] = min(
                    kept.acceptance[draw], tallies[kind, 0] / tallies[kind, 1]
                )
            tallies[kind, 0] = tallies[kind, 1] = 0.0

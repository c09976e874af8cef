"""Moving one term's covariance: with its effects held, and with them following."""

from typing import Any

import numpy as np

from bayesmixed.algebra.batched import add, product, repeated, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import dot, vectors
from bayesmixed.sampling.blocked.levels import Quadratic, quadratic_gain, whitened_slopes
from bayesmixed.sampling.blocked.likelihood import adopt, assign, fit_rows, gain, through_term
from bayesmixed.sampling.blocked.priors import (
    each_times,
    inverted,
    precision_of,
    structured,
    term_root,
)
from bayesmixed.sampling.blocked.records import Blocked, Chain, Fields
from bayesmixed.sampling.blocked.steps import CENTRED, NESTED, judge_walk, walk
from bayesmixed.sampling.kernels.hyper import Hyper, unpack
from bayesmixed.sampling.kernels.partial_centring import shape_effects

_CHEAP_TRIES, _TRIES = 6, 2  # for each entry of θ, where a try costs nothing or visits the levels


@kernel
def move_centred(
    hyper: Hyper, fields: Fields, owners: Array, index: int, term: Any, chain: Chain, rng: Any
) -> None:
    """The covariance given the effects."""
    size, levels, position = term.effects, term.levels, chain.position
    product, moments = structured(fields, term, chain.sparse), np.empty(size**2)
    for i in range(size):
        for j in range(size):
            moments[i * size + j] = dot(
                chain.sparse[term.start + i * levels :], product[j * levels : (j + 1) * levels]
            )
    count, current = levels - (term.field >= 0), np.nan
    for attempt in range(-1, _CHEAP_TRIES * len(position)):
        entry, moved, ratio = attempt % len(position), position, 0.0
        if attempt >= 0:
            if owners[entry] != index:
                continue
            moved, ratio = walk(
                hyper, position, entry, chain.tuning.sizes[CENTRED, entry], 0.0, rng
            )
        root = term_root(hyper, moved, term)
        density = -dot(precision_of(root).reshape(-1), moments) / 2
        for effect in range(size):
            density -= count * np.log(root[effect, effect])
        if attempt < 0 or judge_walk(chain.tuning, CENTRED, entry, ratio + density - current, rng):
            position[entry], current = moved[entry], density


@kernel
def _noise_of(term: Any, root: Array, given: Quadratic, effects: Array) -> tuple[Array, float]:
    """What `_following` turns into these effects, and their log density there."""
    standardised = vectors(each_times(inverted(root), effects), 0, term.effects, term.levels)
    if term.field >= 0:
        return standardised, 0.0
    roots, noise = repeated(root, term.effects, term.levels), np.zeros(standardised.shape)
    inverse, log_determinants = whitener(given.information, roots)
    add(noise, -1.0, whitened_slopes(inverse, roots, standardised, given.slopes))
    flat = standardised.reshape(-1)
    return noise, -(log_determinants.sum() + dot(flat, flat)) / 2


@kernel
def _following(
    term: Any, root: Array, information: Array, target: Array, noise: Array
) -> tuple[Array, float]:
    """A factor's effects follow their conditional distribution. A field is only scaled."""
    if term.field >= 0:
        return each_times(root, noise.reshape(-1)), 0.0
    shaped = shape_effects(information, target, repeated(root, term.effects, term.levels), noise)
    return shaped.effects.reshape(-1), shaped.log_density


@kernel
def move_following(
    model: Blocked, chain: Chain, index: int, kind: int, given: Quadratic, rng: Any
) -> float:
    """The covariance given the effects' noise, which integrates them out if `given` is exact.
    Returns the gain in the log-likelihood."""
    term, position, hyper, total = model.terms.table[index], chain.position, model.hyper, 0.0
    effects = chain.sparse[term.start : term.start + term.effects * term.levels]
    is_exact, before = model.is_linear or kind == NESTED, effects.copy()
    noise, current = _noise_of(term, term_root(hyper, position, term), given, effects)
    target = product(given.information, vectors(effects, 0, term.effects, term.levels))
    add(target, 1.0, given.slopes)
    for attempt in range((_TRIES if is_exact else 1) * len(position)):
        entry = attempt % len(position)
        if model.terms.owners[entry] != index:
            continue
        size, typical = chain.tuning.sizes[kind, entry], chain.tuning.typical[entry]
        moved, ratio = walk(hyper, position, entry, size, typical, rng)
        root, trial = term_root(hyper, moved, term), chain.fitted
        followed, density = _following(term, root, given.information, target, noise)
        change, start = np.empty(len(effects)), before if is_exact else effects
        for place in range(len(change)):
            change[place] = followed[place] - start[place]
        if is_exact:
            gained = quadratic_gain(given, vectors(change, 0, term.effects, term.levels)) - total
        else:
            predictor = chain.fitted.predictor.copy()
            through_term(model.rows, model.terms, index, predictor, change, False)
            trial = fit_rows(model.rows.model, predictor, unpack(position, hyper).family)
            gained = gain(chain.fitted, trial)
        if judge_walk(chain.tuning, kind, entry, ratio + gained + density - current, rng):
            position[entry], total, current = moved[entry], total + gained, density
            assign(effects, followed)
            if not is_exact:
                adopt(chain.fitted, trial)
    return total

"""Updating one grouping factor or field: its levels, and then its covariance."""

from typing import Any

import numpy as np

from bayesmixed.algebra.batched import add, product, repeated, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import dot, vectors
from bayesmixed.sampling.blocked.levels import (
    Conditional,
    Quadratic,
    adopt_levels,
    draw_levels,
    propose_levels,
    quadratic_gain,
)
from bayesmixed.sampling.blocked.likelihood import (
    assign,
    rows_of,
)
from bayesmixed.sampling.blocked.priors import (
    coefficient_prior,
    each_times,
    precision_of,
    term_root,
)
from bayesmixed.sampling.blocked.records import Blocked, Chain, CrossProducts, Fields, Terms
from bayesmixed.sampling.blocked.scales import move_centred, move_following
from bayesmixed.sampling.blocked.steps import (
    FOLLOWING,
    NESTED,
    chance_of,
)
from bayesmixed.sampling.kernels.hyper import unpack


@kernel
def _linear_model(
    terms: Terms, sums: CrossProducts, term: Any, dense: Array, sparse: Array, scale: float
) -> Quadratic:
    """The working model of a term's levels, with its weights times `scale`."""
    size, first = term.effects, term.information_start
    slopes, information = np.empty(size * term.levels), np.empty(size**2 * term.levels)
    for entry in range(len(information)):
        information[entry] = terms.information[first + entry] * scale
    (starts, columns, values), cross = sums.of_terms, sums.cross
    for place in range(len(slopes)):
        row = term.start + place
        total = cross[row, len(dense)] - dot(cross[row], dense)
        for entry in range(starts[row], starts[row + 1]):
            total -= values[entry] * sparse[columns[entry]]
        slopes[place] = total * scale
    return Quadratic(
        slopes.reshape(size, 1, term.levels), information.reshape(size, size, term.levels)
    )


@kernel
def _nested_model(terms: Terms, nesting: int, precision: Array, sparse: Array) -> Quadratic:
    """The inner term's prior, as the outer term's effects rise and the inner ones fall."""
    pair, partners = terms.nestings[nesting], terms.partners[nesting]
    outer, inner = terms.table[pair.outer], terms.table[pair.inner]
    parents, size = terms.parents[pair.parents_start :], outer.effects
    gradients = each_times(
        precision, sparse[inner.start : inner.start + inner.effects * inner.levels]
    )
    slopes, information = np.zeros((size, 1, outer.levels)), np.zeros((size, size, outer.levels))
    for i in range(size):
        for level in range(inner.levels if partners[i] >= 0 else 0):
            slopes[i, 0, parents[level]] += gradients[partners[i] * inner.levels + level]
            for j in range(size):
                if partners[j] >= 0:
                    information[i, j, parents[level]] += precision[partners[i], partners[j]]
    return Quadratic(slopes, information)


@kernel
def _factor_prior(root: Array, effects: Array, partners: Array) -> Conditional:
    """Effects without a partner are held."""
    size, precision = len(root), precision_of(root)
    levels, free, unit = len(effects) // size, np.zeros((size, size, 1)), np.zeros((size, size, 1))
    for i in range(size):
        unit[i, i, 0] = 1.0
        for j in range(size):
            if partners[i] >= 0 and partners[j] >= 0:
                free[i, j, 0] = precision[i, j] - (i == j)
    inverse, lower, upper = whitener(free, unit)[0], np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(size if partners[i] >= 0 else 0):
            lower[i, j] = upper[j, i] = inverse[i, j, 0]
    standardised = each_times(lower, each_times(precision, effects))
    return Conditional(repeated(upper, size, levels), standardised.reshape(size, 1, levels))


@kernel
def _field_prior(
    fields: Fields, start: int, regions: Array, sparse: Array, tau: float, level: float
) -> Conditional:
    """From the sparse part of the precision of g, which is the field plus `level`."""
    roots, standardised = np.empty((1, 1, len(regions))), np.empty((1, 1, len(regions)))
    starts, columns, values = fields.matrix
    for place in range(len(regions)):
        row, total = start + regions[place], 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * (sparse[columns[entry]] + level)
        roots[0, 0, place] = tau / np.sqrt(fields.diagonal[row])
        standardised[0, 0, place] = total * roots[0, 0, place] / tau**2
    return Conditional(roots, standardised)


@kernel
def _of_levels(matrices: Array, levels: Array) -> Array:
    if len(levels) == matrices.shape[2]:
        return matrices
    chosen = np.empty((1, 1, len(levels)))  # only a field has several batches
    for place in range(len(levels)):
        chosen[0, 0, place] = matrices[0, 0, levels[place]]
    return chosen


@kernel
def _dense_field_prior(
    model: Blocked, dense: Array, start: int, field: Array, tau: float, level: float
) -> float:
    """What `_field_prior` leaves out: the means of large components, and the prior of the
    intercept, which will take over the field's mean."""
    fields, stop = model.fields, start + len(field)
    total = coefficient_prior(model.coefficients, dense, dot(fields.weights[start:stop], field))[0]
    for component in range(len(fields.means)):
        means = fields.means[component, start:stop]
        total -= ((dot(means, field) + level * means.sum()) / tau) ** 2 / 2
    return total


@kernel
def _move_levels(
    model: Blocked, chain: Chain, index: int, nesting: int, given: Quadratic, rng: Any
) -> float:
    """Under the `given` log-likelihood, or else the true one. Returns the former's gain."""
    terms, term = model.terms, model.terms.table[index]
    effects = chain.sparse[term.start : term.start + term.effects * term.levels]
    root, total, level = term_root(model.hyper, chain.position, term), 0.0, 0.0
    partners = terms.partners[nesting] if nesting >= 0 else np.zeros(term.effects, np.int64)
    if term.field >= 0:
        gradients = model.fields.level[term.start : term.start + term.levels]
        level = (
            root[0, 0] * rng.standard_normal() * np.sqrt(gradients.sum()) - dot(gradients, effects)
        ) / gradients.sum()
    for place in range(term.first_batch, term.stop_batch):
        batch = terms.batches[place]
        levels = terms.members[batch.first_level : batch.first_level + batch.levels]
        quadratic = Quadratic(
            _of_levels(given.slopes, levels), _of_levels(given.information, levels)
        )
        if term.field < 0:
            prior = _factor_prior(root, effects, partners)
        else:
            prior = _field_prior(model.fields, term.start, levels, chain.sparse, root[0, 0], level)
        is_exact, rows = model.is_linear or nesting >= 0, rows_of(model.rows, batch, term.effects)
        if is_exact:
            change, trial = draw_levels(prior, quadratic, rng), chain.fitted
        else:
            family = unpack(chain.position, model.hyper).family
            change, trial = propose_levels(
                prior, quadratic.information, rows, chain.fitted, family, chain.tuning, index, rng
            )
        moved = effects.copy()
        for effect in range(term.effects):
            for member in range(len(levels)):
                moved[effect * term.levels + levels[member]] += change[effect, 0, member]
        if term.field >= 0:
            ratio = _dense_field_prior(model, chain.dense, term.start, moved, root[0, 0], level)
            ratio -= _dense_field_prior(model, chain.dense, term.start, effects, root[0, 0], level)
            if rng.random() >= chance_of(ratio):
                continue
        assign(effects, moved)
        if is_exact:
            total += quadratic_gain(quadratic, change)
        else:
            adopt_levels(rows, chain.fitted, trial, change)
    return total


@kernel
def _recentre(fields: Fields, constant: Array, term: Any, dense: Array, effects: Array) -> None:
    """Hand a field's mean to the intercept."""
    if term.field < 0:
        return
    mean = dot(fields.weights[term.start :], effects)
    for region in range(term.levels):
        effects[region] -= mean
    for column in range(len(dense)):
        dense[column] += mean * constant[column]


@kernel
def _make_up(terms: Terms, nesting: int, sparse: Array, before: Array) -> None:
    """Take the outer term's change from the inner one."""
    pair, partners = terms.nestings[nesting], terms.partners[nesting]
    outer, inner = terms.table[pair.outer], terms.table[pair.inner]
    for effect in range(outer.effects):
        for level in range(inner.levels if partners[effect] >= 0 else 0):
            place = effect * outer.levels + terms.parents[pair.parents_start + level]
            change = sparse[outer.start + place] - before[place]
            sparse[inner.start + partners[effect] * inner.levels + level] -= change


@kernel
def update_term(model: Blocked, chain: Chain, index: int, nesting: int, rng: Any) -> None:
    """Under the likelihood or, for a nesting's outer term, under the inner term's prior."""
    terms, term, sparse = model.terms, model.terms.table[index], chain.sparse
    effects = sparse[term.start : term.start + term.effects * term.levels]
    scale, may_scale = np.exp(-2 * chain.position[0]) if model.is_linear else 1.0, True
    if nesting < 0:
        given = _linear_model(terms, model.sums, term, chain.dense, sparse, scale)
    else:
        inner = term_root(model.hyper, chain.position, terms.table[terms.nestings[nesting].inner])
        given = _nested_model(terms, nesting, precision_of(inner), sparse)
        for effect in range(term.effects):
            may_scale &= terms.partners[nesting, effect] >= 0
    before = effects.copy()
    gained = _move_levels(model, chain, index, nesting, given, rng)
    if nesting >= 0:
        _make_up(terms, nesting, sparse, before)
    for place in range(len(before)):
        before[place] -= effects[place]
    add(
        given.slopes, 1.0, product(given.information, vectors(before, 0, term.effects, term.levels))
    )
    _recentre(model.fields, model.coefficients.constant, term, chain.dense, effects)

    move_centred(model.hyper, model.fields, terms.owners, index, term, chain, rng)
    assign(before, effects)
    if may_scale:
        gained += move_following(
            model, chain, index, FOLLOWING if nesting < 0 else NESTED, given, rng
        )
    if nesting >= 0:
        _make_up(terms, nesting, sparse, before)
    elif model.is_linear:
        chain.squares[0] -= 2 * gained / scale

"""The coefficients' priors, as the blocked sampler's moves need them."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import dot
from bayesmixed.priors.distribution import log_prior
from bayesmixed.sampling.blocked.likelihood import row_times
from bayesmixed.sampling.blocked.records import Blocked, Coefficients, Fields
from bayesmixed.sampling.kernels.hyper import Hyper, unpack


@kernel
def term_root(hyper: Hyper, position: Array, term: Any) -> Array:
    """L; for a field, τ."""
    root, roots = np.empty((term.effects, term.effects)), unpack(position, hyper).roots
    for i in range(term.effects):
        for j in range(term.effects):
            root[i, j] = (
                np.exp(position[term.field]) if term.field >= 0 else roots[term.group, i, j]
            )
    return root


@kernel
def inverted(root: Array) -> Array:
    """Of a lower triangular matrix."""
    inverse = np.zeros(root.shape)
    for i in range(len(root)):
        inverse[i, i] = 1 / root[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= root[i, k] * inverse[k, j] / root[i, i]
    return inverse


@kernel
def precision_of(root: Array) -> Array:
    inverse, precision = inverted(root), np.zeros(root.shape)
    for k in range(len(root)):
        for i in range(k + 1):
            for j in range(k + 1):
                precision[i, j] += inverse[k, i] * inverse[k, j]
    return precision


@kernel
def each_times(matrix: Array, effects: Array) -> Array:
    """One small matrix times each level's effects, which lie effect by effect."""
    product, levels = np.zeros(len(effects)), len(effects) // len(matrix)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            target, source, factor = product[i * levels :], effects[j * levels :], matrix[i, j]
            for level in range(levels if factor != 0 else 0):
                target[level] += factor * source[level]
    return product


@kernel
def structured(fields: Fields, term: Any, sparse: Array) -> Array:
    """The term's effects or, for a field, its precision at τ = 1 times them."""
    first, stop = term.start, term.start + term.effects * term.levels
    of_term = sparse[first:stop]
    if term.field < 0:
        return of_term
    product, level = np.empty(term.levels), fields.level[first:stop]
    mean = dot(level, of_term) / level.sum()
    for region in range(term.levels):
        product[region] = row_times(fields.matrix, first + region, sparse) - mean * level[region]
    for component in range(len(fields.means)):
        means = fields.means[component, first:stop]
        mean = dot(means, of_term)
        for region in range(term.levels):
            product[region] += mean * means[region]
    return product


@kernel
def coefficient_prior(priors: Coefficients, dense: Array, shift: float) -> tuple[float, float]:
    """With the predictor raised by `shift`: the unpenalised coefficients' log prior, and that of
    their normal surrogates."""
    true = normal = 0.0
    for index in range(len(priors.offsets)):
        combination = priors.combinations[index]
        value = (
            priors.offsets[index]
            + dot(combination, dense)
            + shift * dot(combination, priors.constant)
        )
        true += log_prior(priors.table[index], value)[0]
        normal -= ((value - priors.centres[index]) / priors.scales[index]) ** 2 / 2
    return true, normal


@kernel
def sparse_prior(model: Blocked, position: Array, sparse: Array) -> float:
    """The log prior of all terms' effects."""
    total = 0.0
    for index in range(len(model.terms.table)):
        term = model.terms.table[index]
        root = term_root(model.hyper, position, term)
        gradients = each_times(precision_of(root), structured(model.fields, term, sparse))
        total -= dot(sparse[term.start :], gradients) / 2
        for effect in range(term.effects):
            total -= (term.levels - (term.field >= 0)) * np.log(root[effect, effect])
    return total

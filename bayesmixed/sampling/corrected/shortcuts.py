"""The clusters' log-likelihoods at all of a rule's points, with shortcuts for a random intercept.

For binary rows and the logit link, with s = 1 − 2y, a row's likelihood is 1/(1 + e^(sη)·e^(sb)).
So a row needs one exponential for all points, and a cluster one logarithm at each, that of its
rows' product. Counts and hazards are *exponential* rows: with the slope s and the curvature c at
b = 0, their log-density gains s·b − c·(eᵇ − 1 − b). So a cluster needs only its sums of s and c.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.row_density import RowModel, row_terms
from bayesmixed.families.kernels import CURVATURE, DENSITY, SCORE
from bayesmixed.families.protocol import Family
from bayesmixed.likelihood.expansion.nodes import Linear, add_densities, with_effects
from bayesmixed.likelihood.expansion.parts import Part
from bayesmixed.numerics.elementary import exp, expm1, log

_LARGEST_PRODUCT = 1e100
NONE, LOGISTIC, EXPONENTIAL = range(3)


class Shortcut(NamedTuple):
    kind: int
    others: Array  # the rows beside exponential ones
    of_others: RowModel

    @classmethod
    def of(cls, family: Family, part: Part) -> "Shortcut":
        model, kind = part.model, NONE
        is_exponential = family.exponential_rows(model.outcomes)
        layers = len(part.directions) - len(model.constant_places)
        if len(part.covariates) == layers == 1 and np.all(part.covariates == 1):
            if family.is_logistic and np.all((model.outcomes.trials == 1) & (model.weights == 1)):
                kind = LOGISTIC
            elif is_exponential.any():
                kind = EXPONENTIAL
        others = np.flatnonzero(~is_exponential & (kind == EXPONENTIAL))
        return cls(kind, others, model.take(others))


@kernel
def add_rows(
    logs: Array, part: Part, shortcut: Shortcut, linear: Linear, family: Array, effects: Array
) -> None:
    """Add the clusters' log-likelihoods. `logs` and each effect are points by clusters."""
    if shortcut.kind == LOGISTIC:
        _add_logistic_rows(logs, part, linear.predictor, effects[0])
    elif shortcut.kind == EXPONENTIAL:
        _add_exponential_rows(logs, part, shortcut, linear.predictor, family, effects[0])
    else:
        for point in range(len(logs)):
            moved = with_effects(part, linear, effects, point)
            out = row_terms(part.model, part.model.outcomes, moved, family)[0]
            add_densities(logs[point], part, out)


@kernel
def _add_logistic_rows(logs: Array, part: Part, predictor: Array, effects: Array) -> None:
    clusters, y, codes = effects.shape[1], part.model.outcomes.y, part.codes.view(np.uint64)
    odds, sides = np.empty(len(y)), np.empty(len(y), np.uint64)
    for row in range(len(y)):
        odds[row] = exp((1 - 2 * y[row]) * predictor[row])
    for row in range(len(y)):
        sides[row] = codes[row] + np.uint64(clusters if y[row] else 0)
    factors, products = np.empty(2 * clusters), np.empty(clusters)
    for point in range(len(effects)):
        total, at_point, for_ones = logs[point], effects[point], factors[clusters:]
        for cluster in range(clusters):
            factors[cluster] = exp(at_point[cluster])
        for cluster in range(clusters):
            for_ones[cluster], products[cluster] = 1 / factors[cluster], 1.0
        for row in range(len(y)):
            product = products[codes[row]] * (1 + odds[row] * factors[sides[row]])
            if product > _LARGEST_PRODUCT:
                total[codes[row]] -= np.log(product)
                product = 1.0
            products[codes[row]] = product
        for cluster in range(clusters):
            total[cluster] -= log(products[cluster])


@kernel
def _add_exponential_rows(
    logs: Array, part: Part, shortcut: Shortcut, predictor: Array, family: Array, effects: Array
) -> None:
    model, codes, (_, others, of_others) = part.model, part.codes.view(np.uint64), shortcut
    out, sums = row_terms(model, model.outcomes, predictor, family)[0], np.zeros((3, logs.shape[1]))
    for row in others:
        out[DENSITY, row] = out[SCORE, row] = out[CURVATURE, row] = 0.0
    for row in range(len(codes)):
        for kind in (DENSITY, SCORE, CURVATURE):
            sums[kind, codes[row]] += model.weights[row] * out[kind, row]
    density, slope, curvature, moved = (
        sums[DENSITY],
        sums[SCORE],
        sums[CURVATURE],
        np.empty(len(others)),
    )
    for point in range(len(effects)):
        total, at_point = logs[point], effects[point]
        for cluster in range(len(total)):
            b = at_point[cluster]
            total[cluster] += (
                density[cluster] + slope[cluster] * b - curvature[cluster] * (expm1(b) - b)
            )
        if len(others):
            for index in range(len(others)):
                moved[index] = predictor[others[index]] + at_point[codes[others[index]]]
            out = row_terms(of_others, of_others.outcomes, moved, family)[0]
            for index in range(len(others)):
                total[codes[others[index]]] += of_others.weights[index] * out[DENSITY, index]

"""A shortcut for the commonest large model: binary rows, the logit link and a random intercept.

With s = 1 − 2y, a row's likelihood is 1/(1 + e^(sη)·e^(sb)). So a row needs one exponential for
all of the quadrature's points, and a cluster one logarithm at each, that of its rows' product.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.numerics.elementary import exp, log

_LARGEST_PRODUCT = 1e100


def has_shortcut(design: Design, covariates: Array) -> bool:
    """`covariates` are those of the effects that are integrated out."""
    ones = design.outcomes.trials, design.weights, covariates
    return (
        design.family.is_logistic
        and len(covariates) == 1
        and not design.structure.predictor_map.computed
        and all(np.all(values == 1) for values in ones)
    )


@kernel
def add_logistic_rows(
    logs: Array, y: Array, codes: Array, predictor: Array, effects: Array
) -> None:
    """Add the clusters' log-likelihoods. `logs` and `effects` are points by clusters."""
    clusters = effects.shape[1]
    odds, sides = np.empty(len(y)), np.empty(len(y), np.uint64)
    for row in range(len(y)):
        odds[row] = exp((1 - 2 * y[row]) * predictor[row])
    for row in range(len(y)):
        sides[row] = codes[row] + np.uint64(clusters if y[row] else 0)
    factors, products = np.empty(2 * clusters), np.empty(clusters)
    for point in range(len(effects)):
        total, own, for_ones = logs[point], effects[point], factors[clusters:]
        for cluster in range(clusters):
            factors[cluster] = exp(own[cluster])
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

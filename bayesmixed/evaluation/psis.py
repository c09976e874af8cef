"""Pareto-smoothed importance sampling (Vehtari and others 2024), for many rows at once.

ArviZ takes the rows one by one, and holds several copies of all their draws. A test holds these
numbers to its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.numerics.order_statistics import smallest_by_row
from bayesmixed.sampling.importance import pareto_fit


class Pointwise(NamedTuple):
    elpd: Array
    within_sample: Array  # the log of the mean density
    pareto_k: Array


def smoothed_scores(densities: Array, efficiency: float) -> Pointwise:
    """From log-densities, which are draws by rows."""
    count = len(densities)
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count / efficiency))))
    lowest = smallest_by_row(densities.T.copy(), length + 1)
    least, largest = lowest[:, :1], densities.max(axis=0)
    within = np.log(np.exp(densities - largest).mean(axis=0)) + largest
    # The largest weight is 1. Each one that is left as it is has the same product with its density.
    weights = np.exp(least - lowest)
    others = np.exp(least.T - densities.clip(lowest[:, -1])).sum(axis=0) - length * weights[:, -1]
    threshold, tail = weights[:, -1:].clip(np.finfo(float).tiny), weights[:, length - 1 :: -1]
    shapes, scales = pareto_fit(excesses := (tail - threshold).clip(0))
    # Draws that tie with the threshold do not belong to the tail.
    sizes = np.count_nonzero(excesses, axis=1)[:, None]
    chances = ((np.arange(length) - (length - sizes) + 0.5) / sizes.clip(1)).clip(0)
    with np.errstate(all="ignore"):
        quantiles = -scales[:, None] * special.boxcox1p(-chances, -shapes[:, None])
        is_smoothed = (excesses > 0) & np.isfinite(shapes)[:, None]
        smoothed = np.where(is_smoothed, np.minimum(threshold + quantiles, 1), tail)
        gains = np.where(is_smoothed, smoothed / tail, 1).sum(axis=1) + count - length
        total = others + smoothed.sum(axis=1)
    return Pointwise(least[:, 0] + np.log(gains / total), within, shapes)

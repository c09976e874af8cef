"""From scores at many draws to one p-value; the reasoning is at the top of this folder."""

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special, stats

from bayesmixed.common import Array

# Where the fit has absorbed nearly all of a score, the rest is too uncertain to divide by.
_LEAST_VARIANCE = 0.25


def p_value(scores: Array) -> float:
    """For draws by scores, or draws of one, which are independent and standard normal at each."""
    scores = scores.reshape(len(scores), -1)
    if not scores.size:
        return 1.0
    # The variance between draws is estimated, so err towards a small one.
    between = scores.var(axis=0).mean() * max(1 - (2 / scores.size) ** 0.5, 0)
    squares = np.sum(scores.mean(axis=0) ** 2) / max(1 - between, _LEAST_VARIANCE)
    return float(special.chdtrc(scores.shape[1], squares))


def explained(scores: Array, weights: Array) -> float:
    """The fraction of the standardised values' variance that the scores hold beyond chance."""
    beyond = np.sum(scores.mean(axis=0) ** 2 + scores.var(axis=0) - 1)
    return max(float(beyond), 0.0) * (weights @ weights) / weights.sum() ** 2


def total_score(values: Array, weights: Array) -> Array:
    """By draw, for values of mean 0 and variance 1."""
    return values @ weights / np.sqrt(weights @ weights)


def standardised(values: Array, weights: Array) -> Array:
    """Each draw's, by their mean and variance, so that another fault does not distort it."""
    centred = values - np.average(values, axis=1, weights=weights)[:, None]
    return centred / np.sqrt(np.average(centred**2, axis=1, weights=weights)[:, None] + 1e-300)


def without(columns: Array, known: Array, weights: Array) -> Array:
    """The columns' residuals from their regression on the known ones."""
    roots = np.sqrt(weights)[:, None]
    return columns - known @ np.linalg.lstsq(known * roots, columns * roots, rcond=None)[0]


def column_scores(values: Array, columns: Array, known: Array, weights: Array) -> Array:
    """Draws by scores, for what the columns explain of standardised values beyond the known."""
    rest = without(columns, known, weights) * weights[:, None]
    directions, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    return values @ directions[:, lengths > 1e-6 * np.linalg.norm(weights)]


def level_scores(values: Array, codes: Array, weights: Array) -> Array:
    """The same for the indicators of many levels."""
    sums = np.array([np.bincount(codes, draw * weights) for draw in values])
    return sums / np.sqrt(np.bincount(codes, weights**2))


def curves_along(values: pd.Series | Array, degree: int) -> Array:
    """Polynomials in the ranks, to which a few outlying values cannot give all the weight."""
    places = 2 * (stats.rankdata(pd.factorize(values, sort=True)[0]) - 0.5) / len(values) - 1
    return legendre.legvander(places, degree)[:, 1:]

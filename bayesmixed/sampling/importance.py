"""Importance weights: how even they are, and resampling by them."""

import numpy as np
from scipy import special

from bayesmixed.common import Array

_LEAST_TAIL = 5


def effective_fraction(log_weights: Array) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = special.softmax(log_weights)
    return float(1 / (weights @ weights) / len(weights))


def resampled(log_weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling within each chain. The draws keep their order, so that copies stand
    side by side, where R-hat and the effective sample size see them."""
    chains, draws = log_weights.shape
    limits = special.softmax(log_weights, axis=1).cumsum(axis=1)
    marks = (np.arange(draws) + rng.uniform(size=(chains, 1))) / draws * limits[:, -1:]
    sources = np.array(list(map(np.searchsorted, limits, marks)))
    return (sources + draws * np.arange(chains)[:, None]).ravel()


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' upper tail (Vehtari and others 2024), by Zhang and Stephens's fit.

    A test holds it to ArviZ's, whose import would take a quarter of a first fit's time.
    """
    weights, count = np.sort(np.exp(log_weights - log_weights.max())), len(log_weights)
    length = int(np.ceil(min(count / 5, 3 * count**0.5)))
    threshold = max(weights[-length - 1], np.finfo(float).tiny)
    excesses = weights[weights > threshold] - threshold
    if (size := len(excesses)) < _LEAST_TAIL:
        return np.inf

    def shape_at(ratios: Array) -> Array:
        """The likeliest shape, given its ratio to the scale."""
        return np.log1p(np.multiply.outer(ratios, excesses)).mean(axis=-1)

    points, quartile = 30 + int(size**0.5), excesses[int(size / 4 + 0.5) - 1]
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    with np.errstate(all="ignore"):
        shapes = shape_at(ratios)
        chances = special.softmax(size * (np.log(ratios / shapes) - shapes))
    # A weak prior, worth ten weights, pulls towards ½.
    shape = float(size * shape_at(chances @ ratios) + 5) / (size + 10)
    return shape if np.isfinite(shape) else np.inf


def spread(log_weights: Array) -> float:
    """The standard deviation of those that are possible."""
    possible = log_weights[np.isfinite(log_weights)]
    return float(possible.std()) if len(possible) > 1 else np.inf

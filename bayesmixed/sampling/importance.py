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
    """The shape of the weights' upper tail (Vehtari and others 2024).

    A test holds it to ArviZ's, whose import would take a quarter of a first fit's time.
    """
    weights, count = np.sort(np.exp(log_weights - log_weights.max())), len(log_weights)
    length = int(np.ceil(min(count / 5, 3 * count**0.5)))
    threshold = max(weights[-length - 1], np.finfo(float).tiny)
    return float(pareto_fit((weights[None, -length:] - threshold).clip(0))[0][0])


def pareto_fit(excesses: Array) -> tuple[Array, Array]:
    """Each row's shape and scale, by Zhang and Stephens's method. A row's excesses rise, and any
    zeros do not count. With too few, the shape is infinite."""
    sizes, rows = np.count_nonzero(excesses, axis=1), np.arange(len(excesses))

    def shape_at(ratios: Array) -> Array:
        """The likeliest shape, given its ratio to the scale."""
        return np.log(1 + ratios[:, None] * excesses).sum(axis=1) / sizes

    points = 30 + np.sqrt(sizes).astype(int)
    quartiles = excesses[rows, np.minimum((sizes / 4 + 0.5).astype(int) - 1 - sizes, -1)]
    with np.errstate(all="ignore"):
        places = np.arange(points.max())[:, None]
        ratios = (np.sqrt(points / (places + 0.5)) - 1) / (3 * quartiles) - 1 / excesses[:, -1]
        shapes = np.array(list(map(shape_at, ratios)))
        logs = np.where(places < points, sizes * (np.log(ratios / shapes) - shapes), -np.inf)
        shape = shape_at(ratio := np.sum(special.softmax(logs, axis=0) * ratios, axis=0))
        # A weak prior, worth ten weights, pulls towards ½.
        pulled = (sizes * shape + 5) / (sizes + 10)
        return np.where(np.isfinite(pulled) & (sizes >= _LEAST_TAIL), pulled, np.inf), shape / ratio


def spread(log_weights: Array) -> float:
    """The standard deviation of those that are possible."""
    possible = log_weights[np.isfinite(log_weights)]
    return float(possible.std()) if len(possible) > 1 else np.inf

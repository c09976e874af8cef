"""Summaries of a covariate, such as ``mean(x)``, in which a row counts as often as its weight."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.formula.settings import Settings

_PROBABILITIES = {"min": (0,), "median": (0.5,), "max": (1,), "range": (0, 1)}


def summary(settings: Settings, values: Array, weights: Array) -> Array:
    settings.flag("na.rm")  # only checked: the fitted rows have no missing values
    name = settings.call.value
    if name in ("mean", "sd"):
        return moments(values, weights)[[int(name == "sd")]]
    probs = np.array(_PROBABILITIES.get(name) or settings.numbers("probs") or np.linspace(0, 1, 5))
    if not ((probs >= 0) & (probs <= 1)).all():
        raise settings.refusal("probs must lie from 0 to 1")
    if np.isnan(values).any():  # a branch of ifelse() allows these, which would sort as largest
        return np.full(len(probs), np.nan)
    return quantiles(values, weights, probs.astype(float))


def moments(values: Array, weights: Array) -> Array:
    """The mean and the standard deviation."""
    mean = np.average(values, weights=weights)
    return np.array([mean, sd_about(mean, values, weights)])


def sd_about(centre: float, values: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ (values - centre) ** 2 / max(weights.sum() - 1, 1)))


def quantiles(values: Array, weights: Array, probs: Array) -> Array:
    """R's default ones, which join the order statistics by straight lines."""
    order = np.argsort(values)
    # Weights that average less than 1 cannot be counts.
    ranks = np.cumsum(weights[order]) * max(len(values) / weights.sum(), 1)
    places = (ranks[-1] - 1) * probs
    below, above = (
        values[order][np.searchsorted(ranks, rank, side="right").clip(max=len(values) - 1)]
        for rank in (np.floor(places), np.ceil(places))
    )
    between = below + (places % 1) * (above - below)
    return np.select([probs == 0, probs == 1], [values.min(), values.max()], between)


def two_points(values: Array, weights: Array) -> Array:
    """Two values, above their weights, with the same total weight, mean and variance."""
    mean = np.average(values, weights=weights)
    sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
    return np.array([[mean - sd, mean + sd], [weights.sum() / 2] * 2])


def triangular_factor(matrix: Array, weights: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix * np.sqrt(weights / weights.sum())[:, None], mode="r"))


def weighed_factor(matrix: Array, weights: Array) -> tuple[Array, float]:
    """For `joined_factor`."""
    return triangular_factor(matrix, weights), weights.sum()


def joined_factor(partitions: list[tuple[Array, float]]) -> Array:
    """The triangular factor of all rows, from those of their partitions."""
    total, width = sum(weight for _, weight in partitions), partitions[0][0].shape[1]
    rows = [factor * (weight / total) ** 0.5 for factor, weight in partitions]
    return np.asarray(np.linalg.qr(np.vstack([*rows, np.zeros((width, width))]), "r"))  # square

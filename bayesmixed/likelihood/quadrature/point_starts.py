"""Where EM starts its mass points. Its likelihood has many peaks, so it needs several starts."""

import numpy as np
from scipy import special

from bayesmixed.common import Array

_SKEWS = (0.4, 1, 2.5)  # powers of even quantiles, which crowd the points towards either end


def starting_locations(effects: Array, sds: Array, points: int) -> list[Array]:
    """Points by effects for each start, from a normal fit's effects (clusters by effects) and
    their standard deviations."""
    middles = (np.arange(points) + 0.5) / points
    if len(sds) == 1:
        starts = [
            spread * sds * special.ndtri(middles**skew)
            for spread in (0.7, 1.5, 2.5)
            for skew in _SKEWS
        ]
        starts += [np.quantile(effects, middles), np.linspace(effects.min(), effects.max(), points)]
        return [start[:, None] for start in starts]
    standard, axes = effects / sds, np.eye(len(sds))
    diagonals = [(axes[0] + sign * axis) / 2**0.5 for axis in axes[1:] for sign in (1, -1)]
    starts = [
        _along(standard, direction, middles**skew)
        for direction in (*axes, *diagonals)
        for skew in _SKEWS
    ]
    return [start * sds for start in (*starts, _far_apart(standard, points))]


def _along(effects: Array, direction: Array, shares: Array) -> Array:
    """At normal quantiles along the direction, and beside it where the clusters there lie."""
    heights, places = effects @ direction, special.ndtri(shares)
    nearest = np.abs(heights[:, None] - places).argmin(axis=1)
    members = np.eye(len(shares))[nearest].T
    beside = members @ (effects - np.outer(heights, direction))
    return np.outer(places, direction) + beside / members.sum(axis=1, keepdims=True).clip(1)


def _far_apart(effects: Array, points: int) -> Array:
    """Each point is the cluster farthest from those before it."""
    chosen, distances = [], np.sum(effects**2, axis=1)
    for _ in range(points):
        chosen.append(effects[distances.argmax()])
        distances = np.min([np.sum((effects - point) ** 2, axis=1) for point in chosen], axis=0)
    return np.array(chosen)

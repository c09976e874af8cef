"""One step of Hamiltonian Monte Carlo, by which all else in a draw follows its terms' jumps."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.sampling.jumps.moves import Moves


def refresh(moves: Moves, points: Array, rng: np.random.Generator) -> None:
    """Move the points in place, holding their τs. The step suits a standard normal target."""
    hyper, size = moves.hyper, points.shape[1]
    step = min(0.8 * size**-0.25, 0.4)
    spreads = np.ones(size)
    # The upper flank of a log deviation is its steep one.
    spreads[: hyper.size] = np.diff(
        np.quantile(points[:, : hyper.size], [0.5, 0.84], axis=0), axis=0
    )
    spreads[hyper.family_count : hyper.family_count + hyper.smooth_count] = 0
    for point in points:
        steps = step * spreads * moves.spreads(point)
        moved, momentum = point.copy(), rng.standard_normal(point.shape)
        value, gradient = moves.evaluate(moved)[:2]
        energy = momentum @ momentum / 2 - value
        for _ in range(round(np.pi / 2 / step)):
            momentum += steps * gradient / 2
            moved += steps * momentum
            value, gradient = moves.evaluate(moved)[:2]
            momentum += steps * gradient / 2
        if momentum @ momentum / 2 - value < energy + rng.exponential():
            point[:] = moved

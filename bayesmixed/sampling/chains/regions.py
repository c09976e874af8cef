"""One NUTS run over a posterior with several modes.

Shares wₘ(θ) that sum to 1 split the posterior π softly into one region for each mode m. Each
region has its own map Tₘ, which takes roughly standard normal coordinates x to that mode. The
density of (m, x) is then

    pₘ(x) = π(Tₘx)·wₘ(Tₘx)·|det Tₘ′|.

NUTS samples x from Σₘ pₘ(x), in which the modes lie on top of each other and no valley is left.
Then m is drawn given x, and Tₘx is an exact draw from π, whatever the shares and the maps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, draw_categories
from bayesmixed.sampling.chains.nuts import Chains, sample_coordinates, stretch_at
from bayesmixed.sampling.chains.stretch import stretched, unstretch
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start, visible_sizes

# Returns a point's log-density and its gradient, and may return more.
Evaluate = Callable[[Array], Any]

_SHARPNESS = 6.0  # the log odds of a region against its nearest neighbour, at its own mode


class Region(NamedTuple):
    start: Start
    evaluate: Evaluate  # of the posterior times the region's share
    log_volume: float = 0.0  # a constant Jacobian that `evaluate` leaves out


def within_region(evaluate: Evaluate, starts: list[Start], region: int) -> Evaluate:
    """The density times a share that falls with the distance from the region's mode."""
    if len(starts) == 1:
        return evaluate
    first, count = starts[0], len(starts[0].position)
    centres = np.array([visible_sizes(first, start.position) for start in starts])
    # Variances in which the modes hardly differ would only blur the border.
    used = np.ptp(centres, axis=0) >= np.ptp(centres, axis=0).max() / 4
    centres = centres * used
    squares = np.sum((centres[:, None] - centres) ** 2, axis=2)
    rate = 2 * _SHARPNESS / max(squares[~np.eye(len(starts), dtype=bool)].min(), 0.5)
    offsets = np.sum(centres**2, axis=1) / 2

    def restricted(point: Array) -> Any:
        value, gradient, *rest = evaluate(point)
        sizes = visible_sizes(first, point[:count])
        logs = rate * (centres @ sizes - offsets)
        logs -= np.logaddexp.reduce(logs)
        # The slope of log(1 + exp(t)) is one less the exponential of its negative.
        gradient[:count] -= rate * (centres[region] - np.exp(logs) @ centres) * np.expm1(-sizes)
        return value + logs[region], gradient, *rest

    return restricted


def sample_regions(regions: list[Region], size: int, settings: Settings) -> Chains:
    densities = [lambda x, evaluate=region.evaluate: evaluate(x)[:2] for region in regions]
    stretches = [
        stretch_at(density, region.start, size)
        for density, region in zip(densities, regions, strict=True)
    ]
    parts = list(map(stretched, densities, stretches))
    volumes = np.array([np.linalg.slogdet(stretch.root)[1] for stretch in stretches])
    volumes += [region.log_volume for region in regions]

    def by_region(x: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, gradients = map(np.array, zip(*(part(x) for part in parts), strict=True))
        possible = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        gradients[~possible] = 0
        return np.where(possible, values + volumes, -np.inf), gradients

    def summed(x: Array) -> tuple[float, Array]:
        logs, gradients = by_region(x)
        total = np.logaddexp.reduce(logs)
        return total, np.exp(logs - total) @ gradients if total > -np.inf else gradients[0]

    metered = settings._replace(spend=lambda steps: settings.spend(steps * len(regions)))
    coordinates, _, statistics = sample_coordinates(summed, size, metered)
    chances = special.softmax([by_region(x)[0] for x in coordinates], axis=1)
    chosen = draw_categories(chances, settings.rng)
    points = [unstretch(x, stretches[m])[0] for x, m in zip(coordinates, chosen, strict=True)]
    return Chains(np.array(points), chosen, statistics)


def rows_by_region(chosen: Array, settings: Settings) -> list[tuple[int, Array, Settings]]:
    """Each region's draws, with settings under which they count as one chain if they are a part."""
    regions = []
    for region in np.unique(chosen):
        rows = np.flatnonzero(chosen == region)
        whole = len(rows) == len(chosen)
        regional = settings if whole else settings._replace(draws=len(rows), chains=1)
        regions.append((int(region), rows, regional))
    return regions

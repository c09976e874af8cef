"""Metropolis jumps between a selected term's two modes, "out" and "in".

Where the data are undecided about a term, its log τ has two modes, with a valley about as deep as
the log Bayes factor, which NUTS seldom crosses. So each stored draw is offered fresh deviations
for one term at a time, from a table of their approximate posterior. A jump is accepted by the
exact density, so the draws keep their distribution and lose the slow part of their dependence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.bayes.hyper import log_hyperprior, log_scale_prior
from bayesmixed.bayes.start import Start
from bayesmixed.common import Array
from bayesmixed.families.simulate import draw_categories
from bayesmixed.progress import tracked

LogDensity = Callable[[Array], float]

SWEEPS = 2
_CELL = 0.25
# In log τ, from the size that the data could detect: where the table ends, and where the
# likelihood has become flat.
_BELOW, _ABOVE, _FLAT = 35.0, 6.0, 4.0


class Proposal(NamedTuple):
    """A density of one term's log τs that is constant in each cell of a grid.

    The first τ leads, and the priors of the others are relative to it.
    """

    places: Array  # in θ
    grid: Array
    leader: Array  # log probabilities by cell
    followers: Array  # log probabilities by follower, the leader's cell and its own

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        first = draw_categories(np.tile(np.exp(self.leader), (count, 1)), rng)
        others = (draw_categories(np.exp(table[first]), rng) for table in self.followers)
        cells = np.column_stack([first, *others])
        return self.grid[cells] + _CELL * (rng.random(cells.shape) - 0.5)

    def log_density(self, values: Array) -> Array:
        cells = np.rint((values - self.grid[0]) / _CELL).astype(int)
        inside = ((cells >= 0) & (cells < len(self.grid))).all(axis=1)
        first, *others = cells.clip(0, len(self.grid) - 1).T
        parts = (table[first, own] for table, own in zip(self.followers, others, strict=True))
        return np.where(inside, self.leader[first] + sum(parts), -np.inf)


def with_jumps(
    density: LogDensity, start: Start, points: Array, rng: np.random.Generator, progress: bool
) -> Array:
    """Move each point, which has θ in front, by steps that leave `density` invariant."""
    hyper, points = start.hyper, points.copy()
    smooth = hyper.family_count + np.arange(hyper.smooth_count)
    leaders = smooth[~np.isin(hyper.parents[smooth], smooth)]
    proposals = [_proposal(density, start, leader, points.shape[1]) for leader in leaders]
    current = np.array([density(point) for point in points])
    for proposal in tracked(proposals * SWEEPS, "Moving terms in and out", progress):
        old, new = points[:, proposal.places], proposal.draw(len(points), rng)
        hurdles = proposal.log_density(new) - proposal.log_density(old)
        hurdles -= rng.exponential(size=len(points))
        # NUTS does well within a mode, so only jumps across the valley are worth an evaluation.
        valley = np.log(start.units[proposal.places])
        for draw in np.flatnonzero(((old > valley) != (new > valley)).any(axis=1)):
            moved = points[draw].copy()
            moved[proposal.places] = new[draw]
            if (value := density(moved)) - current[draw] > hurdles[draw]:
                points[draw], current[draw] = moved, value
    return points


def _proposal(density: LogDensity, start: Start, leader: int, size: int) -> Proposal:
    """The prior times each τ's own likelihood, with all else held at the start."""
    hyper = start.hyper
    places = np.append(leader, np.flatnonzero(hyper.parents == leader))
    valley = np.log(start.units[places])
    top = max(valley.max(), start.theta[places].max()) + _ABOVE
    grid = np.arange(valley.min() - _BELOW, top, _CELL)

    def prior(place: int, logarithms: Array) -> Array:
        return np.array([log_scale_prior(hyper.priors[place], value)[0] for value in logarithms])

    own, *others = (_likelihood(density, start, place, grid, size) for place in places)
    parent, cells = hyper.parents[leader], np.arange(len(grid))
    own += prior(leader, grid - (start.theta[parent] if parent >= 0 else 0.0))
    gaps = np.arange(1 - len(grid), len(grid))
    followers = np.empty((len(others), len(grid), len(grid)))
    for table, place, likelihood in zip(followers, places[1:], others, strict=True):
        table[:] = prior(place, _CELL * gaps)[cells - cells[:, None] - gaps[0]] + likelihood
        own += special.logsumexp(table, axis=1)
    return Proposal(places, grid, special.log_softmax(own), special.log_softmax(followers, axis=2))


def _likelihood(density: LogDensity, start: Start, place: int, grid: Array, size: int) -> Array:
    count = len(start.theta)
    point, values = np.pad(start.theta, (0, size - count)), []
    felt = grid[grid > np.log(start.units[place]) - _FLAT]
    for logarithm in felt:
        point[place] = logarithm
        values.append(density(point) - log_hyperprior(point[:count], start.hyper)[0])
    return np.interp(grid, felt, np.nan_to_num(values, nan=-1e300, neginf=-1e300))

"""Fresh deviations for one selected term, from a table of their approximate posterior."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, draw_categories
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.kernels.hyper import log_hyperprior, log_scale_prior
from bayesmixed.sampling.start.point import Start

_CELL = 0.25
# In log τ, from the size that the data could detect: where the table ends, and where the
# likelihood has become flat.
_BELOW, _ABOVE, _FLAT = 35.0, 6.0, 4.0


class Proposal(NamedTuple):
    """A density of one term's log τs that is constant in each cell of a grid."""

    grid: Array
    leader: Array  # log probabilities by cell
    followers: Array  # log probabilities by follower, the leader's cell and its own

    def tilted(self, valley: float, share: float) -> "Proposal":
        """With the leader above the valley in this share of the proposals."""
        leader, above = self.leader.copy(), self.grid > valley
        leader[above] = special.log_softmax(leader[above]) + np.log(share)
        leader[~above] = special.log_softmax(leader[~above]) + np.log1p(-share)
        return self._replace(leader=leader)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        first = draw_categories(np.tile(np.exp(self.leader), (count, 1)), rng)
        others = (draw_categories(np.exp(table)[first], rng) for table in self.followers)
        cells = np.column_stack([first, *others])
        return self.grid[cells] + _CELL * (rng.random(cells.shape) - 0.5)

    def log_density(self, values: Array) -> Array:
        cells = np.rint((values - self.grid[0]) / _CELL).astype(int)
        inside = ((cells >= 0) & (cells < len(self.grid))).all(axis=1)
        first, *others = cells.clip(0, len(self.grid) - 1).T
        parts = (table[first, own] for table, own in zip(self.followers, others, strict=True))
        return np.where(inside, self.leader[first] + sum(parts), -np.inf)


def make_proposal(
    moves: Moves, start: Start, places: Array, valley: Array, partners: Array
) -> Proposal:
    """The prior times each τ's own likelihood, with all else held at the start."""
    hyper, leader = start.hyper, places[0]
    top = max(valley.max(), start.position[places].max()) + _ABOVE
    grid = np.arange(valley.min() - _BELOW, top, _CELL)

    def prior(place: int, logarithms: Array) -> Array:
        return np.array([log_scale_prior(hyper.priors[place], value)[0] for value in logarithms])

    def likelihood(place: int) -> Array:
        felt = grid[grid > valley.min() - _FLAT]
        points = np.tile(moves.origin, (len(felt), 1))
        moved, ratios = moves.attempt(points, np.array([place]), felt[:, None], partners)
        ratios -= [log_hyperprior(point[: hyper.size], hyper)[0] for point in moved]
        return np.interp(grid, felt, np.nan_to_num(ratios, nan=-1e100, neginf=-1e100))

    parent, cells = hyper.parents[leader], np.arange(len(grid))
    own = likelihood(leader) + prior(
        leader, grid - (start.position[parent] if parent >= 0 else 0.0)
    )
    gaps = np.arange(1 - len(grid), len(grid))
    followers = np.empty((len(places) - 1, len(grid), len(grid)))
    for table, place in zip(followers, places[1:], strict=True):
        table[:] = prior(place, _CELL * gaps)[cells - cells[:, None] - gaps[0]] + likelihood(place)
        own += special.logsumexp(table, axis=1)
    return Proposal(grid, special.log_softmax(own), special.log_softmax(followers, axis=2))

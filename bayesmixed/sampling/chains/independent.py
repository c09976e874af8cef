"""Independence Metropolis for a few variances, which needs a quarter of NUTS's evaluations.

Proposals come from a Student distribution in the coordinates of `stretch`, where the posterior's
tails are exponential, and so lighter. Pilots fit it, with its own spread on either side of each
axis. A chain forgets its past at a rate that the largest weight p/q bounds. So if any proposal's
weight is large, the run is thrown away, and NUTS does the job.

Where σ may vanish, it trades off against another variance, and the posterior of their logarithms is
a bent ridge. The proposal is then a mixture, with a component for each slice across that ridge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesmixed.common import Array
from bayesmixed.progress import tracked
from bayesmixed.sampling.chains.nuts import Chains, stretch_at
from bayesmixed.sampling.chains.regions import Evaluate
from bayesmixed.sampling.chains.stretch import (
    Density,
    Stretch,
    fit_stretch,
    stretched,
    unstretch_all,
)
from bayesmixed.sampling.importance import effective_fraction
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start

_TAILS = 6  # the proposals' degrees of freedom
_MAX_VARIANCES = 12
_MAX_PILOTS, _LEAST_PILOT = 4, 400
_EVEN, _VERY_EVEN, _EVEN_MIXTURE = 0.35, 0.6, 0.75  # effective draws for each proposal
_CHEAP_STEP = 6e4  # of a gradient, in about nanoseconds
_MAX_RUNS, _FEW_HEAVY = 2, 0.01
_LEAST_CURVATURE = 0.1
_LARGEST_WEIGHT = 20  # as a multiple of the mean
# The slices lie between these quantiles of σ. They overlap, and the first is the whole.
_SLICES = [(0.0, 1.0), (0.0, 0.2), (0.1, 0.45), (0.35, 0.7), (0.6, 0.9), (0.8, 1.0)]


class _Student(NamedTuple):
    """x = centre + root·(v times its side's spread), for a standard Student vector v."""

    centre: Array
    root: Array
    spreads: Array  # below and above the centre

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, len(self.centre)))
        noise /= np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
        below = rng.uniform(size=noise.shape) < self.spreads[0] / self.spreads.sum(axis=0)
        steps = np.abs(noise) * np.where(below, -self.spreads[0], self.spreads[1])
        return self.centre + steps @ self.root

    def log_density(self, points: Array) -> Array:
        """Up to a constant that depends on the dimension alone."""
        steps = np.linalg.solve(self.root, (points - self.centre).T).T
        squares = np.sum((steps / np.where(steps < 0, *self.spreads)) ** 2, axis=1)
        volume = np.linalg.slogdet(self.root)[1] + np.log(self.spreads.sum(axis=0)).sum()
        return -(_TAILS + len(self.centre)) / 2 * np.log1p(squares / _TAILS) - volume

    @classmethod
    def fitted(cls, points: Array, weights: Array) -> "_Student":
        """With the points' mean, covariance and skewness along each axis."""
        mean = weights @ points
        values, vectors = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
        root = (vectors * np.sqrt(values.clip(1e-6))) @ vectors.T
        white = np.linalg.solve(root, (points - mean).T).T
        # A two-sided normal's spreads differ by about 1.25 times its skewness.
        gap = np.clip(1.25 * (weights @ white**3), -1, 1)
        middle = np.sqrt(1 - (0.75 - 2 / np.pi) * gap**2)
        spreads = np.array([middle - gap / 2, middle + gap / 2]) * (1 - 1 / _TAILS) ** 0.5
        return cls(mean - np.sqrt(2 / np.pi) * gap @ root, root, spreads)


class _Weighed(NamedTuple):
    points: Array
    positions: Array
    log_densities: Array
    log_weights: Array

    @property
    def weights(self) -> Array:
        return special.softmax(self.log_weights)

    def is_even(self, least: float) -> bool:
        return effective_fraction(self.log_weights) > least

    def tempered(self, least: float = _EVEN / 2) -> "_Weighed":
        """With weights flat enough to fit a proposal to, which then goes only part of the way."""
        flatter = self
        for _ in range(30):
            if not flatter.is_even(least):
                flatter = flatter._replace(log_weights=0.8 * flatter.log_weights)
        return flatter

    def fitted(self, slices: Sequence[tuple[float, float]]) -> list[_Student]:
        weights, order = self.weights, self.positions[:, 0].argsort()
        above = weights[order].cumsum()[order.argsort()]
        # A point's weight is an interval on the scale of quantiles, and counts as far as it is in.
        parts = [above.clip(*limits) - (above - weights).clip(*limits) for limits in slices]
        return [_Student.fitted(self.points, part / part.sum()) for part in parts]


def _weighed(
    density: Evaluate, stretch: Stretch, mixture: list[_Student], count: int, settings: Settings
) -> _Weighed:
    rng, kinds = settings.rng, len(mixture)
    points = np.vstack([component.draw(count, rng) for component in mixture])
    if kinds > 1:
        points = points.reshape(kinds, count, -1)[rng.integers(kinds, size=count), np.arange(count)]
    logs = special.logsumexp([component.log_density(points) for component in mixture], axis=0)
    settings.spend(count)
    positions, jacobians = unstretch_all(points, stretch)
    if isinstance(density, MarginalKernel):
        values = density.draws(positions, np.empty((count, 0)), "Sampling", settings.progress)[0]
    else:
        with np.errstate(all="ignore"):
            values = np.array(
                [
                    density(position)[0]
                    for position in tracked(list(positions), "Sampling", settings.progress)
                ]
            )
    values += jacobians
    values = np.where(np.isfinite(values), values, -np.inf)
    return _Weighed(points, positions, values, values - logs)


def suits_proposals(starts: list[Start], settings: Settings) -> bool:
    is_simple = len(starts) == 1 and not starts[0].select
    is_small = 0 < len(starts[0].position) <= _MAX_VARIANCES
    return is_simple and is_small and settings.target_accept is None


def sample_independently(
    density: Evaluate, start: Start, settings: Settings, step_cost: float
) -> Chains | None:
    """Draws of θ, or None if NUTS is needed."""
    size, shape = len(start.position), settings.shape
    stretch = _at_the_mode(lambda position: density(position)[:2], start)
    mixture = [_Student(np.zeros(size), np.eye(size), np.full((2, size), 1.1))]
    slices, pilot_size, aim = _SLICES[:1], max(settings.tune, _LEAST_PILOT), _VERY_EVEN
    if start.noise_may_vanish:
        slices, pilot_size, aim = _SLICES, 2 * pilot_size, _EVEN_MIXTURE
    for stage in range(_MAX_PILOTS):
        pilot = _weighed(density, stretch, mixture, pilot_size, settings)
        if not np.isfinite(pilot.log_weights).any():
            return None
        mixture = pilot.tempered().fitted(slices)
        if stage and pilot.is_even(aim):
            break
    if not pilot.is_even(_EVEN):
        return None
    # For each draw. Further steps are taken where they cost less than the fit around them.
    fewest = 2 if pilot.is_even(_VERY_EVEN) else 4
    steps = fewest + 2 * (step_cost <= _CHEAP_STEP)
    for _ in range(_MAX_RUNS):
        run = _weighed(density, stretch, mixture, shape[0] * shape[1] * steps, settings)
        if not run.is_even(_EVEN):
            return None
        if run.weights.max() * len(run.points) <= _LARGEST_WEIGHT * steps / fewest:
            break
        # The run has shown where the proposals are too rare, which gets a component of its own.
        heavy = run._replace(log_weights=3 * run.log_weights).tempered(_FEW_HEAVY)
        mixture = 2 * run.fitted(slices) + heavy.fitted(_SLICES[:1])
    else:
        return None
    states, accepted = _chains(run, settings)
    kept = states[:, steps - 1 :: steps].ravel()
    acceptance = accepted.reshape(*shape, steps).mean(axis=2)
    statistics = {"lp": run.log_densities[kept].reshape(shape), "acceptance_rate": acceptance}
    return Chains.in_one_region(run.positions[kept], statistics)


def _at_the_mode(density: Density, start: Start) -> Stretch:
    """The start need not be the mode in these coordinates."""
    stretch = stretch_at(density, start, len(start.position))
    in_x = stretched(density, stretch)
    height = in_x(np.zeros(len(start.position)))[0]

    def depth(x: Array) -> tuple[float, Array]:
        value, gradient = in_x(x)
        return (height - value, -gradient) if np.isfinite(value) else (1e10, np.zeros(len(x)))

    with np.errstate(all="ignore"):
        bounds = [(-10, 10)] * len(start.position)
        result = optimize.minimize(
            depth, 0 * start.position, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-3
        )
        position = unstretch_all(result.x[None], stretch)[0][0]
        return fit_stretch(density, position, start.units, len(position), _LEAST_CURVATURE)


def _chains(run: _Weighed, settings: Settings) -> tuple[Array, Array]:
    """Chains by steps: the current proposal, and whether it is new. The starts are resampled."""
    proposals = np.arange(len(run.points)).reshape(settings.chains, -1)
    bids = (run.log_weights + settings.rng.standard_exponential(len(run.points))).tolist()
    heights, states = run.log_weights.tolist(), []
    starts = settings.rng.choice(len(heights), settings.chains, p=run.weights).tolist()
    for current, of_chain in zip(starts, proposals.tolist(), strict=True):
        for proposed in of_chain:
            if bids[proposed] > heights[current]:
                current = proposed
            states.append(current)
    by_chain = np.reshape(states, proposals.shape)
    return by_chain, by_chain == proposals

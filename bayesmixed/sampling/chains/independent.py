"""Independence Metropolis for a few variances, which needs a quarter of NUTS's evaluations.

Proposals come from a Student distribution in the coordinates of `stretch`, where the posterior's
tails are exponential, and so lighter. Pilots fit it, with its own spread on either side of each
axis. A chain forgets its past at a rate that the largest weight p/q bounds. So if any proposal's
weight is large, the run is thrown away, and NUTS does the job.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesmixed.common import Array
from bayesmixed.progress import tracked
from bayesmixed.sampling.chains.nuts import stretch_at
from bayesmixed.sampling.chains.regions import Evaluate
from bayesmixed.sampling.chains.stretch import (
    Density,
    Stretch,
    fit_stretch,
    stretched,
    unstretch_all,
)
from bayesmixed.sampling.importance import effective_share
from bayesmixed.sampling.kernels.marginal_kernel import MarginalKernel
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start

_TAILS = 6  # the proposals' degrees of freedom
_MAX_VARIANCES = 12
_MAX_PILOTS, _LEAST_PILOT = 4, 400
_SHARE, _GOOD_SHARE = 0.35, 0.6  # effective draws for each proposal
_LEAST_CURVATURE = 0.1
_LARGEST_WEIGHT = 20  # as a multiple of the mean


class _Proposal(NamedTuple):
    """x = centre + root·(v times its side's spread), for a standard Student vector v."""

    centre: Array
    root: Array
    spreads: Array  # below and above the centre

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points and their log densities, up to a constant."""
        noise = rng.standard_normal((count, len(self.centre)))
        noise /= np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
        below = rng.uniform(size=noise.shape) < self.spreads[0] / self.spreads.sum(axis=0)
        steps = np.abs(noise) * np.where(below, -self.spreads[0], self.spreads[1])
        logs = -(_TAILS + noise.shape[1]) / 2 * np.log1p(np.sum(noise**2, axis=1) / _TAILS)
        return self.centre + steps @ self.root, logs

    @classmethod
    def fitted(cls, points: Array, weights: Array) -> "_Proposal":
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

    def is_even(self, share: float) -> bool:
        return effective_share(self.log_weights) > share

    def tempered(self) -> "_Weighed":
        """With weights flat enough to fit a proposal to, which then goes only part of the way."""
        own = self
        for _ in range(30):
            if not own.is_even(_SHARE / 2):
                own = own._replace(log_weights=0.8 * own.log_weights)
        return own


def _weighed(
    density: Evaluate, stretch: Stretch, proposal: _Proposal, count: int, settings: Settings
) -> _Weighed:
    points, logs = proposal.draw(count, settings.rng)
    positions, jacobians = unstretch_all(points, stretch)
    if isinstance(density, MarginalKernel):
        values = density.draws(positions, np.empty((count, 0)), "Sampling", settings.progress)[0]
    else:
        with np.errstate(all="ignore"):
            values = np.array(
                [density(own)[0] for own in tracked(list(positions), "Sampling", settings.progress)]
            )
    values += jacobians
    values = np.where(np.isfinite(values), values, -np.inf)
    return _Weighed(points, positions, values, values - logs)


def sample_independently(
    density: Evaluate, start: Start, settings: Settings
) -> tuple[Array, dict[str, Array]] | None:
    """Draws of θ and the sampler's statistics, or None if NUTS is needed."""
    size, shape = len(start.position), settings.shape
    if start.select or settings.target_accept is not None or not 0 < size <= _MAX_VARIANCES:
        return None
    stretch = _at_the_mode(lambda position: density(position)[:2], start)
    proposal = _Proposal(np.zeros(size), np.eye(size), np.full((2, size), 1.1))
    for stage in range(_MAX_PILOTS):
        pilot = _weighed(density, stretch, proposal, max(settings.tune, _LEAST_PILOT), settings)
        if not np.isfinite(pilot.log_weights).any():
            return None
        proposal = _Proposal.fitted(pilot.points, pilot.tempered().weights)
        if stage and pilot.is_even(_GOOD_SHARE):
            break
    if not pilot.is_even(_SHARE):
        return None
    steps = 2 if pilot.is_even(_GOOD_SHARE) else 4  # for each draw
    run = _weighed(density, stretch, proposal, shape[0] * shape[1] * steps, settings)
    if not run.is_even(_SHARE) or run.weights.max() * len(run.points) > _LARGEST_WEIGHT:
        return None
    states, accepted = _chains(run, settings)
    kept = states[:, steps - 1 :: steps].ravel()
    acceptance = accepted.reshape(*shape, steps).mean(axis=2)
    statistics = {"lp": run.log_densities[kept].reshape(shape), "acceptance_rate": acceptance}
    return run.positions[kept], statistics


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
        found = optimize.minimize(
            depth, 0 * start.position, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-3
        )
        position = unstretch_all(found.x[None], stretch)[0][0]
        return fit_stretch(density, position, start.units, len(position), _LEAST_CURVATURE)


def _chains(run: _Weighed, settings: Settings) -> tuple[Array, Array]:
    """Chains by steps: the current proposal, and whether it is new. The starts are resampled."""
    proposals = np.arange(len(run.points)).reshape(settings.chains, -1)
    bids = (run.log_weights + settings.rng.standard_exponential(len(run.points))).tolist()
    heights, states = run.log_weights.tolist(), []
    starts = settings.rng.choice(len(heights), settings.chains, p=run.weights).tolist()
    for current, own in zip(starts, proposals.tolist(), strict=True):
        for proposed in own:
            if bids[proposed] > heights[current]:
                current = proposed
            states.append(current)
    found = np.reshape(states, proposals.shape)
    return found, found == proposals

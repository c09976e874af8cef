"""Metropolis moves for draws whose weights were too uneven to resample alone.

A draw is θ and the noise v that gave its coefficients. Under the surrogate, v is standard normal
whatever θ is, and the proposal v′ = ρv + √(1 − ρ²)·ε keeps it so. With a random step in θ beside
it, the chance of acceptance is the ratio of the surrogate's density of θ times that of the weights.
Every draw runs its own chain on the true posterior, until all have forgotten where they began.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.progress import ticker
from bayesmixed.sampling.record import Settings

_MAX_STEPS = 600
_ACCEPTANCE = 0.35
# The chains run this many times as long as it takes their correlation with the start to halve.
_HALF_LIVES = 5


class Particles(NamedTuple):
    positions: Array
    noise: Array
    regions: Array
    uneliminated: Array
    log_densities: Array  # of θ under the surrogate
    log_weights: Array

    def take(self, draws: Array) -> "Particles":
        return Particles(*(values[draws] for values in self))

    @property
    def features(self) -> Array:
        return np.column_stack(
            [self.positions, self.uneliminated, self.log_weights.argsort().argsort()]
        )


def _memory(first: Array, later: Array) -> float:
    """The largest correlation of any feature with its first value, less what chance explains."""
    first, later = (values - values.mean(axis=0) for values in (first, later))
    sizes = np.sqrt(np.sum(first**2, axis=0) * np.sum(later**2, axis=0)).clip(1e-300)
    return float(np.max(np.sum(first * later, axis=0) / sizes) - 1 / np.sqrt(len(first)))


def with_moves(
    particles: Particles, evaluate: Callable[[Array, Array, Array], Particles], settings: Settings
) -> tuple[Particles, Array, bool]:
    """The moved draws, each one's share of accepted moves, and whether the chains ran their
    course."""
    rng, count, first = settings.rng, len(particles.positions), particles.features
    accepted, needed, size = np.zeros(count), None, 0.7
    with ticker("Moving the draws", None, settings.progress) as tick:
        for step in range(1, _MAX_STEPS + 1):
            # Short and long steps are mixed, since the tails need other ones than the centre.
            angles = np.minimum(size * rng.lognormal(0, 0.6, (count, 1)), np.pi / 2)
            noise = np.cos(angles) * particles.noise
            noise += np.sin(angles) * rng.standard_normal(noise.shape)
            positions = particles.positions + np.sin(angles) * _random_steps(particles, rng)
            proposed = evaluate(positions, noise, particles.regions)
            gains = proposed.log_densities - particles.log_densities
            gains += proposed.log_weights - particles.log_weights
            moves = gains > -rng.standard_exponential(count)
            for old, new in zip(particles, proposed, strict=True):
                old[moves] = new[moves]
            accepted += moves
            tick()
            if needed is None:
                size = min(size * np.exp(moves.mean() - _ACCEPTANCE), np.pi / 2)
                needed = _HALF_LIVES * step if _memory(first, particles.features) < 0.5 else None
            elif step >= needed:
                break
    return particles, accepted / step, needed is not None and step >= needed


def _random_steps(particles: Particles, rng: np.random.Generator) -> Array:
    """In θ, shaped like the draws of the same mode."""
    steps = rng.standard_normal(particles.positions.shape)
    for region in np.unique(particles.regions):
        inside = particles.regions == region
        centred = particles.positions[inside] - particles.positions[inside].mean(axis=0)
        covariance = centred.T @ centred / inside.sum()
        covariance += np.diag(0.01 * covariance.diagonal() + 1e-8)
        steps[inside] = steps[inside] @ np.linalg.cholesky(covariance).T
    return steps * 2.4 / np.sqrt(max(steps.shape[1], 1))

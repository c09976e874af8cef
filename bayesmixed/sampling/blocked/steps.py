"""Proposals, and the tuning of their sizes."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.sampling.blocked.records import Tuning
from bayesmixed.sampling.kernels.hyper import Hyper, log_hyperprior

# The kinds of move. The first three are random walks in one entry of θ.
CENTRED, FOLLOWING, NESTED, LEVELS, DENSE, FAMILY = range(6)
_WALK_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.42, 0.65
_LEAPS, _LEAP = 0.05, 4.0  # the fraction of steps in θ that could cross a valley, and their size
LARGEST_ANGLE = 2.5


@kernel
def normals(count: int, rng: Any) -> Array:
    noise = np.empty(count)
    for index in range(count):
        noise[index] = rng.standard_normal()
    return noise


@kernel
def chance_of(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0 else np.exp(log_ratio) if log_ratio < 0 else 0.0  # NaN is refused


@kernel
def walk(
    hyper: Hyper, position: Array, entry: int, size: float, typical: float, rng: Any
) -> tuple[Array, float]:
    """θ after a step, and the change in its log prior with the step's asymmetry.

    Given a `typical` size of an sd, half the steps add to the sd and not to its
    logarithm. Those find their way back from near zero.
    """
    moved, kind, step = position.copy(), rng.random(), rng.standard_normal()
    if typical and kind > 0.5:
        moved[entry] = np.log(abs(np.exp(position[entry]) + step * size * typical))
        asymmetry = position[entry] - moved[entry]
    else:
        moved[entry], asymmetry = position[entry] + step * (_LEAP if kind < _LEAPS else size), 0.0
    return moved, log_hyperprior(moved, hyper)[0] - log_hyperprior(position, hyper)[0] + asymmetry


@kernel
def judge_walk(tuning: Tuning, kind: int, entry: int, log_ratio: float, rng: Any) -> bool:
    chance = chance_of(log_ratio)
    size = tuning.sizes[kind, entry] * np.exp(tuning.rate[0] * (chance - _WALK_ACCEPTANCE))
    tuning.sizes[kind, entry] = min(size, _LEAP)
    return rng.random() < chance


@kernel
def langevin(tuning: Tuning, kind: int, index: int, rng: Any) -> tuple[float, float]:
    """1 − ρ and √(1 − ρ²). Some steps are short, for states that the working model fits badly."""
    angle = min(tuning.sizes[kind, index] * np.exp(0.8 * rng.standard_normal()), np.pi / 2)
    return 2 * np.sin(angle / 2) ** 2, np.sin(angle)


@kernel
def note_langevin(tuning: Tuning, kind: int, index: int, chance: float) -> None:
    size = tuning.sizes[kind, index] * np.exp(tuning.rate[0] * (chance - _LANGEVIN_ACCEPTANCE))
    tuning.sizes[kind, index] = min(size, LARGEST_ANGLE)
    tuning.tallies[kind, 0] += chance
    tuning.tallies[kind, 1] += 1


@kernel
def reversal(noise: float, step: float, later_slope: float, drift: float, spread: float) -> float:
    """In one whitened coordinate, the log of the chance of proposing the way back over that of
    the way there."""
    return (noise**2 - ((step + drift * later_slope) / spread) ** 2) / 2

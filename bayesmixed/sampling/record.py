"""What the samplers are given, and what they hand to the results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.system.variances import Variances


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    progress: bool
    rng: np.random.Generator
    target_accept: float | None = None  # the user's


class Draws(NamedTuple):
    """A sampler's output, with the chains one after another on the first axis."""

    coefficients: Array
    variances: Variances
    statistics: dict[str, Array]  # chain by draw
    population: Population = NORMAL
    on_demand: ClusterDraws | None = None  # stands in for the largest factor's coefficients


MAX_STORED = 5 * 10**8


@dataclass(frozen=True)
class Posterior:
    """A fit as draws, with the chains one after another on the first axis."""

    coefficients: Array
    variances: Variances
    statistics: dict[str, Array]
    population: Population
    on_demand: ClusterDraws | None  # stands in for the largest factor's coefficients
    degrees_of_freedom: Array
    sampler: str

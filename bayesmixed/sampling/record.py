"""What the samplers are given, and what they hand to the results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta
from bayesmixed.populations.normal import NORMAL, Population


class Settings(NamedTuple):
    draws: int
    tune: int  # zero leaves it to the sampler
    chains: int
    progress: bool
    rng: np.random.Generator
    target_accept: float | None = None  # the user's
    spend: Callable[[float], None] = lambda steps: None  # is told of gradients or sweeps taken
    thinning: int = 1  # NUTS's transitions for each kept draw

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains, self.draws


class OnDemand(Protocol):
    """The largest factor's effects, drawn given everything else whenever they are asked for."""

    @property
    def group(self) -> int: ...

    def __call__(self, uneliminated: Array, theta: Theta, levels: Array) -> Array:
        """Draws by effects by levels. A level's draws are the same whenever they are asked for."""

    def at_means(self, uneliminated: Array, theta: Theta) -> Array:
        """About every level's expected effects, were all else at its posterior mean."""


class Draws(NamedTuple):
    """A sampler's output, with the chains one after another on the first axis."""

    coefficients: Array
    theta: Theta
    statistics: dict[str, Array]  # chain by draw; each sampler has its own
    population: Population = NORMAL
    on_demand: OnDemand | None = None  # stands in for the largest factor's coefficients


MAX_STORED = 5 * 10**8
# More draws than this of effects that can be drawn on demand are not kept.
MAX_KEPT = 4 * 10**7


class Extension(NamedTuple):
    """What a user made of the PyMC model, whose draws they brought back."""

    variables: dict[str, tuple[tuple[str, ...], Array]]  # their own: dimensions, and draws first
    labels: dict[str, Array]  # by dimension
    has_likelihood: bool  # the model's own
    has_further_data: bool


class Attempt(NamedTuple):
    """One run of a sampler, or one that the budget did not allow."""

    sampler: str
    settings: str  # in words
    work: float  # in modelled seconds of one core; of a skipped attempt, as expected
    outcome: Literal["kept", "dropped", "skipped"]
    reason: str  # what was wrong with it, if anything


@dataclass(frozen=True)
class Posterior:
    """A fit as draws, with the chains one after another on the first axis."""

    coefficients: Array
    theta: Theta
    statistics: dict[str, Array]
    population: Population
    on_demand: OnDemand | None  # stands in for the largest factor's coefficients
    degrees_of_freedom: Array
    sampler: str
    chains: int
    extension: Extension | None = None
    attempts: tuple[Attempt, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The chains, and the draws in each."""
        return self.chains, len(self.coefficients) // self.chains

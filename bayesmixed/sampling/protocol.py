"""What a sampler tells the choice among them, and the policy that runs them.

A sampler never repeats itself. It offers a `Plan`, whose `Run` may name a fault and the plan that
could cure it, and `posterior` decides whether that is worth its work.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start.point import Start


class Problem(NamedTuple):
    design: Design
    priors: Priors
    settings: Settings
    fallback: float = np.inf  # how many times as much the next sampler's draw would cost


# Names what a model has that some samplers cannot handle, or returns None.
Obstacle = Callable[[Problem], str | None]


class Cost(NamedTuple):
    """In about nanoseconds on one core, from the rates that `benchmarks/choice.py` measures.

    It follows from the model's sizes and never from a clock, so a seed repeats every decision.
    """

    step: float  # of a gradient or a sweep
    steps: float  # for each draw, typically
    finish: float = 0.0  # of what is then done to each draw

    @property
    def draw(self) -> float:
        return self.step * self.steps + self.finish


THINNING = 4  # of the last resort, for chains that are sound but slow


class Plan(NamedTuple):
    settings: str  # in words
    run: Callable[[], "Run"]
    growth: float = 1.0  # a retry's expected work, as a multiple of that of the run before it


class Run(NamedTuple):
    finish: Callable[[], Draws] | None  # put off until the run is kept; None if it cannot be
    fault: str = ""
    retry: Plan | None = None
    thinned: Plan | None = None  # the last resort, should the chains merely not have mixed


class Unsuitable(ValueError):
    """A sampler finds on the way that another must do the job."""


class Sampler(ABC):
    name: ClassVar[str]
    obstacles: ClassVar[tuple[Obstacle, ...]]
    tune: ClassVar[int] = 400
    is_last_resort: ClassVar[bool] = False  # "auto" takes it only if no other will do
    is_sparse: ClassVar[bool] = False  # it takes sparse precisions as they are
    starts_from_expansion: ClassVar[bool] = False  # with many rows, it needs no other start
    stores_effects: ClassVar[bool] = True  # else it can draw the largest factor's on demand
    # Its chains move no coefficients, so they meet no funnel where the rows are fitted exactly.
    is_marginal: ClassVar[bool] = False
    is_rescue: ClassVar[bool] = False  # it may mix where another sampler's NUTS has not

    def obstacle(self, problem: Problem) -> str | None:
        return next(filter(None, (obstacle(problem) for obstacle in self.obstacles)), None)

    def handicap(self, design: Design) -> float:
        """What "auto" adds to the cost of a draw: the sampler must save so much to be chosen."""
        return 0.0

    def visited(self, starts: list[Start], settings: Settings) -> list[Start]:
        """The modes that its chains cover."""
        return starts

    @abstractmethod
    def cost(self, design: Design) -> Cost: ...

    @abstractmethod
    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        """The first attempt, from a start at each mode."""


# NUTS on the true density reports its own failures best, so other methods must save this much on
# each draw, which is about two seconds in all.
WORTH_SAVING = 1.2e6

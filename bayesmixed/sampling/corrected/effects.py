"""The largest factor's effects under any family, drawn on demand given everything else.

Each is the end of a short Metropolis chain of its own, whose proposals are independent: Student
vectors v, placed as the quadrature's nodes are. If no proposal's importance weight exceeds m times
their mean, then n steps end within (1 − 1/m)ⁿ of the exact distribution, in total variation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.corrected.integral import Values, blocks_of, integrate, weigh
from bayesmixed.sampling.corrected.parts import Parts, Working

_TAILS = 10  # the proposals' degrees of freedom
_DISTANCE = 1e-3  # in total variation
MAX_STEPS = 200
_NOISE_CELLS = 4 * 10**6


def _propose(rng: np.random.Generator, draws: int, effects: int, steps: int) -> Array:
    sizes = np.sqrt(rng.standard_gamma(_TAILS / 2, (draws, 1, steps)) / (_TAILS / 2))
    return rng.standard_normal((draws, effects, steps)) / sizes


def _log_proposal(points: Array) -> Array:
    return -(_TAILS + points.shape[1]) / 2 * np.log1p(np.sum(points**2, axis=1) / _TAILS)


def steps_needed(parts: Parts, working: Working, values: Values, rng: np.random.Generator) -> int:
    """For all but the hardest 1% of some clusters in some draws."""
    values, bounds = values.take(evenly_spaced(len(values.uneliminated), 8)), []
    levels = evenly_spaced(len(parts.sizes), 200)
    for places in parts.cut(levels):
        points = np.stack([_propose(rng, 1, parts.effects, 200) for _ in places], axis=-1)
        logs = weigh(parts.part(levels[places], working), values, points).logs - _log_proposal(
            points
        )
        bounds.append(np.exp(logs - logs.max(axis=1, keepdims=True)).mean(axis=1).ravel())
    chance = np.clip(np.quantile(np.nan_to_num(np.concatenate(bounds)), 0.01), 1e-6, 0.9)
    return int(min(np.ceil(np.log(_DISTANCE) / np.log1p(-chance)), MAX_STEPS))


@dataclass(frozen=True)
class MetropolisEffects:
    design: Design
    working: Working
    steps: int
    seed: int
    is_slow = True

    @property
    def group(self) -> int:
        return self.design.structure.order[-1]

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.design)

    def __call__(self, uneliminated: Array, theta: Theta, levels: Array) -> Array:
        values = Values.of(self.design.structure, uneliminated, theta)
        most = max(_NOISE_CELLS // (len(uneliminated) * self.steps * self._parts.effects), 1)
        most = min(most, -(-len(levels) // 2))
        batches = [
            levels[places[first : first + most]]
            for places in self._parts.cut(levels)
            for first in range(0, len(places), most)
        ]
        with np.errstate(all="ignore"):
            drawn = on_all_cores(
                lambda batch: self._draw(values, batch), batches, "Drawing the effects"
            )
        return np.concatenate(drawn, axis=2)

    def _draw(self, values: Values, levels: Array) -> Array:
        part, count = self._parts.part(levels, self.working), len(values.uneliminated)
        generators = [np.random.default_rng([self.seed, level]) for level in levels]
        size = self._parts.effects
        proposed = np.array([_propose(rng, count, size, self.steps) for rng in generators])
        leeway = np.array([rng.standard_exponential((count, self.steps)) for rng in generators])
        drawn = np.empty((count, size, len(levels)))
        for block in blocks_of(part, count, self.steps):
            points = np.ascontiguousarray(np.moveaxis(proposed[:, block], 0, -1))
            logs, effects = weigh(part, values.take(block), points)
            logs -= _log_proposal(points)
            height, current = logs[:, 0], effects[:, :, 0]
            for step in range(1, self.steps):
                accepted = logs[:, step] + leeway[:, block, step].T > height
                height = np.where(accepted, logs[:, step], height)
                current = np.where(accepted[:, None], effects[:, :, step], current)
            drawn[block] = current
        return drawn

    def at_means(self, uneliminated: Array, theta: Theta) -> Array:
        parts, rule = self._parts, Rule.gauss_hermite(3, self._parts.effects)
        means = (
            draws.mean(axis=0, keepdims=True)
            for draws in Values.of(self.design.structure, uneliminated, theta)
        )
        point = Values(*means)

        def of_part(levels: Array) -> Array:
            _, (chances,), (effects,) = integrate(rule, parts.part(levels, self.working), point)
            return np.nan_to_num(np.sum(chances * effects, axis=1))

        with np.errstate(all="ignore"):
            return np.hstack(on_all_cores(of_part, parts.all, "Estimating the effects"))

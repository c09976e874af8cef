"""The largest factor's effects under any family, drawn on demand given everything else.

Each is the end of a short Metropolis chain of its own, whose proposals are independent: Student
vectors v, placed as the quadrature's nodes are. If no proposal's importance weight exceeds m times
their mean, then n steps end within (1 − 1/m)ⁿ of the exact distribution, in total variation.
"""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.nodes import Working
from bayesmixed.likelihood.expansion.parts import Clusters, Layers
from bayesmixed.likelihood.expansion.sums import Values, all_settled
from bayesmixed.likelihood.objectives.gaussian import residual_equations
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.corrected.integral import Integrand
from bayesmixed.sampling.record import OnDemand

_TAILS = 10  # the proposals' degrees of freedom
_DISTANCE = 1e-3  # in total variation
MAX_STEPS = 200
_NOISE_CELLS = 4 * 10**6


def _propose(rng: np.random.Generator, draws: int, effects: int, steps: int) -> Array:
    sizes = np.sqrt(rng.standard_gamma(_TAILS / 2, (draws, 1, steps)) / (_TAILS / 2))
    return rng.standard_normal((draws, effects, steps)) / sizes


def _log_proposal(points: Array) -> Array:
    return -(_TAILS + points.shape[1]) / 2 * np.log1p(np.sum(points**2, axis=1) / _TAILS)


def _integrand(layers: Layers, levels: Array, working: Working, draws: int) -> Integrand:
    part = layers.part(levels)
    return Integrand(layers, part, Working(*(values[part.rows] for values in working)), draws)


def _steps_needed(
    layers: Layers, working: Working, values: Values, rng: np.random.Generator
) -> int:
    """For all but the hardest 1% of some clusters in some draws."""
    values, bounds = values.take(evenly_spaced(len(values.uneliminated), 8)), []
    levels = evenly_spaced(len(layers.sizes), 200)
    for places in layers.cut(levels):
        points = np.stack([_propose(rng, 1, layers.effects, 200) for _ in places], axis=-1)
        logs = _integrand(layers, levels[places], working, 8).at(values, points).logs
        logs -= _log_proposal(points)
        bounds.append(np.exp(logs - logs.max(axis=1, keepdims=True)).mean(axis=1).ravel())
    chance = np.clip(np.quantile(np.nan_to_num(np.concatenate(bounds)), 0.01), 1e-6, 0.9)
    return int(min(np.ceil(np.log(_DISTANCE) / np.log1p(-chance)), MAX_STEPS))


@dataclass(frozen=True)
class MetropolisEffects:
    design: Design
    working: Working
    steps: int
    seed: int

    @classmethod
    def of(
        cls, uneliminated: Array, theta: Theta, rng: np.random.Generator, design: Design
    ) -> "MetropolisEffects":
        """For these draws of all else."""
        working = all_settled(design, _means(design, uneliminated, theta))[0]
        values = Values.of(design.structure, uneliminated, theta)
        steps = _steps_needed(Clusters.of(design).layers, working, values, rng)
        return cls(design, working, steps, int(rng.integers(2**62)))

    @property
    def group(self) -> int:
        return self.design.structure.order[-1]

    @property
    def _layers(self) -> Layers:
        return Clusters.of(self.design).layers

    def __call__(self, uneliminated: Array, theta: Theta, levels: Array) -> Array:
        values = Values.of(self.design.structure, uneliminated, theta)
        most = max(_NOISE_CELLS // (len(uneliminated) * self.steps * self._layers.effects), 1)
        most = min(most, -(-len(levels) // 2))
        batches = [
            levels[places[first : first + most]]
            for places in self._layers.cut(levels)
            for first in range(0, len(places), most)
        ]
        with np.errstate(all="ignore"):
            drawn = on_all_cores(
                lambda batch: self._draw(values, batch), batches, "Drawing the effects"
            )
        return np.concatenate(drawn, axis=2)

    def _draw(self, values: Values, levels: Array) -> Array:
        count = len(values.uneliminated)
        integrand = _integrand(self._layers, levels, self.working, count)
        generators = [np.random.default_rng([self.seed, level]) for level in levels]
        size = self._layers.effects
        proposed = np.array([_propose(rng, count, size, self.steps) for rng in generators])
        leeway = np.array([rng.standard_exponential((count, self.steps)) for rng in generators])
        drawn = np.empty((count, size, len(levels)))
        for block in integrand.blocks(count, self.steps):
            points = np.ascontiguousarray(np.moveaxis(proposed[:, block], 0, -1))
            logs, effects = integrand.at(values.take(block), points)
            logs -= _log_proposal(points)
            height, current = logs[:, 0], effects[:, :, 0]
            for step in range(1, self.steps):
                accepted = logs[:, step] + leeway[:, block, step].T > height
                height = np.where(accepted, logs[:, step], height)
                current = np.where(accepted[:, None], effects[:, :, step], current)
            drawn[block] = current
        return drawn

    def at_means(self, uneliminated: Array, theta: Theta) -> Array:
        return all_settled(self.design, _means(self.design, uneliminated, theta))[1]


def effects_on_demand(
    uneliminated: Array, theta: Theta, rng: np.random.Generator, design: Design
) -> OnDemand:
    """For these draws of all else. Those of a linear Gaussian model need no chains."""
    structure = design.structure
    if not design.is_linear_gaussian:
        return MetropolisEffects.of(uneliminated, theta, rng, design)
    origin = uneliminated.mean(axis=0) * (np.arange(uneliminated.shape[1]) < structure.width)
    clusters = residual_equations(design, origin[: structure.width], pool=False).clusters
    seed = int(rng.integers(2**62))
    return ClusterDraws(
        structure.order[-1], clusters.information, clusters.dense_cross(), origin, seed
    )


def _means(design: Design, uneliminated: Array, theta: Theta) -> Values:
    return Values.of(design.structure, uneliminated.mean(axis=0), theta.mean())

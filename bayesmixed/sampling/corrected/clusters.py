"""All clusters with their working model, and the sums over them that the sampler needs."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.effects_mode import EffectsMode
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.progress import tracked
from bayesmixed.sampling.corrected.effects import MetropolisEffects, steps_needed
from bayesmixed.sampling.corrected.integral import Values, log_likelihoods
from bayesmixed.sampling.corrected.parts import Parts, Working
from bayesmixed.sampling.corrected.sums import Sums, part_sums
from bayesmixed.threads import in_threads

_DRAWS_A_PASS = 500  # so that there is progress to show


class Clusters(NamedTuple):
    """Those of one partition."""

    parts: Parts
    working: Working

    def information(self, uneliminated: Array) -> Array:
        """About the effects, in the working model."""
        design, covariates = self.parts.design, self.parts.covariates.copy()
        for (_, effect), span in design.structure.predictor_map.inputs.items():
            covariates[effect] *= design.rows.matrix[:, span] @ uneliminated[span]
        return (covariates * self.working.weights) @ covariates.T

    def sums(self, rule: Rule, point: Values, improves: bool) -> tuple[Sums, Working | None]:
        """If it `improves` the working model, it finds the curvature too."""
        improved = Working(*np.empty((2, len(self.working.weights)))) if improves else None
        by_part = in_threads(
            partial(part_sums, self.parts, self.working, rule, point, improved), self.parts.all
        )
        total = next(by_part)
        for sums_of_part in by_part:
            total = Sums(*(a + b for a, b in zip(total, sums_of_part, strict=True)))
        return total, improved

    def on_demand(self, values: Values, rng: np.random.Generator) -> MetropolisEffects:
        steps = steps_needed(self.parts, self.working, values, rng)
        return MetropolisEffects(self.parts.design, self.working, steps, int(rng.integers(2**62)))


@dataclass(frozen=True)
class AllClusters:
    design: Design
    parts: Partitions  # each one's Parts
    working: Partitions

    @classmethod
    def at(cls, design: Design, mode: Mode, theta: Theta) -> "AllClusters":
        designs = design.lasting_partitions()
        uneliminated = mode.coefficients[: design.structure.uneliminated_size]
        working = designs.whole(lambda _: Partitions(Working(mode.weights, mode.working)), None)
        working = working or designs.then(partial(working_model, uneliminated, theta)).kept()
        return cls(design, designs.then(Parts), working)

    @property
    def partitions(self) -> Partitions:
        return self.parts.beside(self.working).then(lambda both: Clusters(*both))

    @property
    def size(self) -> int:
        structure = self.design.structure
        return structure.groups[structure.order[-1]].level_count if structure.groups else 1

    def information(self, uneliminated: Array) -> Array:
        return self.partitions.total(lambda clusters: (clusters.information(uneliminated),))[0]

    def sums(self, rule: Rule, point: Values, improves: bool) -> tuple[Sums, "AllClusters"]:
        results = self.partitions.then(lambda clusters: clusters.sums(rule, point, improves))
        if improves:
            results = results.kept()
        improved = replace(self, working=results.then(itemgetter(1))) if improves else self
        return Sums(*results.total(itemgetter(0))), improved

    def log_likelihoods(self, rule: Rule, values: Values, progress: bool = False) -> Array:
        def of_draws(first: int) -> Array:
            some = values.take(slice(first, first + _DRAWS_A_PASS))
            return self.partitions.total(
                lambda part: (log_likelihoods(part.parts, part.working, rule, some),)
            )[0]

        firsts = range(0, len(values.uneliminated), _DRAWS_A_PASS)
        return np.concatenate(list(map(of_draws, tracked(firsts, "Weighing the draws", progress))))


def working_model(uneliminated: Array, theta: Theta, design: Design) -> Working:
    return Working(*EffectsMode(uneliminated, theta.family, theta.roots, design).point.working_rows)

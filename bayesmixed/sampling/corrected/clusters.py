"""All clusters with their working model, and the sums over them that the sampler needs.

Each sum has one definition. Where the rows lie in pieces, every piece takes its own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitioned.outline import Outline
from bayesmixed.design.partitioned.pieces import Pieces
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.partitioned import PartitionedLaplace
from bayesmixed.likelihood.objectives.piece_mode import PieceMode
from bayesmixed.likelihood.objectives.protocol import Mode, Objective
from bayesmixed.progress import tracked
from bayesmixed.sampling.corrected.effects import MetropolisEffects, steps_needed
from bayesmixed.sampling.corrected.integral import Rule, Values, log_likelihoods
from bayesmixed.sampling.corrected.parts import Parts, Working
from bayesmixed.sampling.corrected.sums import Sums, part_sums
from bayesmixed.threads import in_threads

_DRAWS_A_PASS = 500  # so that there is progress to show


@dataclass(frozen=True)
class Clusters:
    parts: Parts
    working: Working

    @classmethod
    def of_piece(cls, joint: Array, theta: Theta, piece: Design) -> "Clusters":
        point = PieceMode(joint, theta.family, theta.roots, piece).point
        return cls(Parts(piece), Working(*point.working_rows))

    @property
    def design(self) -> Design:
        return self.parts.design

    @property
    def size(self) -> int:
        return len(self.parts.sizes)

    def information(self, joint: Array) -> Array:
        """About the effects, in the working model."""
        design, covariates = self.design, self.parts.covariates.copy()
        for _, effect, span in design.structure.scalings:
            covariates[effect] *= design.rows.matrix[:, span] @ joint[span]
        return (covariates * self.working.weights) @ covariates.T

    def sums(self, rule: Rule, point: Values, improves: bool) -> tuple[Sums, "Clusters"]:
        """If it `improves` the working model, it finds the curvature too."""
        improved = Working(*np.empty((2, len(self.working.weights)))) if improves else None
        found = in_threads(
            partial(part_sums, self.parts, self.working, rule, point, improved), self.parts.all
        )
        total = next(found)
        for own in found:
            total = Sums(*(a + b for a, b in zip(total, own, strict=True)))
        return total, replace(self, working=improved or self.working)

    def log_likelihoods(self, rule: Rule, values: Values, progress: bool = False) -> Array:
        return log_likelihoods(self.parts, self.working, rule, values, progress)

    def on_demand(self, values: Values, rng: np.random.Generator) -> MetropolisEffects:
        steps = steps_needed(self.parts, self.working, values, rng)
        return MetropolisEffects(self.design, self.working, steps, int(rng.integers(2**62)))


@dataclass(frozen=True)
class PartitionedClusters:
    design: Design
    parts: Pieces  # each one's Parts
    working: Pieces

    @property
    def pieces(self) -> Pieces:
        return self.parts.beside(self.working).then(lambda both: Clusters(*both))

    @property
    def size(self) -> int:
        structure = self.design.structure
        return structure.groups[structure.order[-1]].level_count if structure.groups else 1

    def information(self, joint: Array) -> Array:
        return self.pieces.total(lambda own: (own.information(joint),))[0]

    def sums(self, rule: Rule, point: Values, improves: bool) -> tuple[Sums, "PartitionedClusters"]:
        found = self.pieces.then(lambda own: own.sums(rule, point, improves))
        if not improves:
            return Sums(*found.total(lambda own: own[0])), self
        found = found.then(lambda own: (own[0], own[1].working)).kept()
        improved = replace(self, working=found.then(lambda own: own[1]))
        return Sums(*found.total(lambda own: own[0])), improved

    def log_likelihoods(self, rule: Rule, values: Values, progress: bool = False) -> Array:
        def of_draws(first: int) -> Array:
            some = values.take(slice(first, first + _DRAWS_A_PASS))
            return self.pieces.total(lambda own: (own.log_likelihoods(rule, some),))[0]

        firsts = range(0, len(values.joint), _DRAWS_A_PASS)
        return np.concatenate(list(map(of_draws, tracked(firsts, "Weighing the draws", progress))))


AnyClusters = Clusters | PartitionedClusters


def clusters_at(design: Design, objective: Objective, mode: Mode, theta: Theta) -> AnyClusters:
    if not isinstance(design, Outline):
        return Clusters(Parts(design), Working(mode.weights, mode.working))
    designs = (
        objective.designs
        if isinstance(objective, PartitionedLaplace)
        else design.kept_if_small(design.designs())
    )
    of_piece = partial(Clusters.of_piece, mode.coefficients[: design.structure.joint_size], theta)
    working = designs.then(of_piece).then(lambda own: own.working).kept()
    return PartitionedClusters(design, designs.then(Parts), working)

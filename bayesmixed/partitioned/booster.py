"""A boosting run on rows that lie in partitions.

The steps are `Booster`'s. The client has the uneliminated coefficients, and the workers the
predictor, which is all that the steps need of the large factor's effects. A linear Gaussian model
needs neither that nor the rows: its equations are formed once.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.boosting.booster import Booster
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.working import LENGTHS, beyond_working, is_safe
from bayesmixed.common import Array
from bayesmixed.likelihood.objectives.initial import typical_noises
from bayesmixed.likelihood.search.optimise import Minimum
from bayesmixed.partitioned.objectives import PartitionedLaplace
from bayesmixed.partitioned.rows.metadata import Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.working import PartitionedWorking, RowVector


class PartitionedBooster(Booster):
    design: Metadata

    @cached_property
    def _designs(self) -> DaskPartitions:
        return self.design.partitions().kept()

    def _first_predictor(self) -> Any:
        if self.design.is_linear_gaussian:
            return 0.0
        matrix = self.coefficients[: self.width]
        return RowVector(
            self._designs.then(lambda part: part.rows.offset + part.rows.matrix @ matrix).kept()
        )

    def _working(self) -> PartitionedWorking:
        if self.design.is_linear_gaussian:
            return PartitionedWorking.of_gaussian(self.design)
        return PartitionedWorking.at(
            self.design, self._designs, self.coefficients, self.predictor, self.parameters
        )

    def _noises(self) -> Array:
        return typical_noises(self.design)

    def settle_at_highest_peak(self) -> None:
        """Only free curves have a second peak here, and the model has none."""
        self.settle()

    def _step_back(self, earlier: Array, before: Any, fraction: float) -> None:
        self.coefficients = earlier + fraction * (self.coefficients - earlier)
        self.predictor = before.towards(self.predictor, fraction)

    def _squared(self, moved: Any, move: Array, factor: Factor) -> float:
        if self.design.is_linear_gaussian:  # the effects move with the variances, which count too
            return float(move @ self.working.eliminated(self.theta)[0] @ move)
        both = self.working.partitions.beside(moved.partitions)
        return both.total(lambda pair: (pair[0][1].design.precisions @ pair[1] ** 2,))[0]

    def _best_family(self, reduced: Any, directions: Array, rough: bool = False) -> Minimum:
        others = self.design.structure.uneliminated_size - self.width
        widening = block_diag(directions, np.eye(others))
        covariance = widening @ reduced.factor(self.theta).covariance @ widening.T
        used, roots = self._used(0, directions), self.theta.roots
        return self.working.best_family(
            self.design, self.predictor, covariance, roots, used, self.parameters, rough
        )

    def _move(self, move: Array) -> tuple[float, Factor, float]:
        target, alone, factor = self._target(move)
        length = 1.0
        if not self.design.is_linear_gaussian:
            uneliminated, before = target[: self.design.structure.uneliminated_size], self.predictor
            whole = RowVector(
                self.working.predictor(uneliminated, self.theta.roots).partitions.kept()
            )
            ends = self._designs.beside(before.partitions).beside(whole.partitions)
            length = min(ends.gather(partial(_safe_length, self.parameters)))
            self.predictor = whole if length == 1 else before.towards(whole, length)
        self.coefficients = self.coefficients + length * (target - self.coefficients)
        return length, factor, alone.squares(factor)

    def _loglik(self, factor: Factor, squares: float) -> float:
        design, parameters = self.design, self.parameters
        if design.is_linear_gaussian:
            beyond = design.base_measure - design.count * np.log(parameters[0])
        else:
            at = self.working.partitions.beside(self.predictor.partitions)
            (beyond,) = at.total(
                lambda pair: (beyond_working(pair[0][0], pair[0][1], pair[1], parameters, 1.0),)
            )
        return float(beyond - (factor.log_determinant + squares) / 2)


def _safe_length(parameters: Array, given: Any) -> float:
    (partition, before), after = given
    safe = (
        length
        for length in LENGTHS
        if is_safe(partition, before, before + length * (after - before), parameters)
    )
    return next(safe, LENGTHS[-1])


def stage_with_effects(design: Metadata, stage: Stage) -> tuple[Array, Any, Any]:
    structure, width = design.structure, design.structure.width
    if design.is_linear_gaussian:
        working = PartitionedWorking.of_gaussian(design)
        alone = working.reduced(stage.coefficients, np.empty((width, 0)))
        return (
            np.append(stage.coefficients, alone.factor(stage.theta).coefficients()),
            None,
            working,
        )
    start = np.pad(stage.coefficients, (0, structure.size - width))
    theta = stage.theta.replace(penalty=np.zeros(len(structure.penalties)))
    root = replace(PriorRoot.of(structure, theta), sds=np.ones(width))
    likelihood = PartitionedLaplace(design, True, None, start)
    point = likelihood.conditional(root, stage.parameters, np.ones(width, dtype=bool), start)[0]
    modes = point.terms.partitions
    predictor = RowVector(modes.then(lambda mode: mode.point.predictor))
    designs = modes.then(lambda mode: mode.design)
    working = PartitionedWorking.at(
        design, designs, point.coefficients, predictor, stage.parameters
    )
    return point.coefficients, predictor, working

"""The working model of rows that lie in partitions, each of which has its own `Working`."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import clusters_root
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.working import Working, eliminated, reduction
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gaussian import UNIT_NOISE
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.slopes import leverage_of
from bayesmixed.likelihood.pql.working_model import family_objective, minimise_family
from bayesmixed.likelihood.search.optimise import Minimum
from bayesmixed.partitioned.equations import PartitionedEquations
from bayesmixed.partitioned.objectives import PartitionedGaussian
from bayesmixed.partitioned.rows.metadata import Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions


@dataclass(frozen=True)
class RowVector:
    """With as much of an array's arithmetic as the fitters ask of a predictor."""

    partitions: DaskPartitions

    def _with(
        self, other: "RowVector", operation: Callable[[Array, Array], Array]
    ) -> DaskPartitions:
        return self.partitions.beside(other.partitions).then(lambda both: operation(*both))

    def __sub__(self, other: "RowVector") -> "RowVector":
        return RowVector(self._with(other, operator.sub))

    def __matmul__(self, other: "RowVector") -> float:
        return sum(self._with(other, operator.matmul).gather(float))

    def any(self) -> bool:
        return any(self.partitions.gather(lambda values: values.any()))

    def towards(self, other: "RowVector", fraction: float) -> "RowVector":
        return RowVector(self._with(other, lambda a, b: a + fraction * (b - a)).kept())


@dataclass(frozen=True)
class PartitionedWorking:
    design: Metadata  # Gaussian
    origin: Array
    equations: Equations | PartitionedEquations
    partitions: (
        DaskPartitions  # each one's design and its Working; none for a linear Gaussian model
    )

    @classmethod
    def of_gaussian(cls, metadata: Metadata) -> "PartitionedWorking":
        """Its origin is near the unpenalised fit, and so it is never outgrown."""
        likelihood: Any = PartitionedGaussian.of(metadata, True, None)
        return cls(metadata, likelihood.origin, likelihood.equations, DaskPartitions(()))

    @classmethod
    def at(
        cls,
        metadata: Metadata,
        designs: DaskPartitions,
        coefficients: Array,
        predictor: RowVector,
        parameters: Array,
    ) -> "PartitionedWorking":
        origin = coefficients[: metadata.structure.width].copy()
        partitions = (
            designs.beside(predictor.partitions).then(partial(_working, origin, parameters)).kept()
        )
        equations = PartitionedEquations(partitions.then(lambda pair: pair[1].equations))
        return cls(replace(metadata, family=UNIT_NOISE), origin, equations, partitions)

    def is_outgrown(self, coefficients: Array) -> bool:
        return False

    def reduced(self, coefficients: Array, directions: Array) -> PartitionedGaussian:
        structure, equations = self.design.structure, self.equations
        mapping = reduction(structure, self.origin - coefficients, directions)
        if isinstance(equations, PartitionedEquations):
            equations = PartitionedEquations(
                equations.partitions.then(lambda part: part.mapped(mapping)).kept()
            )
        else:
            pooled = equations.pooled and equations.pooled.mapped(mapping)
            equations = replace(equations.mapped(mapping), pooled=pooled)
        narrow = replace(self.design, structure=structure.narrowed(directions.shape[1]))
        return PartitionedGaussian(narrow, equations, restricted=True)

    def eliminated(self, theta: Theta) -> tuple[Array, Array, Factor]:
        return eliminated(self.design.structure, self.equations, theta)

    def predictor(self, uneliminated: Array, roots: Array) -> RowVector:
        """With the largest factor's effects at their best."""
        return RowVector(self.partitions.then(partial(_predictor, uneliminated, roots)))

    def family_covariance(
        self, metadata: Metadata, predictor: RowVector, covariance: Covariance, stage: Stage
    ) -> Array:
        given = predictor, covariance.uneliminated, stage.theta.roots, 0.0, stage.parameters
        return self.best_family(metadata, *given).covariance

    def best_family(
        self,
        metadata: Metadata,
        predictor: RowVector,
        covariance: Array,
        roots: Array,
        used: float,
        start: Array,
        rough: bool = False,
    ) -> Minimum:
        """Given the uneliminated covariance, and further degrees of freedom to share out over the
        rows."""
        at = self.partitions.beside(predictor.partitions)
        (information,) = at.total(
            lambda pair: (pair[0][0].terms(pair[1], start).information.sum(),)
        )
        rows = at.then(partial(_with_leverage, covariance, roots, used / information)).kept()

        def function(logs: Array) -> Any:
            return rows.total(lambda part: family_objective(part[0], part[1], part[2], logs))

        return minimise_family(metadata, function, start, rough)


def _working(origin: Array, parameters: Array, given: Any) -> tuple[Design, Working]:
    partition, predictor = given
    coefficients = np.pad(origin, (0, partition.structure.size - len(origin)))
    return partition, Working.at(partition, coefficients, predictor, parameters)


def _factor(roots: Array, working: Working) -> Factor:
    return Factor(working.equations, clusters_root(working.design.structure, roots))


def _predictor(uneliminated: Array, roots: Array, pair: tuple[Design, Working]) -> Array:
    partition, working = pair
    origin = np.pad(working.origin, (0, len(uneliminated) - len(working.origin)))
    coefficients = _factor(roots, working).with_effects(uneliminated - origin)
    coefficients[: len(uneliminated)] = uneliminated
    return partition.rows.offset + working.columns.times(coefficients)


def _with_leverage(
    covariance: Array, roots: Array, added: float, given: Any
) -> tuple[Design, Array, Any]:
    (partition, working), predictor = given
    leverage: Any = leverage_of(
        partition, Covariance.of(_factor(roots, working), covariance), working.columns
    )
    return partition, predictor, leverage + added

"""The normal equations of rows that lie in partitions.

Eliminating the largest factor is a sum over its clusters, and each partition has whole ones. So
every partition eliminates its own, and the client factorises the sum of what is left.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bayesmixed.algebra.choice import AnyEquations
from bayesmixed.algebra.equations import (
    Equations,
    empty_cluster,
    joined_pools,
    pooled_clusters,
    reduced_equations,
)
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot, clusters_root
from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.partitioned.rows.partitions import DaskPartitions

# Up to so many numbers, the pooled clusters come to the client, which then needs no further pass.
POOLED_CELLS = 2 * 10**6


@dataclass(frozen=True)
class PartitionedEquations:
    partitions: DaskPartitions  # each one's Equations
    # The latest result of `eliminated`, since each one takes a pass over the partitions.
    last: dict[Any, tuple[Array, float]] = field(default_factory=dict)
    takes_passes: ClassVar[bool] = True

    def eliminated(self, root: PriorRoot, scale: float) -> tuple[Array, float]:
        """The uneliminated columns' Gram matrix, and the clusters' log determinant."""
        if (key := _key(root, scale)) not in self.last:
            self.remember(root, scale, self.partitions.total(partial(eliminated, root, scale)))
        return self.last[key]

    def remember(self, root: PriorRoot, scale: float, elimination: Any) -> None:
        self.last.clear()
        self.last[_key(root, scale)] = elimination


def _key(root: PriorRoot, scale: float) -> tuple[bytes, float]:
    return root.roots[root.structure.order[-1:]].tobytes(), scale


def _partition_factor(root: PriorRoot, scale: float, equations: Equations) -> Factor:
    return Factor(equations, clusters_root(root.structure, root.roots), scale)


def eliminated(root: PriorRoot, scale: float, equations: Equations) -> tuple[Array, float]:
    factor = _partition_factor(root, scale, equations)
    return factor.gram, factor.log_determinant


class PartitionedFactor(Factor):
    def __init__(
        self,
        equations: PartitionedEquations,
        root: PriorRoot,
        scale: float = 1.0,
        prior: Array | None = None,
    ) -> None:
        gram, log_determinant = equations.eliminated(root, scale)
        super().__init__(reduced_equations(root.structure, gram), root, prior=prior)
        self.scale = scale  # the partitions have applied it
        self.log_determinant += log_determinant
        self._factors = equations.partitions.then(partial(_partition_factor, root, scale))

    def cluster_slopes(self, moments: Array) -> Array:
        return np.sum(self._factors.gather(lambda factor: factor.cluster_slopes(moments)), axis=0)

    def cluster_freedom(self, covariance: Array) -> Array:
        return np.sum(
            self._factors.gather(lambda factor: factor.cluster_freedom(covariance)), axis=0
        )


def summed_equations(
    partitions: DaskPartitions, structure: Structure, lasting: bool = True
) -> AnyEquations:
    if not lasting:
        return PartitionedEquations(partitions)
    if not structure.groups:
        return Equations(partitions.total(lambda part: (part.gram,))[0], None, None)
    size = len(structure.groups[structure.order[-1]].effects)
    most = POOLED_CELLS / (size * (structure.uneliminated_size + 1)) ** 2
    merge = partial(_merged, most)
    (pooled,) = partitions.then(partial(_pooled, most)).merged(merge).gather(lambda merged: merged)
    if pooled is None:
        return PartitionedEquations(partitions.kept())
    return replace(pooled, clusters=empty_cluster(structure))


def _pooled(most: float, equations: Equations) -> Equations | None:
    assert equations.clusters is not None
    pooled = pooled_clusters(equations.clusters, most)
    return None if pooled is None else Equations(equations.gram, None, pooled)


def _merged(most: float, parts: list[Any]) -> Equations | None:
    if any(part is None for part in parts):
        return None
    pooled = joined_pools([part.pooled for part in parts])
    gram = np.sum([part.gram for part in parts], axis=0)
    return Equations(gram, None, pooled) if len(pooled.counts) <= most else None

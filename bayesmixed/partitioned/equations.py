"""The normal equations of rows that lie in pieces.

Eliminating the largest factor is a sum over its clusters, and each piece has whole ones. So every
piece eliminates its own, and the client factorises the sum of what is left. There, one cluster
without rows stands in that factor's place.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bayesmixed.algebra.choice import AnyEquations
from bayesmixed.algebra.equations import Clusters, Equations, joined_pools, pooled_clusters
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot, clusters_root
from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.partitioned.rows.partitions import Pieces

# Up to so many numbers, the pooled clusters come to the client, which then needs no further pass.
POOLED_CELLS = 2 * 10**6


@dataclass(frozen=True)
class PartitionedEquations:
    pieces: Pieces  # each one's Equations
    # The latest result of `eliminated`, since each one takes a pass over the pieces.
    last: dict[Any, tuple[Array, float]] = field(default_factory=dict)
    takes_passes: ClassVar[bool] = True

    def eliminated(self, root: PriorRoot, scale: float) -> tuple[Array, float]:
        """The joint columns' Gram matrix, and the clusters' log determinant."""
        if (key := _key(root, scale)) not in self.last:
            self.remember(root, scale, self.pieces.total(partial(eliminated, root, scale)))
        return self.last[key]

    def remember(self, root: PriorRoot, scale: float, found: Any) -> None:
        self.last.clear()
        self.last[_key(root, scale)] = found


def _key(root: PriorRoot, scale: float) -> tuple[bytes, float]:
    return root.roots[root.structure.order[-1:]].tobytes(), scale


def _piece_factor(root: PriorRoot, scale: float, equations: Equations) -> Factor:
    return Factor(equations, clusters_root(root.structure, root.roots), scale)


def eliminated(root: PriorRoot, scale: float, equations: Equations) -> tuple[Array, float]:
    factor = _piece_factor(root, scale, equations)
    return factor.gram, factor.log_determinant


def _empty_cluster(structure: Structure) -> Clusters | None:
    if not structure.groups:
        return None
    size = len(structure.groups[structure.order[-1]].effects)
    return Clusters(np.zeros((size, size, 1)), [np.zeros((1, structure.joint_size + 1))] * size)


def joint_equations(structure: Structure, gram: Array) -> Equations:
    return Equations(gram, empty := _empty_cluster(structure), empty)


class PartitionedFactor(Factor):
    def __init__(
        self,
        equations: PartitionedEquations,
        root: PriorRoot,
        scale: float = 1.0,
        prior: Array | None = None,
    ) -> None:
        gram, log_determinant = equations.eliminated(root, scale)
        super().__init__(joint_equations(root.structure, gram), root, prior=prior)
        self.scale = scale  # the pieces have applied it
        self.log_determinant += log_determinant
        self._factors = equations.pieces.then(partial(_piece_factor, root, scale))

    def cluster_slopes(self, moments: Array) -> Array:
        return np.sum(self._factors.gather(lambda own: own.cluster_slopes(moments)), axis=0)

    def cluster_freedom(self, covariance: Array) -> Array:
        return np.sum(self._factors.gather(lambda own: own.cluster_freedom(covariance)), axis=0)


def summed_equations(pieces: Pieces, structure: Structure, lasting: bool = True) -> AnyEquations:
    if not lasting:
        return PartitionedEquations(pieces)
    if not structure.groups:
        return Equations(pieces.total(lambda own: (own.gram,))[0], None, None)
    size = len(structure.groups[structure.order[-1]].effects)
    most = POOLED_CELLS / (size * (structure.joint_size + 1)) ** 2
    merge = partial(_merged, most)
    (found,) = pieces.then(partial(_pooled, most)).merged(merge).gather(lambda own: own)
    if found is None:
        return PartitionedEquations(pieces.kept())
    return replace(found, clusters=_empty_cluster(structure))


def _pooled(most: float, equations: Equations) -> Equations | None:
    assert equations.clusters is not None
    pooled = pooled_clusters(equations.clusters, most)
    return None if pooled is None else Equations(equations.gram, None, pooled)


def _merged(most: float, parts: list[Any]) -> Equations | None:
    if any(own is None for own in parts):
        return None
    pooled = joined_pools([own.pooled for own in parts])
    gram = np.sum([own.gram for own in parts], axis=0)
    return Equations(gram, None, pooled) if len(pooled.counts) <= most else None

"""The cross-products of the normal equations.

The uneliminated columns are the matrix, the smaller grouping factors, and last the response z. The
largest factor has, for each cluster i, its information Aᵢ = ZᵢᵀWZᵢ and its cross-products
Cᵢ = ZᵢᵀW[Xᵢ, zᵢ] with the uneliminated columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.algebra.products import bordered_gram, indicators, level_sums
from bayesmixed.algebra.stiff import Split
from bayesmixed.common import Array, DataError, distinct_rows
from bayesmixed.design.build import MAX_CROSS, MAX_DENSE
from bayesmixed.design.columns import Columns
from bayesmixed.design.structure import Structure
from bayesmixed.residuals.weights import Weights


@dataclass(frozen=True)
class Clusters:
    information: Array
    cross: list[Any]  # for each effect, clusters by uneliminated columns; dense or sparse

    @property
    def counts(self) -> Array:
        return np.ones(self.information.shape[2])

    def mapped(self, mapping: Array) -> "Clusters":
        by = sparse.csr_array(mapping) if sparse.issparse(self.cross[0]) else mapping
        return Clusters(self.information, [cross @ by for cross in self.cross])

    def dense_cross(self) -> Array:
        """Effects by clusters by uneliminated columns."""
        return np.array([part.toarray() if sparse.issparse(part) else part for part in self.cross])

    def mixed(self, matrices: Array) -> list[Any]:
        """MᵢCᵢ, in the layout of `cross`."""
        if sparse.issparse(self.cross[0]):
            return [
                sum(sparse.diags_array(m) @ c for m, c in zip(row, self.cross, strict=True))
                for row in matrices
            ]
        return list(np.einsum("abi,bip->aip", matrices, self.cross))

    def contract(self, matrices: Array) -> Array:
        """Σ CᵢᵀMᵢCᵢ."""
        total: Any = sum(c.T @ m for c, m in zip(self.cross, self.mixed(matrices), strict=True))
        return total.toarray() if sparse.issparse(total) else total

    def project(self, matrix: Array) -> Array:
        """CᵢGCᵢᵀ for each cluster."""
        products = (cross @ matrix for cross in self.cross)
        return np.array([[(cross * row).sum(axis=1) for cross in self.cross] for row in products])

    def times(self, vector: Array) -> Array:
        return np.array([cross @ vector for cross in self.cross])

    def transposed_times(self, values: Array) -> Array:
        return np.sum(
            [cross.T @ row for cross, row in zip(self.cross, values, strict=True)], axis=0
        )


@dataclass(frozen=True)
class PooledClusters:
    """Clusters with equal information, summed, so that their number no longer costs time."""

    information: Array
    counts: Array
    grams: Array  # (effect, effect, pool) by flattened Σ CᵢᵀCᵢ

    def mapped(self, mapping: Array) -> "PooledClusters":
        grams = mapping.T @ self.grams.reshape(-1, *[len(mapping)] * 2) @ mapping
        return PooledClusters(self.information, self.counts, grams.reshape(len(grams), -1))

    def contract(self, matrices: Array) -> Array:
        total = matrices.ravel() @ self.grams
        return total.reshape(round(len(total) ** 0.5), -1)

    def project(self, matrix: Array) -> Array:
        return (self.grams @ matrix.ravel()).reshape(self.information.shape)


@dataclass(frozen=True)
class Equations:
    gram: Array
    clusters: Clusters | None
    pooled: Clusters | PooledClusters | None
    takes_passes: ClassVar[bool] = False

    def mapped(self, mapping: Array) -> "Equations":
        """For the uneliminated columns times a matrix. They are not pooled afresh."""
        clusters = self.clusters and self.clusters.mapped(mapping)
        return Equations(mapping.T @ self.gram @ mapping, clusters, clusters)

    @cached_property
    def split(self) -> Split:
        assert self.pooled is not None
        return Split.of(self.gram, self.pooled.information, self.pooled.contract)


def build_equations(
    columns: Columns, weights: Weights, response: Array | None = None, pool: bool = False
) -> Equations:
    """Form the cross-products, for one weight a row or for blocks of them.

    Pooling pays where they will be factorised many times.
    """
    structure, width = columns.structure, columns.structure.width
    _check_size(structure)
    response = np.zeros(len(columns.matrix)) if response is None else response
    dense = np.r_[:width, structure.uneliminated_size]
    gram = np.zeros((structure.uneliminated_size + 1,) * 2)
    gram[np.ix_(dense, dense)] = bordered_gram(columns.matrix, weights, response)
    if not structure.groups:
        return Equations(gram, None, None)

    (*smaller, largest), (left, weights) = structure.order, columns.by_weights(weights)
    others = [part for group in smaller for part in _by_effect(columns, group, 1.0)]
    # Sparse arithmetic has overheads that only wide, thin matrices repay.
    is_wide = len(gram) > 100 + 2 * width
    uneliminated = (
        sparse.vstack([indicators(*part) for part in others]).T.tocsr() if is_wide else None
    )

    def cross_products(codes: Array, levels: int, values: Array) -> Any:
        sums = level_sums(columns.matrix, response, codes, levels, values)
        if is_wide:
            between = indicators(codes, levels, values).tocsr() @ uneliminated
            blocks = [sparse.csr_array(sums[:, :-1]), between, sparse.csr_array(sums[:, -1:])]
            return sparse.hstack(blocks, format="csr")
        cells = [
            np.bincount(codes * count + other, values * covariate, levels * count).reshape(
                levels, count
            )
            for other, count, covariate in others
        ]
        return np.hstack([sums[:, :-1], *cells, sums[:, -1:]]) if cells else sums

    if others:
        parts = [
            cross_products(*effect)
            for group in smaller
            for effect in _by_effect(left, group, weights)
        ]
        gram[width:-1] = np.vstack(
            [part.toarray() if sparse.issparse(part) else part for part in parts]
        )
        gram[:, width:-1] = gram[width:-1].T
    codes, count = columns.codes[largest], len(structure.groups[largest].levels)
    information = cluster_sums(
        codes, count, left.covariates[largest], weights, columns.covariates[largest]
    )
    cross = [cross_products(*part) for part in _by_effect(left, largest, weights)]
    clusters = Clusters(information, cross)
    return Equations(gram, clusters, _pool(clusters) if pool else clusters)


def fits_densely(structure: Structure) -> bool:
    uneliminated = structure.uneliminated_size
    return uneliminated <= MAX_DENSE and uneliminated * (structure.size - uneliminated) <= MAX_CROSS


def _check_size(structure: Structure) -> None:
    assert not structure.sparse_blocks, "their priors are not independent"
    if not fits_densely(structure):
        raise DataError(
            f"The model has {structure.size - structure.uneliminated_size} effects of its largest "
            f"grouping factor and {structure.uneliminated_size} other coefficients. "
            "Here, the limits are "
            f"{MAX_DENSE} for the latter and {MAX_CROSS:.0e} for their product. Use reml(), ml(), "
            "pql() or sample(sampler='auto'), which take more."
        )


def _by_effect(columns: Columns, group: int, weights: Any) -> list[tuple[Array, int, Array]]:
    """For each effect: the rows' levels, their number, and the weighted covariate."""
    levels = len(columns.structure.groups[group].levels)
    return [
        (columns.codes[group], levels, covariate * weights)
        for covariate in columns.covariates[group]
    ]


def _pool(clusters: Clusters) -> Clusters | PooledClusters:
    size, _, count = clusters.information.shape
    if sparse.issparse(clusters.cross[0]):
        return clusters
    most = min(count / (4 * size), 2e7 / (size * clusters.cross[0].shape[1]) ** 2)
    return pooled_clusters(clusters, most) or clusters


def _pools(information: Array) -> tuple[Array, Array]:
    """The distinct informations, and each one's place among them."""
    firsts, places = distinct_rows(information.reshape(-1, information.shape[2]).T)
    return np.ascontiguousarray(information[:, :, firsts]), places


def pooled_clusters(clusters: Clusters, most: float) -> PooledClusters | None:
    """None if that takes more pools than the most."""
    information, pools = _pools(clusters.information)
    if (count := information.shape[2]) > most:
        return None
    size, width = len(information), clusters.cross[0].shape[1]
    grams = np.empty((size, size, count, width, width))
    for pool in range(count):
        members = Clusters(
            information, [cross[pools == pool] for cross in clusters.cross]
        ).dense_cross()
        grams[:, :, pool] = members.transpose(0, 2, 1)[:, None] @ members
    return PooledClusters(
        information, np.bincount(pools).astype(float), grams.reshape(-1, width**2)
    )


def joined_pools(parts: list[PooledClusters]) -> PooledClusters:
    information, pools = _pools(np.concatenate([part.information for part in parts], axis=2))
    entries, cells = len(information) ** 2, parts[0].grams.shape[1]
    grams, first = np.zeros((entries, information.shape[2], cells)), 0
    for pool in parts:
        grams[:, pools[first : first + len(pool.counts)]] += pool.grams.reshape(entries, -1, cells)
        first += len(pool.counts)
    counts = np.bincount(pools, np.concatenate([part.counts for part in parts]))
    return PooledClusters(information, counts, grams.reshape(-1, cells))


def empty_cluster(structure: Structure) -> Clusters | None:
    if not structure.groups:
        return None
    size = len(structure.groups[structure.order[-1]].effects)
    return Clusters(
        np.zeros((size, size, 1)), [np.zeros((1, structure.uneliminated_size + 1))] * size
    )


def reduced_equations(structure: Structure, gram: Array) -> Equations:
    """Of a Gram matrix from which the largest factor is eliminated. A cluster without rows stands
    in its place."""
    return Equations(gram, empty := empty_cluster(structure), empty)

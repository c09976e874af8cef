"""The cross-products of the normal equations.

The joint columns are the matrix, the smaller grouping factors, and last the response z. The
largest factor has, for each cluster i, its information Aᵢ = ZᵢᵀWZᵢ and its cross-products
Cᵢ = ZᵢᵀW[Xᵢ, zᵢ] with the joint columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.system.batched import cluster_sums
from bayesmixed.system.jacobian import Columns
from bayesmixed.system.stiff import Split
from bayesmixed.system.weights import weighted

_CHUNK = 16_384


@dataclass(frozen=True)
class Clusters:
    information: Array
    cross: list[Any]  # for each effect, clusters by joint columns; dense or sparse

    @property
    def counts(self) -> Array:
        return np.ones(self.information.shape[2])

    def dense_cross(self) -> Array:
        """Effects by clusters by joint columns."""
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

    @cached_property
    def split(self) -> Split:
        assert self.pooled is not None
        return Split.of(self.gram, self.pooled.information, self.pooled.contract)


def build_equations(
    columns: Columns, weights: Array, response: Array | None = None, pool: bool = False
) -> Equations:
    """Form the cross-products, for one weight a row or for blocks of them.

    Pooling pays where they will be factorised many times.
    """
    structure, width = columns.structure, columns.structure.width
    response = np.zeros(len(columns.matrix)) if response is None else response
    left, left_response = columns, response
    if weights.ndim > 1 and len(weights) > 1:
        left, left_response = columns.weighted(weights), weighted(weights, response)
        weights = np.ones(len(response))
    weights = weights.ravel()
    dense = np.r_[:width, structure.joint_size]
    gram = np.zeros((structure.joint_size + 1,) * 2)
    for start in range(0, len(weights), _CHUNK):
        rows = slice(start, start + _CHUNK)
        block = other = np.column_stack([columns.matrix[rows], response[rows]])
        if left is not columns:
            other = np.column_stack([left.matrix[rows], left_response[rows]])
        gram[np.ix_(dense, dense)] += block.T @ (other * weights[rows, None])
    if not structure.groups:
        return Equations(gram, None, None)

    *smaller, largest = structure.order
    others = [part for group in smaller for part in _indicators(columns, group, 1.0)]
    joint = sparse.vstack(others).T.tocsr() if others else None

    def cross_products(indicators: Any) -> Any:
        parts = [indicators @ columns.matrix, (indicators @ response)[:, None]]
        if joint is None:
            return np.hstack(parts)
        blocks = [sparse.csr_array(parts[0]), indicators @ joint, sparse.csr_array(parts[1])]
        result = sparse.hstack(blocks, format="csr")
        # Sparse arithmetic has overheads that only wide, thin matrices repay.
        return result if result.shape[1] > 100 + 2 * width else result.toarray()

    if joint is not None:
        others = [part for group in smaller for part in _indicators(left, group, weights)]
        part = cross_products(sparse.vstack(others, format="csr"))
        gram[width:-1] = part.toarray() if sparse.issparse(part) else part
        gram[:, width:-1] = gram[width:-1].T
    codes, count = columns.codes[largest], len(structure.groups[largest].levels)
    information = cluster_sums(
        codes, count, left.covariates[largest], weights, columns.covariates[largest]
    )
    cross = [cross_products(part) for part in _indicators(left, largest, weights)]
    clusters = Clusters(information, cross)
    return Equations(gram, clusters, _pool(clusters) if pool else clusters)


def _indicators(columns: Columns, group: int, weights: Any) -> list[Any]:
    """For each effect, the sparse levels-by-rows matrix ZᵀW."""
    codes = columns.codes[group]
    shape = len(columns.structure.groups[group].levels), len(codes)
    starts = np.arange(len(codes) + 1)
    return [
        sparse.csc_array((z * weights, codes, starts), shape) for z in columns.covariates[group]
    ]


def _pool(clusters: Clusters) -> Clusters | PooledClusters:
    size, _, count = clusters.information.shape
    width = clusters.cross[0].shape[1]
    if sparse.issparse(clusters.cross[0]):
        return clusters
    distinct, pools, counts = np.unique(
        clusters.information.reshape(-1, count).T, axis=0, return_inverse=True, return_counts=True
    )
    if 4 * size * len(distinct) > count or len(distinct) * (size * width) ** 2 > 2e7:
        return clusters
    pools = pools.ravel()  # NumPy 2.0.0 gives a column
    grams = np.empty((size, size, len(distinct), width, width))
    for pool in range(len(distinct)):
        members = np.array([cross[pools == pool] for cross in clusters.cross])
        grams[:, :, pool] = members.transpose(0, 2, 1)[:, None] @ members
    information = np.ascontiguousarray(distinct.T).reshape(size, size, -1)
    return PooledClusters(information, counts.astype(float), grams.reshape(-1, width**2))

"""Linear algebra on one small matrix for each cluster.

The cluster is the last axis, so that the innermost loops are long and vectorise.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.elementary import log


@kernel
def product(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1], left.shape[2]))
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            for k in range(left.shape[1]):
                for cluster in range(left.shape[2]):
                    result[i, j, cluster] += left[i, k, cluster] * right[k, j, cluster]
    return result


@kernel
def transposed(matrices: Array) -> Array:
    result = np.empty((matrices.shape[1], matrices.shape[0], matrices.shape[2]))
    for i in range(matrices.shape[0]):
        for j in range(matrices.shape[1]):
            for cluster in range(matrices.shape[2]):
                result[j, i, cluster] = matrices[i, j, cluster]
    return result


@kernel
def add(total: Array, factor: float, matrices: Array) -> None:
    """Add a multiple of the matrices to `total`, in place."""
    target, source = total.reshape(-1), matrices.reshape(-1)
    for position in range(len(target)):
        target[position] += factor * source[position]


@kernel
def repeated(matrix: Array, size: int, clusters: int) -> Array:
    """The matrix's leading square, once for each cluster."""
    result = np.empty((size, size, clusters))
    for i in range(size):
        for j in range(size):
            for cluster in range(clusters):
                result[i, j, cluster] = matrix[i, j]
    return result


@kernel
def whitener(information: Array, root: Array) -> tuple[Array, Array]:
    """R⁻¹ and log det(RRᵀ), for the Cholesky factor R of I + LᵀAL.

    With effects b = La and a standard normal a priori, that is the precision of a. It stays
    positive definite when L is singular.
    """
    factor = product(transposed(root), product(information, root))
    size, _, clusters = factor.shape
    inverse = np.zeros(factor.shape)
    log_determinant = np.zeros(clusters)
    for i in range(size):
        for j in range(i + 1):
            for k in range(j):
                for cluster in range(clusters):
                    factor[i, j, cluster] -= factor[i, k, cluster] * factor[j, k, cluster]
            if j < i:
                for cluster in range(clusters):
                    factor[i, j, cluster] *= inverse[j, j, cluster]
        for cluster in range(clusters):
            inverse[i, i, cluster] = 1 / np.sqrt(1 + factor[i, i, cluster])
        for cluster in range(clusters):
            log_determinant[cluster] += log(1 + factor[i, i, cluster])
        for j in range(i):
            for k in range(j, i):
                for cluster in range(clusters):
                    step = factor[i, k, cluster] * inverse[k, j, cluster]
                    inverse[i, j, cluster] -= step * inverse[i, i, cluster]
    return inverse, log_determinant


@kernel
def cluster_sums(codes: Array, clusters: int, left: Array, weights: Array, right: Array) -> Array:
    """Each cluster's weighted cross-product of two sets of covariates, given by rows."""
    sums = np.zeros((len(left), len(right), clusters))
    for i in range(len(left)):
        for j in range(len(right)):
            for row in range(len(codes)):
                sums[i, j, codes[row]] += left[i, row] * weights[row] * right[j, row]
    return sums

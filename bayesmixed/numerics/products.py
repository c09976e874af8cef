"""Matrix-vector products for kernels, which compile faster and start sooner than BLAS's."""

from bayesmixed.common import Array
from bayesmixed.compiled import kernel


@kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for position in range(len(right)):
        total += left[position] * right[position]
    return total


@kernel
def add_product(total: Array, matrix: Array, first: int, vector: Array) -> None:
    """Add to `total` the matrix's rows from `first` on, times the vector."""
    for row in range(len(total)):
        part, value = matrix[first + row], 0.0
        for column in range(len(vector)):
            value += part[column] * vector[column]
        total[row] += value


@kernel
def add_transposed_product(total: Array, matrix: Array, first: int, vector: Array) -> None:
    """Add to `total` the vector times the matrix's rows from `first` on."""
    rest = len(vector) % 4
    for row in range(rest):
        part, value = matrix[first + row], vector[row]
        for column in range(len(total)):
            total[column] += part[column] * value
    # Four rows at a time share the loads and stores of `total`.
    for row in range(rest, len(vector), 4):
        parts, values = matrix[first + row : first + row + 4], vector[row : row + 4]
        a, b, c, d = values[0], values[1], values[2], values[3]
        for k in range(len(total)):
            total[k] += a * parts[0, k] + b * parts[1, k] + c * parts[2, k] + d * parts[3, k]


@kernel
def vectors(flat: Array, start: int, size: int, levels: int) -> Array:
    """A view of one factor's part of a long vector, as one small vector for each level."""
    return flat[start : start + size * levels].reshape(size, 1, levels)


@kernel
def add_over_clusters(total: Array, matrices: Array) -> None:
    for i in range(matrices.shape[0]):
        for j in range(matrices.shape[1]):
            for cluster in range(matrices.shape[2]):
                total[i, j] += matrices[i, j, cluster]


@kernel
def add_effects(
    total: Array, factor: Array, codes: Array, covariates: Array, effects: Array
) -> None:
    """Add each row's covariates times its cluster's effects, times the row's factor."""
    for effect in range(len(covariates)):
        covariate, values = covariates[effect], effects[effect, 0]
        for row in range(len(codes)):
            total[row] += factor[row] * covariate[row] * values[codes[row]]

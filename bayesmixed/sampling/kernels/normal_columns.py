"""Columns with independent normal priors, integrated out of a Gaussian likelihood in a kernel.

With the Gram matrix M and the prior sds Λ, their standardised coefficients have the
precision H = I + ΛMΛ, in which an unpenalised column lacks the 1.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed._numba.views import View
from bayesmixed.common import Array
from bayesmixed.compiled import bound, kernel
from bayesmixed.design.structure import Structure
from bayesmixed.latent.diagonal import DiagonalPrior, column_sds
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.kernels.dense_products import add_product, add_transposed_product, dot
from bayesmixed.sampling.kernels.hyper import Unpacked


class ColumnPriors(NamedTuple):
    """Where the uneliminated columns get their prior sds, if those priors are independent."""

    of_matrix: DiagonalPrior
    are_sds: Array  # marks the hyperparameters that are no shapes
    owners: Array  # for each column of a smaller grouping factor, that factor and its effect
    penalised: Array


def has_independent_priors(structure: Structure) -> bool:
    return not any(structure.groups[group].pairs for group in structure.order[:-1])


def column_priors(structure: Structure) -> ColumnPriors:
    owners = [
        (group, effect)
        for group in structure.order[:-1]
        for effect, _ in np.ndindex(structure.groups[group].shape)
    ]
    penalised = np.append(~structure.unpenalised, np.ones(len(owners)))
    table = np.array(owners, np.int64).reshape(-1, 2)
    return ColumnPriors(structure.diagonal_prior, structure.are_sds, table, penalised)


@kernel
def uneliminated_sds(priors: ColumnPriors, theta: Unpacked) -> tuple[Array, Array]:
    """The sds, and the slopes in τ of those of the matrix."""
    of_matrix, slopes = column_sds(priors.of_matrix, theta.penalty)
    sds = np.empty(len(priors.penalised))
    for column in range(len(of_matrix)):
        sds[column] = of_matrix[column]
    for column in range(len(priors.owners)):
        group, effect = priors.owners[column, 0], priors.owners[column, 1]
        sds[len(of_matrix) + column] = theta.roots[group, effect, effect]
    return sds, slopes


@kernel
def gradient_from_sds(
    priors: ColumnPriors, theta: Unpacked, slopes: Array, by_sds: Array
) -> tuple[Array, Array]:
    """From a gradient in the sds, those in τ and in the roots."""
    by_smooth, by_roots = np.zeros(len(slopes)), np.zeros(theta.roots.shape)
    add_product(by_smooth, slopes, 0, by_sds[: slopes.shape[1]])
    for column in range(len(priors.owners)):
        group, effect = priors.owners[column, 0], priors.owners[column, 1]
        by_roots[group, effect, effect] += by_sds[slopes.shape[1] + column]
    return by_smooth, by_roots


class Marginal(NamedTuple):
    """The posterior at θ, with the uneliminated coefficients integrated out."""

    log_density: float  # up to a constant
    gradient: Array
    mean: Array  # of the uneliminated coefficients, given θ
    root: Array  # standard normal noise times this is their deviation from that mean


class ColumnFit(NamedTuple):
    log_determinant: float  # of H
    squares: float  # the residual sum of squares, with `penalty`
    penalty: float
    residual: Array  # the coefficients' negative means, and then 1
    root: Array  # standard normal noise times this is their deviation from the means
    covariance: Array
    by_sds: Array  # the slope of −½(log determinant + squares)


@kernel
def _inverse_factor(matrix: Array) -> tuple[Array, float]:
    """The inverse of the Cholesky factor, and the log determinant; NaN unless positive definite."""
    size = len(matrix)
    inverse, log_determinant = np.zeros((size, size)), 0.0
    for i in range(size):
        row, inverse_row = matrix[i], inverse[i]
        for j in range(i):
            row[j] = (row[j] - dot(row, matrix[j, :j])) * inverse[j, j]
        pivot = row[i] - dot(row, row[:i])
        log_determinant += np.log(pivot)
        inverse_row[i] = 1 / np.sqrt(pivot)
        for j in range(i):
            factor, other = -row[j] * inverse_row[i], inverse[j]
            for k in range(j + 1):
                inverse_row[k] += factor * other[k]
    return inverse, log_determinant


@kernel
def fit_columns(gram: Array, sds: Array, penalised: Array) -> ColumnFit:
    """The Gram matrix has the response as its last column."""
    size = len(sds)
    precision, target = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            precision[i, j] = sds[i] * gram[i, j] * sds[j]
        precision[i, i] += penalised[i]
        target[i] = sds[i] * gram[i, size]
    root, log_determinant = _inverse_factor(precision)
    whitened, standardised = np.zeros(size), np.zeros(size)
    add_product(whitened, root, 0, target)
    add_transposed_product(standardised, root, 0, whitened)

    residual, penalty = np.ones(size + 1), 0.0
    for i in range(size):
        residual[i] = -sds[i] * standardised[i]
        penalty += penalised[i] * standardised[i] ** 2
    covariance, by_sds = root.T @ root, np.empty(size)
    for i in range(size):
        trace = 0.0
        for j in range(size):
            trace += gram[i, j] * sds[j] * covariance[i, j]
            covariance[i, j] *= sds[i] * sds[j]
            root[i, j] *= sds[j]
        by_sds[i] = standardised[i] * dot(gram[i], residual) - trace
    squares = gram[size, size] - dot(whitened, whitened)
    return ColumnFit(log_determinant, squares, penalty, residual, root, covariance, by_sds)


_BATCH = 200
# Any kernel's record is a view, which is passed as its address.
_call = Slot(Marginal(0.0, np.empty(0), np.empty(0), np.empty((0, 0))), np.empty(0), 0).call


@kernel
def _fill(
    address: int, record: int, positions: Array, noise: Array, values: Array, uneliminated: Array
) -> None:
    for row in range(len(positions)):
        marginal = _call(address, (positions[row], record))
        values[row] = marginal.log_density
        for column in range(uneliminated.shape[1]):
            uneliminated[row, column] = marginal.mean[column]
        add_transposed_product(uneliminated[row], marginal.root, 0, noise[row])


class MarginalKernel:
    def __init__(self, function: Any, record: Any) -> None:
        self.function, self.record, self._view = function, record, View(record)
        self._bound = bound(function, record)
        self._address = Slot.like(function, np.empty(0), self._view).address_of(function)

    def __call__(self, position: Array) -> Marginal:
        return self._bound(position)

    def draws(
        self, positions: Array, noise: Array, description: str, progress: bool
    ) -> tuple[Array, Array]:
        """For each θ, its log density and the uneliminated coefficients that its row of noise
        gives."""
        values, uneliminated = np.empty(len(positions)), np.empty(noise.shape)
        arrays = np.ascontiguousarray(positions), np.ascontiguousarray(noise), values, uneliminated

        def fill(start: int) -> None:
            _fill(
                self._address,
                self._view.address,
                *(array[start : start + _BATCH] for array in arrays),
            )

        on_all_cores(fill, range(0, len(positions), _BATCH), description, progress)
        return values, uneliminated

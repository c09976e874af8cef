"""Columns with independent normal priors, integrated out of a Gaussian likelihood in a kernel.

With the Gram matrix M and the prior sds Λ, their standardised coefficients have the
precision H = I + ΛMΛ, in which an unpenalised column lacks the 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed._numba.views import View
from bayesmixed.common import Array
from bayesmixed.compiled import bound, kernel
from bayesmixed.design.structure import Structure
from bayesmixed.latent.diagonal import DiagonalPrior, column_sds
from bayesmixed.numerics.products import add_product, dot
from bayesmixed.progress import on_all_cores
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


class ColumnFactor(NamedTuple):
    log_determinant: float  # of H; NaN unless that is positive definite
    squares: float  # the residual sum of squares, with the penalty
    upper: Array  # U with UᵀU = H, and as a last column U⁻ᵀ times the standardised target
    sds: Array


class Marginal(NamedTuple):
    """The posterior at θ, with the uneliminated coefficients integrated out."""

    log_density: float  # up to a constant
    gradient: Array  # empty unless the kernel's record `wants_gradient`
    origin: Array  # the factor's coefficients are measured from here
    factor: ColumnFactor


class ColumnFit(NamedTuple):
    log_determinant: float  # of H
    squares: float  # the residual sum of squares, with `penalty`
    penalty: float
    residual: Array  # the coefficients' negative means, and then 1
    root: Array  # standard normal noise times this is their deviation from the means
    covariance: Array
    by_sds: Array  # the slope of −½(log determinant + squares)


@kernel
def factor_columns(gram: Array, sds: Array, penalised: Array) -> ColumnFactor:
    """The Gram matrix has the response as its last column."""
    size = len(sds)
    upper, log_determinant, squares = np.zeros((size, size + 1)), 0.0, gram[size, size]
    for i in range(size):
        row, given, scales = upper[i, i:], gram[i, i:], sds[i:]
        for j in range(len(scales)):
            row[j] = sds[i] * given[j] * scales[j]
        row[0] += penalised[i]
        row[-1] = sds[i] * given[-1]
        for k in range(i % 4):
            above = upper[k, i:]
            first = above[0]
            for j in range(len(row)):
                row[j] -= first * above[j]
        # Four rows at a time share the loads and stores.
        for k in range(i % 4, i, 4):
            p, q, r, s = upper[k, i:], upper[k + 1, i:], upper[k + 2, i:], upper[k + 3, i:]
            a, b, c, d = p[0], q[0], r[0], s[0]
            for j in range(len(row)):
                row[j] -= a * p[j] + b * q[j] + c * r[j] + d * s[j]
        log_determinant += np.log(row[0])
        scale = 1 / np.sqrt(row[0])
        for j in range(len(row)):
            row[j] *= scale
        squares -= row[-1] ** 2
    return ColumnFactor(log_determinant, squares, upper, sds)


@kernel
def _standardised(upper: Array, noise: Array) -> Array:
    """The standardised coefficients that this standard normal noise gives."""
    size = len(upper)
    solution = np.empty(size)
    for i in range(size - 1, -1, -1):
        known = dot(upper[i, i + 1 :], solution[i + 1 :])
        solution[i] = (upper[i, size] + noise[i] - known) / upper[i, i]
    return solution


@kernel
def fit_columns(gram: Array, sds: Array, penalised: Array) -> ColumnFit:
    return fit_factored(gram, factor_columns(gram, sds, penalised), penalised)


@kernel
def fit_factored(gram: Array, factor: ColumnFactor, penalised: Array) -> ColumnFit:
    log_determinant, squares, upper, sds = factor
    size = len(sds)
    root, standardised = np.zeros((size, size)), _standardised(upper, np.zeros(size))
    for i in range(size):  # U⁻ᵀ
        row = root[i]
        row[i] = 1 / upper[i, i]
        for j in range(i):
            multiple, other = -upper[j, i] * row[i], root[j]
            for k in range(j + 1):
                row[k] += multiple * other[k]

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
    return ColumnFit(log_determinant, squares, penalty, residual, root, covariance, by_sds)


_BATCH = 500
# Any kernel's record is a view, which is passed as its address.
_FACTOR = ColumnFactor(0.0, 0.0, np.empty((0, 0)), np.empty(0))
_call = Slot(Marginal(0.0, np.empty(0), np.empty(0), _FACTOR), np.empty(0), 0).call


@kernel
def _fill(
    address: int, record: int, positions: Array, noise: Array, values: Array, uneliminated: Array
) -> None:
    for row in range(len(positions)):
        marginal = _call(address, (positions[row], record))
        values[row] = marginal.log_density
        if noise.shape[1]:
            standardised = _standardised(marginal.factor.upper, noise[row])
            for column in range(len(standardised)):
                step = marginal.factor.sds[column] * standardised[column]
                uneliminated[row, column] = marginal.origin[column] + step


class MarginalKernel:
    def __init__(self, function: Any, record: Any) -> None:
        self.function, self.record = function, record
        self._view = View(record._replace(wants_gradient=False))
        self._address = Slot.like(function, np.empty(0), self._view).address_of(function)

    @cached_property
    def _bound(self) -> Callable[[Array], Marginal]:
        return bound(self.function, self.record)

    def __call__(self, position: Array) -> Marginal:
        return self._bound(position)

    def draws(
        self, positions: Array, noise: Array, description: str = "", progress: bool = False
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

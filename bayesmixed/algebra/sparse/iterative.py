"""S⁻¹ and log det S by products with S alone, for crossed factors whose factor would be dense.

With D the diagonal of S and M = D^(−1/2)·S·D^(−1/2), log det S = log det D + tr log M. That trace
is estimated from fixed vectors z of random signs, as the mean of zᵀ(log M − M + I)z, since tr(M −
I) is zero. Lanczos's method gives M ≈ QTQᵀ from z, and with it zᵀ·log(M)·z.

The gradient of log det S is S⁻¹. Its estimate here is the gradient of the estimate above, so the
optimiser sees one smooth function. Solves are conjugate gradients, and exact up to their tolerance.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.cholesky import Triangle
from bayesmixed.threads import in_threads

PROBES, FINAL_PROBES = 16, 96  # the latter for a fit's standard errors
_LANES = 8  # vectors that go through S together
_SOLVED, _EXPANDED = 1e-9, 1e-5  # relative residuals
_MAX_STEPS = 1000
_MAX_BASIS = 2 * 10**8  # numbers


class _Lanczos(NamedTuple):
    """For each of several vectors: Q, and the eigenvalues and eigenvectors of T."""

    basis: Array  # steps by coefficients by vectors
    values: Array
    vectors: Array

    def combined(self, weights: Array) -> Array:
        """Coefficients by k by vectors: Q times T's eigenvectors times k columns of weights."""
        return _combine(
            self.basis, np.ascontiguousarray((self.vectors @ weights).transpose(1, 2, 0))
        )


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def _lanczos(matrix: Triangle, starts: Array) -> _Lanczos:
    """From vectors of length 1, until conjugate gradients would have solved for them."""
    basis, lanes = [starts], starts.shape[1]
    diagonals, offsets = [], [np.zeros(lanes)]
    residuals, pivots = np.ones(lanes), np.ones(lanes)
    while residuals.max() > _EXPANDED:
        if len(basis) > min(_MAX_STEPS, _MAX_BASIS // starts.size):
            raise np.linalg.LinAlgError("The normal equations are too nearly singular to iterate.")
        following = matrix.times(basis[-1])
        diagonals.append(_dots(following, basis[-1]))
        _subtract(following, diagonals[-1], basis[-1], offsets[-1], basis[max(len(basis) - 2, 0)])
        pivots = diagonals[-1] - offsets[-1] ** 2 / pivots
        if not np.all(pivots > 0):
            raise np.linalg.LinAlgError("The normal equations are not positive definite.")
        offsets.append(np.sqrt(_dots(following, following)))
        residuals = residuals * offsets[-1] / pivots
        # A vector that has used up its directions goes on with any one, which no longer counts.
        following[0, offsets[-1] < 1e-100] = 1
        following /= np.where(offsets[-1] < 1e-100, 1, offsets[-1])
        basis.append(following)
    steps = np.arange(len(diagonals))
    tridiagonal = np.zeros((lanes, len(steps), len(steps)))
    tridiagonal[:, steps, steps] = np.transpose(diagonals)
    tridiagonal[:, steps[1:], steps[:-1]] = np.transpose(offsets)[:, 1:-1]
    return _Lanczos(np.array(basis[:-1]), *np.linalg.eigh(tridiagonal))


@kernel
def _subtract(values: Array, factors: Array, first: Array, others: Array, second: Array) -> None:
    for row in range(len(values)):
        for lane in range(len(factors)):
            values[row, lane] -= factors[lane] * first[row, lane] + others[lane] * second[row, lane]


@kernel
def _combine(basis: Array, weights: Array) -> Array:
    combined = np.zeros((basis.shape[1], weights.shape[1], basis.shape[2]))
    for row in range(len(combined)):
        for step in range(len(basis)):
            for column in range(weights.shape[1]):
                for lane in range(basis.shape[2]):
                    combined[row, column, lane] += (
                        basis[step, row, lane] * weights[step, column, lane]
                    )
    return combined


@kernel
def _entry_products(upper: Triangle, vectors: Array) -> Array:
    """VVᵀ on the entries."""
    products = np.empty(len(upper.rows))
    for column in range(len(vectors)):
        for entry in range(upper.starts[column], upper.starts[column + 1]):
            row, total = upper.rows[entry], 0.0
            for lane in range(vectors.shape[1]):
                total += vectors[row, lane] * vectors[column, lane]
            products[entry] = total
    return products


def _logarithm_slopes(values: Array) -> Array:
    """The divided differences of the logarithm, between all pairs of each row of values."""
    ratios = values[:, :, None] / values[:, None] - 1
    ratios[np.abs(ratios) < 1e-12] = 1e-12
    return np.log1p(ratios) / ratios / values[:, None]


def _batches(values: Array) -> list[Array]:
    return [values[:, first : first + _LANES].copy() for first in range(0, values.shape[1], _LANES)]


class Iterative:
    is_exact = False

    def __init__(self, upper: Triangle, probes: int = PROBES) -> None:
        self._upper, self._probes, self._diagonal = upper, probes, upper.values[upper.diagonal]
        if not np.all(self._diagonal > 0):
            raise np.linalg.LinAlgError("The normal equations are not positive definite.")
        self._scales = self._diagonal**-0.5
        self._entry_scales = self._scales[upper.rows] * self._scales[upper.columns]
        self._scaled = upper._replace(values=upper.values * self._entry_scales)

    def refined(self) -> "Iterative":
        return Iterative(self._upper, FINAL_PROBES)

    def solve(self, values: Array) -> Array:
        scaled = values.reshape(len(values), -1) * self._scales[:, None]
        solutions = np.hstack(list(in_threads(self._conjugate_gradients, _batches(scaled))))
        return (solutions * self._scales[:, None]).reshape(values.shape)

    def _conjugate_gradients(self, residuals: Array) -> Array:
        solutions, directions = np.zeros(residuals.shape), residuals.copy()
        squares = _dots(residuals, residuals)
        limits = _SOLVED**2 * squares
        for _ in range(_MAX_STEPS):
            if not (active := squares > limits).any():
                return solutions
            moved = self._scaled.times(directions)
            if not np.all((curvatures := _dots(directions, moved))[active] > 0):
                raise np.linalg.LinAlgError("The normal equations are not positive definite.")
            steps = np.where(active, squares, 0) / np.where(active, curvatures, 1)
            solutions += steps * directions
            residuals -= steps * moved
            before, squares = squares, _dots(residuals, residuals)
            directions *= np.where(active, squares, 0) / np.where(active, before, 1)
            directions += residuals
        raise np.linalg.LinAlgError("The normal equations are too nearly singular to iterate.")

    def coloured(self, noise: Array) -> Array:
        """From columns of standard normal noise, draws with the covariance S⁻¹."""

        def of_batch(batch: Array) -> Array:
            lengths = np.linalg.norm(batch, axis=0)
            lanczos = _lanczos(self._scaled, batch / lengths)
            weights = lanczos.vectors[:, 0] / np.sqrt(lanczos.values)
            return lanczos.combined(weights[:, :, None])[:, 0] * lengths

        return np.hstack(list(in_threads(of_batch, _batches(noise)))) * self._scales[:, None]

    def _probe(self, batch: int) -> tuple[Array, Array]:
        """Each probe's estimate of tr log M, and the sum of their gradients on the entries."""
        size = self._upper.size
        signs = np.random.default_rng(batch).choice([-1.0, 1.0], (size, _LANES))
        lanczos = _lanczos(self._scaled, signs / size**0.5)
        firsts = lanczos.vectors[:, 0]
        traces = size * np.sum(firsts**2 * (np.log(lanczos.values) - lanczos.values + 1), axis=1)
        # The gradient of zᵀ·log(M)·z is positive semi-definite, and nearly of low rank.
        values, vectors = np.linalg.eigh(
            firsts[:, :, None] * _logarithm_slopes(lanczos.values) * firsts[:, None]
        )
        kept = (values > 1e-9 * values[:, -1:]).any(axis=0)
        roots = lanczos.combined(
            vectors[:, :, kept] * np.sqrt(size * values[:, None, kept].clip(0))
        )
        slopes = _entry_products(self._scaled, roots.reshape(size, -1))
        return traces, slopes - _entry_products(self._scaled, signs)

    @cached_property
    def _estimates(self) -> tuple[Array, Array]:
        probed: Iterator[tuple[Array, Array]] = in_threads(
            self._probe, range(self._probes // _LANES)
        )
        traces, slopes = next(probed)
        for more_traces, more_slopes in probed:
            traces, slopes = np.append(traces, more_traces), slopes + more_slopes
        return traces, slopes / self._probes

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._diagonal).sum() + self._estimates[0].mean())

    @property
    def error(self) -> float:
        """The standard error of the log determinant."""
        return float(self._estimates[0].std(ddof=1) / self._probes**0.5)

    @cached_property
    def inverse(self) -> Array:
        """S⁻¹ on the entries of S. The diagonal follows from that of S·S⁻¹ being 1."""
        slopes, diagonal = self._estimates[1].copy(), self._upper.diagonal
        slopes[diagonal] = 0
        products = self._scaled._replace(values=slopes * self._scaled.values)
        slopes[diagonal] = 1 - products.times(np.ones(self._upper.size))
        return slopes * self._entry_scales

"""The penalised normal equations, factorised at given variances."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmixed.algebra.batched import add, product, repeated, transposed, whitener
from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.stiff import STIFF
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.cholesky import LOST


class NormalPrior(NamedTuple):
    """A prior on the matrix's coefficients β, under which Kβ − m is standard normal."""

    matrix: Array
    target: Array

    def gram(self, size: int, origin: Array | None = None) -> Array:
        """The prior as extra rows of the uneliminated columns.

        Their response is that for the coefficients less `origin` or, without one, zero.
        """
        rows = np.zeros((len(self.target), size + 1))
        rows[:, : self.matrix.shape[1]] = self.matrix
        if origin is not None:
            rows[:, -1] = self.target - self.matrix @ origin
        return rows.T @ rows

    def curvature_times(self, coefficients: Array) -> Array:
        """KᵀK times the matrix's coefficients, as a vector of all of them."""
        width = self.matrix.shape[1]
        return np.pad(
            (self.matrix @ coefficients[:width]) @ self.matrix, (0, len(coefficients) - width)
        )


@kernel
def eliminate(information: Array, root: Array) -> tuple[Array, Array, Array, Array]:
    """For M = I + LᵀAL = RRᵀ: R⁻¹, LM⁻¹, the effects' covariance c = LM⁻¹Lᵀ, and log det M."""
    roots = repeated(root, len(information), information.shape[2])
    inverse, log_determinant = whitener(information, roots)
    gain = product(roots, product(transposed(inverse), inverse))
    return inverse, gain, product(gain, transposed(roots)), log_determinant


@kernel
def root_gradient(
    information: Array, gain: Array, covariance: Array, projected: Array, counts: Array
) -> Array:
    """The gradient in L, cluster by cluster: (nA − (I − Ac)P)·LM⁻¹, for P = CGCᵀ and n alike."""
    multiplied = product(projected, gain)
    result = product(information, product(covariance, multiplied))
    add(result, -1.0, multiplied)
    weighted_gain = product(information, gain).reshape(-1)
    for position in range(len(weighted_gain)):
        weighted_gain[position] *= counts[position % len(counts)]
    add(result, 1.0, weighted_gain)
    return result


class Factor:
    """The precision I + ΛᵀJᵀWJΛ of the standardised coefficients w, in two steps.

    Eliminating the largest factor leaves the Gram matrix M = XᵀWX − Σ CᵢᵀcᵢCᵢ of the joint
    columns, with cᵢ = (Aᵢ + Q⁻¹)⁻¹. Their precision H = I + ΛᵀMΛ gets a dense Cholesky factor.
    `scale` multiplies the weights, and `prior` is the Gram matrix of a `NormalPrior`.
    """

    def __init__(
        self, equations: Equations, root: PriorRoot, scale: float = 1.0, prior: Array | None = None
    ) -> None:
        self.equations, self.root, self.scale, self.prior = equations, root, scale, prior
        self.structure, self.uneliminated_root = root.structure, root
        self.gram = equations.gram * scale
        self.log_determinant = 0.0
        self._left: Array | None = None  # I − Ac, where it is too small to get by subtraction
        if (pooled := equations.pooled) is not None:
            self._largest = self.structure.order[-1]
            self._information = pooled.information * scale
            largest_root = root.roots[self._largest]
            inverse, self._gain, self._covariance, logs = eliminate(self._information, largest_root)
            if logs.max() > np.log(STIFF) and _is_stiff(inverse, self._information):
                between, self._left = equations.split.between(largest_root, scale)
                self.gram = equations.split.within * scale + pooled.contract(between)
            else:
                self.gram -= pooled.contract(self._covariance * scale**2)
            self.log_determinant += logs @ pooled.counts
        if prior is not None:
            self.gram += prior

        self._half = root.times(self.gram[:-1], transpose=True)  # ΛᵀM, response included
        precision = root.times(self._half[:, :-1].T, transpose=True)
        precision.flat[:: len(precision) + 1] += root.precisions(len(precision))
        diagonal = precision.diagonal().copy()
        self._cholesky, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        pivots = self._cholesky.diagonal() ** 2
        kept = np.nan if failed else (pivots / diagonal).min(initial=1.0)
        if not (kept > LOST and np.isfinite(self.log_determinant)):
            raise np.linalg.LinAlgError("The normal equations are not positive definite.")
        self.log_determinant += np.log(pivots).sum()

    def places(self, columns: Array) -> Array:
        """Where some of the matrix's columns lie among the uneliminated ones."""
        return columns

    @property
    def is_stiff(self) -> bool:
        return self._left is not None

    @property
    def loses_digits(self) -> bool:
        """Whether the fit is so close that `squares`, a difference, is partly rounding."""
        return self.equations.gram[-1, -1] * self.scale > STIFF / 10 * self.squares

    def _solve(self, values: Array) -> Array:
        return lapack.dpotrs(self._cholesky, values, lower=True)[0] if len(values) else values

    @cached_property
    def inverse(self) -> Array:
        """H⁻¹."""
        if not self._cholesky.size:
            return self._cholesky
        lower = lapack.dpotri(self._cholesky, lower=True)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(inverse) + 1] /= 2
        return inverse

    @property
    def standard_root(self) -> Array:
        """A square root of H⁻¹."""
        if not self._cholesky.size:
            return self._cholesky
        return lapack.dtrtri(self._cholesky, lower=True)[0].T

    @cached_property
    def covariance(self) -> Array:
        """ΛH⁻¹Λᵀ, the covariance of the uneliminated coefficients."""
        return self.root.times(self.root.times(self.inverse).T)

    @cached_property
    def standardised(self) -> Array:
        return self._solve(self._half[:, -1])

    @cached_property
    def uneliminated(self) -> Array:
        """The uneliminated coefficients that best fit the response."""
        return self.root.times(self.standardised)

    @property
    def squares(self) -> float:
        """The weighted residual sum of squares at that fit, penalties included."""
        return self.gram[-1, -1] - self.standardised @ self._half[:, -1]

    @property
    def penalty(self) -> float:
        """The priors' part of `squares`."""
        residual = np.append(-self.uneliminated, 1.0)
        total = self.root.precisions(len(self.uneliminated)) @ self.standardised**2
        if self.prior is not None:
            total += residual @ self.prior @ residual
        if (clusters := self.equations.clusters) is not None:
            scores = clusters.times(residual) * self.scale
            total += np.sum(_apply(transposed(self.cluster_parts[1]), scores) ** 2)
        return total

    @cached_property
    def cluster_parts(self) -> tuple[Array, Array, Array]:
        """R⁻¹, LM⁻¹ and c for each cluster, pooled or not."""
        assert self.equations.clusters is not None
        information = self.equations.clusters.information * self.scale
        return eliminate(information, self.root.roots[self._largest])[:3]

    def information_about(self, columns: Array) -> Array:
        """The information about some uneliminated columns, with all other coefficients integrated
        out."""
        cross = self._half[:, columns]
        cross[columns] = 0
        product = self.inverse @ cross
        among = product[columns]
        # H⁻¹ lets these columns make way too, which the last term takes back.
        taken_back = among.T @ np.linalg.solve(self.inverse[np.ix_(columns, columns)], among)
        return self.gram[np.ix_(columns, columns)] - cross.T @ product + taken_back

    def left_over(self) -> Array:
        """The Gram matrix less what the fitted columns explain: for the columns held at zero, their
        information and their score."""
        if not self._cholesky.size:
            return self.gram
        half = lapack.dtrtrs(self._cholesky, self._half, lower=True)[0]
        return self.gram - half.T @ half

    def score(self, columns: Array) -> Array:
        """The data's score in some uneliminated columns at the fit."""
        return self.gram[columns] @ np.append(-self.uneliminated, 1.0)

    def sd(self, noise: Array) -> Array:
        """Turn standard normal noise into a draw of the uneliminated coefficients, less their
        mean."""
        return self.root.times(lapack.dtrtrs(self._cholesky, noise, lower=True, trans=1)[0])

    def coefficients(self) -> Array:
        """All coefficients at the fit."""
        return self.with_effects(self.uneliminated)

    def with_effects(self, uneliminated: Array) -> Array:
        """These uneliminated coefficients, and the largest factor's effects that are best beside
        them."""
        if (clusters := self.equations.clusters) is None:
            return uneliminated.copy()
        scores = clusters.times(np.append(-uneliminated, 1.0)) * self.scale
        return np.append(uneliminated, _apply(self.cluster_parts[2], scores))

    def solve(self, values: Array) -> Array:
        """The inverse of the whole precision of w, times a vector."""
        if self.equations.clusters is None:
            return self._solve(values)
        of_uneliminated, of_clusters = np.split(values, [len(self._cholesky)])
        uneliminated = self._solve(
            of_uneliminated - self.root.times(self.passed(of_clusters), transpose=True)
        )
        return np.concatenate(
            [uneliminated, self.solve_clusters(of_clusters, self.root.times(uneliminated))]
        )

    def passed(self, of_clusters: Array) -> Array:
        """What eliminating the clusters takes from a vector's uneliminated part, given their
        part."""
        assert self.equations.clusters is not None
        gain = self.cluster_parts[1]
        scores = _apply(gain, of_clusters.reshape(len(gain), -1)) * self.scale
        return self.equations.clusters.transposed_times(scores)[:-1]

    def solve_clusters(self, of_clusters: Array, uneliminated: Array) -> Array:
        """Their part of `solve`, given Λ times the uneliminated part."""
        assert self.equations.clusters is not None
        inverse, gain, _ = self.cluster_parts
        score = self.equations.clusters.times(np.append(uneliminated, 0.0)) * self.scale
        alone = _apply(transposed(inverse), _apply(inverse, of_clusters.reshape(len(gain), -1)))
        return (alone - _apply(transposed(gain), score)).ravel()

    def gradient(self, fitted: "Factor | None" = None) -> tuple[Array, Array]:
        """The gradient of ½(log determinant + squares) in τ and in the roots.

        The squares may be those of `fitted`, a factor at the same variances that holds fewer
        columns at zero.
        """
        fitted = fitted or self
        residual = np.append(-fitted.uneliminated, 1.0)
        left = np.column_stack([self._half[:, :-1].T, -fitted.gram[:-1] @ residual])
        smooth, roots = self.root.gradient(
            left, np.column_stack([self.inverse, fitted.standardised])
        )
        if self.equations.pooled is not None:
            moments = np.outer(residual, residual)
            moments[:-1, :-1] += self.covariance
            slopes = self.cluster_slopes(moments)
            roots[self._largest, : len(slopes), : len(slopes)] = slopes
        return smooth, roots

    def cluster_slopes(self, moments: Array) -> Array:
        """The gradient in the largest factor's root, given the uneliminated columns' second
        moments."""
        assert self.equations.pooled is not None
        counts = self.equations.pooled.counts
        projected = self.equations.pooled.project(moments) * self.scale**2
        if self._left is None:
            slopes = root_gradient(
                self._information, self._gain, self._covariance, projected, counts
            )
        else:
            slopes = product(
                self._information * counts - product(self._left, projected), self._gain
            )
        return slopes.sum(axis=2)

    def cluster_freedom(self, covariance: Array) -> Array:
        """The degrees of freedom of each of that factor's effects, given the uneliminated
        covariance."""
        assert self.equations.pooled is not None
        pooled, gain = self.equations.pooled, self._gain
        inverse = eliminate(self._information, self.root.roots[self._largest])[0]
        passed = np.einsum("aki,abi,bki->k", gain, pooled.project(np.pad(covariance, (0, 1))), gain)
        return (1 - np.sum(inverse**2, axis=0)) @ pooled.counts - passed * self.scale**2


def _is_stiff(inverse: Array, information: Array) -> bool:
    """From R⁻¹. A Student's observed information may be negative, which has no square root."""
    if not np.einsum("aai->ai", inverse).min() < STIFF**-0.5:
        return False
    values = np.linalg.eigvalsh(information.transpose(2, 0, 1))
    return bool(np.all(values[:, 0] >= -1e-12 * values[:, -1]))


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("abi,bi->ai", matrices, vectors)

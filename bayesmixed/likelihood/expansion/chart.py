"""Coordinates ψ for φ, in which the log-likelihood is nearly quadratic.

Let a cluster's own rows estimate its effects with the sampling covariance V. The likelihood of
their covariance Q is then nearly quadratic in log(Q + V), even where Q is about zero, as it is not
in log Q. Around Q₀, that logarithm agrees to second order with a linear function of

    c = (A + Q⁻¹)⁻¹,    A = (Q₀ + 2V)⁻¹,

which needs no matrix logarithm. Likewise, a family's parameter α becomes α/(α + α₀).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.algebra.factor import eliminate, root_gradient
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.numerics.products import add_product, add_transposed_product


class Chart(NamedTuple):
    pivots: Array  # α₀
    information: Array  # A, with a last axis of length 1
    from_covariance: Array  # the rest of ψ is this times c, flattened
    to_covariance: Array  # and c is this times the rest of ψ

    @classmethod
    def around(cls, design: Design, point: Values, typical: Array) -> "Chart":
        """`typical` is a cluster's average information about its effects."""
        _, family, root = point
        sampling = np.linalg.inv(typical + 1e-8 * np.diag(typical.diagonal()))
        # Towards infinity, a shape's likelihood is quadratic in its reciprocal.
        limits = [
            2 / initial.start * np.isfinite(initial.ceiling) for initial in design.starting_values
        ]
        information = np.linalg.inv(root @ root.T + 2 * sampling)[:, :, None].copy()
        half = np.linalg.cholesky(eliminate(information, root)[2][:, :, 0])
        # ψ has one entry for each of the lower triangle of c, relative to c's own size there.
        units = np.zeros((len(root) * (len(root) + 1) // 2, *root.shape))
        for unit, (i, j) in zip(units, np.argwhere(np.tri(len(root))), strict=True):
            unit[i, j] = unit[j, i] = 1 if i == j else 0.5**0.5
        inverse, shape = np.linalg.inv(half), (len(units), root.size)
        loadings = (inverse.T @ units @ inverse).reshape(shape)
        directions = (half @ units @ half.T).reshape(shape).T
        return cls(1 / (1 / family + limits), information, loadings, directions.copy())

    def parameters(self, psi: Array) -> tuple[Array, Array]:
        """The family's parameters and the root of Q."""
        fractions, rest = np.split(psi, [len(self.pivots)])
        covariance = (self.to_covariance @ rest).reshape(self.information.shape[:2])
        precision = np.linalg.inv(covariance) - self.information[:, :, 0]
        return self.pivots * fractions / (1 - fractions), np.linalg.cholesky(
            np.linalg.inv(precision)
        )

    def coordinates(self, values: Values) -> Array:
        """(β, ψ), of one point or of draws."""
        fractions, root = values.family / (values.family + self.pivots), values.root
        precision = np.eye(root.shape[-1]) + root.mT @ self.information[:, :, 0] @ root
        covariance = root @ np.linalg.solve(precision, root.mT)
        rest = covariance.reshape(*root.shape[:-2], root.shape[-1] ** 2) @ self.from_covariance.T
        return np.concatenate([values.uneliminated, fractions, rest], axis=-1)

    def gradient(self, structure: Structure, theta: Theta, by_psi: Array) -> Theta:
        """From one in ψ."""
        _, family, root = Values.of(structure, np.empty(0), theta)
        by_family, by_root = chart_gradient(self, family, root, np.array(by_psi))
        by_roots = np.zeros(theta.roots.shape)
        for largest in structure.order[-1:]:
            structure.root_of(by_roots, largest)[:] = by_root[:, :, 0]
        return Theta.joined(by_family, 0 * theta.penalty, by_roots)

    def derivatives(
        self, point: Values, sums: Array, clusters: float
    ) -> tuple[Array, Array, Array]:
        """From the `Sums`' last slopes: ℓ's slope in ψ; their Jacobian, to carry their curvature
        over; and the curvature that ψ's own bending adds."""
        (_, family, root), size = point, len(point.root)
        by_logs, excess = sums[: len(family)], sums[len(family) :].reshape(size, size)
        fractions, excess = family / (family + self.pivots), excess - clusters * np.eye(size)
        rates = 1 / (fractions * (1 - fractions))  # of log α in ψ
        of_family = np.diag(by_logs * (1 - 2 * fractions) * rates**2)
        # Q⁻¹ is c⁻¹ − A. So a step D in c lowers LᵀQ⁻¹L by SᵀDS, for S = c⁻¹L.
        scaled = np.linalg.inv(root).T + self.information[:, :, 0] @ root
        steps = self.to_covariance.T.reshape(len(self.from_covariance), size, size)
        falls, between = scaled.T @ steps @ scaled, np.linalg.inv(root.T @ scaled)
        of_root = clusters / 2 * np.einsum("jab,kba->jk", falls, falls)
        of_root += np.einsum("jab,bc,kcd,da->jk", falls, between, falls, excess)
        by_squares = falls.reshape(len(falls), size**2).T / 2
        return (
            np.append(by_logs * rates, excess.ravel() @ by_squares),
            linalg.block_diag(np.diag(rates), by_squares),
            linalg.block_diag(of_family, (of_root + of_root.T) / 2),
        )


@kernel
def locate(chart: Chart, family: Array, root: Array) -> Array:
    """ψ."""
    psi = np.zeros(len(family) + len(chart.from_covariance))
    for index in range(len(family)):
        psi[index] = family[index] / (family[index] + chart.pivots[index])
    covariance = eliminate(chart.information, root)[2]
    add_product(psi[len(family) :], chart.from_covariance, 0, covariance.reshape(-1))
    return psi


@kernel
def chart_gradient(chart: Chart, family: Array, root: Array, by_psi: Array) -> tuple[Array, Array]:
    """From a gradient in ψ, those in the family's parameters and in the root."""
    by_family, gradient = np.empty(len(family)), np.zeros(chart.information.shape)
    for index in range(len(family)):
        pivot = chart.pivots[index]
        by_family[index] = by_psi[index] * pivot / (family[index] + pivot) ** 2
    doubled = np.empty(len(chart.from_covariance))
    for index in range(len(doubled)):
        doubled[index] = -2 * by_psi[len(family) + index]
    add_transposed_product(gradient.reshape(-1), chart.from_covariance, 0, doubled)
    _, gain, covariance, _ = eliminate(chart.information, root)
    return by_family, root_gradient(chart.information, gain, covariance, gradient, np.zeros(1))

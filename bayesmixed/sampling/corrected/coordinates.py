"""Coordinates ψ for φ, in which the log-likelihood is nearly quadratic.

Let a cluster's own rows estimate its effects with the sampling covariance V. The likelihood of
their covariance Q is then nearly quadratic in log(Q + V), even where Q is about zero, as it is not
in log Q. Around Q₀, that logarithm agrees to second order with a linear function of

    c = (A + Q⁻¹)⁻¹,    A = (Q₀ + 2V)⁻¹,

which needs no matrix logarithm. Likewise, a family's parameter α becomes α/(α + α₀).
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.factor import eliminate, root_gradient
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.sampling.kernels.dense_products import add_product, add_transposed_product


class Chart(NamedTuple):
    pivots: Array  # α₀
    information: Array  # A, with a last axis of length 1
    from_covariance: Array  # the rest of ψ is this times c, flattened
    to_covariance: Array  # and c is this times the rest of ψ

    @classmethod
    def around(cls, design: Design, family: Array, root: Array, sampling: Array) -> "Chart":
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

    def slopes(self, family: Array, root: Array, by_family: Array, by_precision: Array) -> Array:
        """A gradient in ψ, from those in the family's parameters and in Q⁻¹."""
        inverse = np.linalg.inv(root @ root.T) + self.information[:, :, 0]
        by_covariance = -inverse @ by_precision @ inverse
        by_fractions = by_family * (family + self.pivots) ** 2 / self.pivots
        return np.append(by_fractions, by_covariance.ravel() @ self.to_covariance)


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

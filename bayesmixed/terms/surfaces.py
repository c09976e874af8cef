"""Tensor-product surfaces."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayesmixed.common import Array
from bayesmixed.terms.splines import Bands, BSplines


@dataclass(frozen=True)
class Tensor:
    """Products of two margins' B-splines, each margin within the span of its `reductions`."""

    margins: tuple[BSplines, BSplines]
    reductions: tuple[Array, Array]

    @classmethod
    def of(cls, margins: list[BSplines], x: Array, weights: Array, covered: list[bool]) -> "Tensor":
        """`covered` marks the covariates that have a curve of their own.

        Centring the other margin removes all functions of such a covariate alone.
        """
        reductions = [
            linalg.null_space([weights @ margin(values)]) if other else np.eye(margin.size)
            for margin, values, other in zip(margins, x.T, covered[::-1], strict=True)
        ]
        return cls((margins[0], margins[1]), (reductions[0], reductions[1]))

    @property
    def size(self) -> int:
        return self.reductions[0].shape[1] * self.reductions[1].shape[1]

    @property
    def limits(self) -> list[tuple[float, float]]:
        return self.margins[0].limits + self.margins[1].limits

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        first, second = (
            m(values) @ r for m, r, values in zip(self.margins, self.reductions, x.T, strict=True)
        )
        return (first[:, :, None] * second[:, None]).reshape(len(x), -1)

    def banded(self, x: Array) -> Bands:
        first, second = (margin.banded(own) for margin, own in zip(self.margins, x.T, strict=True))
        places = first.places[:, :, None] * second.size + second.places[:, None]
        values = first.values[:, :, None] * second.values[:, None]
        size, reduction = first.size * second.size, np.kron(*self.reductions)
        return Bands(places.reshape(len(x), -1), values.reshape(len(x), -1), size, reduction)

    def penalties(self, order: int, neighbours: int) -> list[Array]:
        """One for each direction. With eight neighbours, each takes half of the diagonals'."""
        rows, columns = (margin.size for margin in self.margins)
        roots = [
            np.kron(self.margins[0].differences(order), np.eye(columns)),
            np.kron(np.eye(rows), self.margins[1].differences(order)),
        ]
        shared: Array | float = 0.0
        if neighbours == 8:
            grid = np.eye(rows * columns).reshape(rows, columns, -1)
            for oriented in (grid, grid[:, ::-1]):
                steps = [
                    (-1) ** k
                    * special.comb(order, k)
                    * oriented[k : rows - order + k, k : columns - order + k]
                    for k in range(order + 1)
                ]
                root = np.sum(steps, axis=0).reshape(-1, rows * columns)
                shared = shared + root.T @ root / 2
        reduction = np.kron(*self.reductions)
        return [reduction.T @ (root.T @ root + shared) @ reduction for root in roots]

    def polynomials(self, order: int) -> Array:
        """Coefficients of products of low-order polynomials, to give the trends a meaning."""
        first, second = (
            r.T @ np.vander(np.linspace(-1, 1, len(r)), order, increasing=True)
            for r in self.reductions
        )
        return np.kron(first, second)

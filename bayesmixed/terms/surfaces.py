"""Tensor-product surfaces."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from bayesmixed.common import Array
from bayesmixed.terms.splines import Bands, BSplines


def _row_products(first: Array, second: Array) -> Array:
    width = first.shape[1] * second.shape[1]
    return (first[:, :, None] * second[:, None]).reshape(len(first), width)


@dataclass(frozen=True)
class Tensor:
    """Products of the margins' functions, each margin within the span of its `reductions`.

    `of`, `penalties` and `polynomials` are for two margins of P-splines.
    """

    margins: tuple[Any, ...]  # B-splines or thin plates
    reductions: tuple[Array, ...]

    @classmethod
    def of(
        cls, margins: list[BSplines], totals: Callable[[int], Array], covered: list[bool]
    ) -> "Tensor":
        """`covered` marks the covariates that have a curve of their own.

        Centring the other margin removes all functions of such a covariate alone. For that,
        `totals` gives the sums of a margin's functions over the rows.
        """
        reductions = [
            linalg.null_space([totals(index)]) if covered[1 - index] else np.eye(margin.size)
            for index, margin in enumerate(margins)
        ]
        return cls(tuple(margins), tuple(reductions))

    @property
    def size(self) -> int:
        return math.prod(reduction.shape[1] for reduction in self.reductions)

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [limits for margin in self.margins for limits in margin.limits]

    def _by_margin(self, x: Array) -> list[tuple[Any, Array]]:
        stops = itertools.accumulate(len(margin.limits) for margin in self.margins[:-1])
        return list(zip(self.margins, np.split(x, list(stops), axis=1), strict=True))

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        pairs = zip(self._by_margin(x), self.reductions, strict=True)
        return functools.reduce(_row_products, (margin(at) @ r for (margin, at), r in pairs))

    def banded(self, x: Array) -> Bands:
        """For margins of B-splines."""
        (places, values, size, _), *others = (m.banded(at) for m, at in self._by_margin(x))
        for other in others:
            values = _row_products(values, other.values)
            places = (places[:, :, None] * other.size + other.places[:, None]).reshape(values.shape)
            size *= other.size
        return Bands(places, values, size, functools.reduce(np.kron, self.reductions))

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

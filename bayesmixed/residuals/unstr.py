"""``unstr()``: any correlation matrix among a few visits.

Its Cholesky factor L is fitted through the canonical partial correlations: that of two visits,
given all visits before the first of them. Any such values make a valid matrix, and under an LKJ
prior they are independent beta variables (Lewandowski, Kurowicka and Joe). Each series has a cell
for every visit up to its last, so the row of F for a visit is that visit's row of L⁻¹.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.visits import OverVisits

_KEY = "cortime"  # brms's name for the matrix


@kernel
def _factors(odds: Array, size: int) -> tuple[Array, Array]:
    """L and its inverse. The diagonal of L holds what is left of each visit's standard deviation,
    until its column is reached."""
    root, inverse, index = np.eye(size), np.zeros((size, size)), 0
    for first in range(size):
        for later in range(first + 1, size):
            value, left = odds[index], root[later, later]
            root[later, first] = left * (value - 1) / (value + 1)
            root[later, later] = left * 2 * np.sqrt(value) / (value + 1)
            index += 1
    for visit in range(size):
        for column in range(visit + 1):
            total = 1.0 if column == visit else 0.0
            for between in range(column, visit):
                total -= root[visit, between] * inverse[between, column]
            inverse[visit, column] = total / root[visit, visit]
    return root, inverse


@kernel
def _band(cells: Cells, odds: Array) -> Array:
    inverse = _factors(odds, cells.order + 1)[1]
    band = np.zeros((len(inverse), len(cells.depths)))
    for cell, visit in enumerate(cells.depths):
        for lag in range(visit + 1):
            band[lag, cell] = inverse[visit, visit - lag]
    return band


@kernel
def _gradient(_: int, cells: Cells, odds: Array, by_band: Array) -> Array:
    """Back through `_band` and `_factors`, at the cost of one band for all parameters."""
    size = cells.order + 1
    (root, inverse), by_inverse = _factors(odds, size), np.zeros((size, size))
    for cell, visit in enumerate(cells.depths):
        for lag in range(visit + 1):
            by_inverse[visit, visit - lag] -= by_band[lag, cell]
    by_root = inverse.T @ by_inverse @ inverse.T
    # A partial correlation ρ sets one entry of its row, and √(1 − ρ²) scales all beyond that.
    gradient, index = np.empty(len(odds)), 0
    for first in range(size):
        for later in range(first + 1, size):
            partial, squares, by_scale = (odds[index] - 1) / (odds[index] + 1), 0.0, 0.0
            for beyond in range(first + 1, later + 1):
                squares += root[later, beyond] ** 2
                by_scale += by_root[later, beyond] * root[later, beyond]
            by_entry = by_root[later, first] * np.sqrt(squares * odds[index]) / (odds[index] + 1)
            gradient[index] = (by_entry - partial * by_scale / 2) / odds[index]
            index += 1
    return gradient


class Unstructured(OverVisits):
    name = "unstr"
    band_kernel = staticmethod(_band)
    gradient_kernel = staticmethod(_gradient)
    derives_correlations = holds_intercepts = is_unstructured = True
    cases = ("cosy", "toep", "ar1", "ar", "arma", "ou")

    def _pair_counts(self, cells: Cells) -> Array:
        return self._together(cells)[np.triu_indices(len(self.visits), 1)]

    def check(self, cells: Cells) -> None:
        counts = zip(combinations(self.visits, 2), self._pair_counts(cells), strict=True)
        if apart := [f"{first} and {later}" for (first, later), count in counts if not count]:
            raise DataError(
                f"No series of {self.spec.label} has both of the visits {listing(apart)}, so their "
                "correlation cannot be estimated. Merge or drop rare visits, or use ar() or ou()."
            )

    @property
    def _pairs(self) -> list[tuple[int, int, str]]:
        """In the order of the parameters: two visits' positions, and the pair's label."""
        pairs = combinations(enumerate(self.visits), 2)
        return [(j, i, f"{first}, {later}") for (j, first), (i, later) in pairs]

    @property
    def parameters(self) -> list[Parameter]:
        size = len(self.visits)
        return [
            Parameter(
                f"{_KEY}_partial[{label}]",
                kind="correlation",
                is_shown=False,
                lkj=(_KEY, (size - j) / 2 - 1),
            )
            for j, _, label in self._pairs
        ]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        """They start where all correlations are 1/3. A series holds an information of about 1 on
        Fisher's z, which is half the log odds."""
        informations = self._pair_counts(cells) / 4 / len(cells.of_rows)
        return [
            StartingValue(
                (j + 4) / (j + 2), ("LKJ", {"eta": 1.0}), information, ceiling=1e3, floor=1e-3
            )
            for (j, _, _), information in zip(self._pairs, informations, strict=True)
        ]

    def _root(self, odds: Any, math: Any) -> Any:
        """L, for arrays or tensors with the parameters along their last axis."""
        size = len(self.visits)
        places, below = np.zeros((size, size), dtype=int), np.tri(size, k=-1)
        places.T[np.triu_indices(size, 1)] = np.arange(size * (size - 1) // 2)
        partials = ((odds - 1) / (odds + 1))[..., places] * below
        return (partials + np.eye(size)) * math.exp(math.log1p(-(partials**2)) @ below.T / 2)

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        root = self._root(math.stack(list(values)).T, math)
        matrix = root @ math.swapaxes(root, -1, -2)
        return {f"{_KEY}[{label}]": matrix[..., i, j] for j, i, label in self._pairs}

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        return cells.regressions(math.linalg.inv(self._root(values, math)))

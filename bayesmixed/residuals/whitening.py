"""The whitening F at given parameters, with the cells that have no row integrated out."""

from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.residuals import bands
from bayesmixed.residuals.bands import factorise, fill, inverse_band, log_determinant, times
from bayesmixed.residuals.cells import Cells


@kernel
def whiten(cells: Cells, band: Array, paths: Array) -> Array:
    """The innovations. The paths' missing cells are moved to their expectation."""
    if len(cells.gaps) > len(cells.of_rows):
        fill(band, factorise(band, np.zeros(len(cells.gaps)), cells.missing), cells.missing, paths)
    return times(band, paths, False)


@kernel
def log_jacobian(cells: Cells, band: Array) -> tuple[float, Array]:
    """Half the log determinant of the rows' precision, and its gradient in F.

    With Σ the missing cells' covariance given the others, it is log det F + ½·log det Σ, and the
    second term has the gradient −FΣ.
    """
    (lags, count), missing, by_band = band.shape, cells.missing, np.zeros(band.shape)
    for cell in range(count):
        by_band[0, cell] = 1 / band[0, cell]
    if count == len(cells.of_rows):
        return log_determinant(band), by_band
    root = factorise(band, np.zeros(count), missing)
    covariance = inverse_band(root, lags)
    for cell in range(count):
        for lag in range(cells.depths[cell] + 1):
            if missing[cell - lag]:
                for other in range(cells.depths[cell] + 1):
                    entry = covariance[abs(lag - other), cell - min(lag, other)]
                    by_band[lag, cell] -= band[other, cell] * missing[cell - other] * entry
    return log_determinant(band) - log_determinant(root), by_band


class Whitener:
    """Its matrices have a column for each cell or, where that is said, for each row."""

    def __init__(self, cells: Cells, band: Array) -> None:
        self.cells, self.band = cells, band

    def whitened(self, values: Array, transpose: bool = False) -> Array:
        return times(self.band, np.ascontiguousarray(values), transpose)

    def coloured(self, values: Array, transpose: bool = False) -> Array:
        return bands.solve(self.band, np.ascontiguousarray(values), transpose)

    def precision_times(self, values: Array) -> Array:
        return self.whitened(self.whitened(values), transpose=True)

    def covariance_times(self, by_rows: Array, variances: Array | float = 1.0) -> Array:
        """By rows, where the innovations have these variances."""
        halfway = self.coloured(self.cells.sums(by_rows), transpose=True)
        return self.coloured(halfway * variances)[:, self.cells.of_rows]

    def root(self, information: Array) -> Array:
        """Of the precision, once each cell has been observed with this information."""
        root = factorise(self.band, information, np.ones(len(information)))
        if not (root[0] > 0).all():
            raise np.linalg.LinAlgError("The process's precision is not positive definite.")
        return root

    @cached_property
    def missing_root(self) -> Array:
        """Of the missing cells' precision, given the others."""
        return factorise(self.band, np.zeros(self.cells.size), self.cells.missing)

    def paths(self, by_rows: Array) -> Array:
        """By cells, with the missing ones at their expectation."""
        paths = self.cells.sums(by_rows)
        if self.cells.missing.any():
            fill(self.band, self.missing_root, self.cells.missing, paths)
        return paths

    def innovations(self, by_rows: Array) -> Array:
        """Their sum of squares is that of the rows under the rows' marginal precision."""
        return self.whitened(self.paths(by_rows))

    def to_rows(self, values: Array) -> Array:
        """The transpose of `innovations`, on what that can return."""
        return self.whitened(values, transpose=True)[:, self.cells.of_rows]

    @property
    def log_jacobians(self) -> Array:
        """By cells. Their sum is half the log determinant of the rows' precision."""
        if not self.cells.missing.any():
            return np.log(self.band[0])
        return np.log(self.band[0] / self.missing_root[0])

    def _precision_band(self) -> Array:
        """Column by column, Q's entries in the 2p + 1 rows around its diagonal."""
        lags, count = self.band.shape
        around = np.zeros((2 * lags - 1, count))
        for lag, other in np.ndindex(lags, lags):
            products = (self.band[lag] * self.band[other])[lag:]
            around[lags - 1 + lag - other, : len(products)] += products
        return around

    def cell_precisions(self) -> Array:
        """Of each cell, given all other cells."""
        return self._precision_band()[len(self.band) - 1]

    def row_precisions(self) -> Array:
        """Of each row, given all other rows."""
        (lags, count), around = self.band.shape, self._precision_band()
        precisions = around[lags - 1].copy()
        if self.cells.missing.any():
            inverse = inverse_band(self.missing_root, 2 * lags - 1)
            near = (np.arange(count) + np.arange(1 - lags, lags)[:, None]).clip(0, count - 1)
            around *= self.cells.missing[near]
            # A cell has few missing neighbours, so only the pairs among those are visited.
            cells, places = np.nonzero(around.T)
            entries, neighbours = around[places, cells], near[places, cells]
            first = np.arange(len(cells))
            for apart in range(len(near)):
                first = first[first + apart < len(cells)]
                first = first[cells[first] == cells[first + apart]]
                second = first + apart
                covariances = inverse[places[second] - places[first], neighbours[second]]
                products = entries[first] * entries[second] * covariances
                precisions -= (2 if apart else 1) * np.bincount(cells[first], products, count)
        return precisions[self.cells.of_rows]

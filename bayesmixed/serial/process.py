"""The process at given values of its parameters."""

from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.serial import bands
from bayesmixed.serial.chain import Chain, whitener


class Process:
    """Its matrices have a column for each cell or, where that is said, for each row."""

    def __init__(self, chain: Chain, values: Array) -> None:
        self.chain, self.band = chain, whitener(chain, np.array(values, dtype=float))

    def whitened(self, values: Array, transpose: bool = False) -> Array:
        return bands.times(self.band, np.ascontiguousarray(values), transpose)

    def coloured(self, values: Array, transpose: bool = False) -> Array:
        return bands.solve(self.band, np.ascontiguousarray(values), transpose)

    def root(self, information: Array) -> Array:
        """Of the precision, once each cell has been observed with this information."""
        root = bands.factorise(self.band, information, np.ones(len(information)))
        if not (root[0] > 0).all():
            raise np.linalg.LinAlgError("The process's precision is not positive definite.")
        return root

    @cached_property
    def missing_root(self) -> Array:
        """Of the missing cells' precision, given the others."""
        return bands.factorise(self.band, np.zeros(len(self.chain.gaps)), self.chain.missing)

    def filled(self, values: Array) -> Array:
        """With the missing cells at their expectation."""
        if self.chain.missing.any():
            values = values.copy()
            bands.fill(self.band, self.missing_root, self.chain.missing, values)
        return values

    def innovations(self, by_rows: Array) -> Array:
        """Their sum of squares is that of the rows under the rows' own precision."""
        return self.whitened(self.filled(self.chain.sums(by_rows)))

    def pulls(self, values: Array) -> Array:
        """The transpose of `innovations`, on what that can return."""
        return self.whitened(values, transpose=True)[:, self.chain.cells]

    @property
    def log_jacobians(self) -> Array:
        """By cells. Their sum is half the log determinant of the rows' precision."""
        if not self.chain.missing.any():
            return np.log(self.band[0])
        return np.log(self.band[0] / self.missing_root[0])

    def row_precisions(self) -> Array:
        """Of each row, given all other rows."""
        lags, count = self.band.shape
        # Row by row, Q's entries in the 2p + 1 columns around its diagonal.
        around, places = np.zeros((2 * lags - 1, count)), np.arange(count)
        for own, other in np.ndindex(lags, lags):
            products = (self.band[own] * self.band[other])[own:]
            around[lags - 1 + own - other, : count - own] += products
        found = around[lags - 1].copy()
        if self.chain.missing.any():
            inverse = bands.inverse_band(self.missing_root, 2 * lags - 1)
            near = (places + np.arange(1 - lags, lags)[:, None]).clip(0, count - 1)
            around *= self.chain.missing[near]
            for i, j in np.ndindex(len(near), len(near)):
                found -= around[i] * around[j] * inverse[abs(i - j), near[max(i, j)]]
        return found[self.chain.cells]

"""Series over the same few visits, with one dense precision P = FᵀF for them all.

Series that lack the same visits m share a *pattern*. With those cells at their expectation, a
series has the sum of squares of its observed rows under their own precision, whose log determinant
is that of P less that of P[m, m].
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import add_transposed_product, dot
from bayesmixed.residuals.protocol import BAND, GRADIENT, CompiledCorrelation

_band, _gradient = BAND.call, GRADIENT.call


class Patterns(NamedTuple):
    """By default, none."""

    counts: Array = np.empty(0)  # of the series that each stands for
    starts: Array = np.empty(0, dtype=np.int64)  # of each one's paths, and then their end
    is_missing: Array = np.empty((0, 0), dtype=np.bool_)  # patterns by visits


@kernel
def dense_whitener(complete: CompiledCorrelation, values: Array) -> Array:
    """F, for the cells of one series that has every visit."""
    band = _band(complete.band_address, (complete.cells, values))
    whitener = np.zeros((band.shape[1], band.shape[1]))
    for visit in range(len(whitener)):
        for lag in range(min(visit + 1, len(band))):
            whitener[visit, visit - lag] = band[lag, visit]
    return whitener


@kernel
def fill_paths(patterns: Patterns, whitener: Array, paths: Array) -> tuple[float, Array, Array]:
    """Fill in the missing cells, which are zero, of sets by paths by visits. Returns half the log
    determinant of all rows' precision, the sum of the missing cells' covariances, and P."""
    size, total = len(whitener), 0.0
    precision, covariance = np.zeros((size, size)), np.zeros((size, size))
    for visit in range(size):
        add_transposed_product(precision[visit], whitener, 0, whitener[:, visit].copy())
        total += patterns.counts.sum() * np.log(whitener[visit, visit])
    missing, swept, filled = np.empty(size, np.int64), np.empty((size, size)), np.empty(size)
    for pattern in range(len(patterns.counts)):
        count, determinant = 0, 1.0
        for visit in range(size):
            if patterns.is_missing[pattern, visit]:
                missing[count] = visit
                for other in range(size):
                    swept[count, other] = precision[visit, other]
                count += 1
        # Gauss and Jordan's elimination leaves the inverse of P[m, m] in the columns m, and its
        # product with the rest of P's rows in the others.
        for row in range(count):
            pivot = swept[row, missing[row]]
            determinant *= pivot
            if determinant > 1e100:
                total, determinant = total - patterns.counts[pattern] * np.log(determinant) / 2, 1.0
            swept[row, missing[row]], rate = 1.0, 1 / pivot
            for visit in range(size):
                swept[row, visit] *= rate
            for other in range(count):
                if other != row:
                    multiple, swept[other, missing[row]] = swept[other, missing[row]], 0.0
                    for visit in range(size):
                        swept[other, visit] -= multiple * swept[row, visit]
        total -= patterns.counts[pattern] * np.log(determinant) / 2
        for row in range(count):
            for other in range(count):
                entry = patterns.counts[pattern] * swept[row, missing[other]]
                covariance[missing[row], missing[other]] += entry
        for index in range(len(paths) if count else 0):
            for path in range(patterns.starts[pattern], patterns.starts[pattern + 1]):
                for row in range(count):
                    value = 0.0
                    for visit in range(size):
                        value -= swept[row, visit] * paths[index, path, visit]
                    filled[row] = value
                for row in range(count):
                    paths[index, path, missing[row]] = filled[row]
    return total, covariance, precision


@kernel
def correlation_gradient(
    complete: CompiledCorrelation, values: Array, whitener: Array, series: float, moments: Array
) -> Array:
    """Of the log-likelihood of so many series, whose cells have these summed second moments."""
    by_band = np.zeros((complete.cells.order + 1, len(whitener)))
    for visit in range(len(whitener)):
        by_band[0, visit] = series / whitener[visit, visit]
        for lag in range(min(visit + 1, len(by_band))):
            by_band[lag, visit] -= dot(whitener[visit], moments[visit - lag])
    arguments = complete.band_address, complete.cells, values, by_band
    return _gradient(complete.gradient_address, arguments)

"""How far the estimate of a term may lie from the truth, given that it was selected.

A term gets in if its estimate z, in standard errors, exceeds the criterion's threshold c. So one
that only just got in owes much of its size to luck. Given |z| > c, its true size μ has the lower
limit at which an estimate beyond z has the chance 2.5%. The term's
variance along its fitted shape is raised until the usual interval reaches that limit.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize, special

from bayesmixed.boosting.criterion import Prices
from bayesmixed.common import Array

_TAIL = 0.025
_CLEAR = 8.0  # standard errors above the threshold, from which the selection changes nothing


def selection_directions(
    terms: Iterable[Array], coefficients: Array, covariance: Array, freedom: Array, prices: Prices
) -> Array:
    """A column for each term, whose outer product adds to the covariance. The coefficients and
    their covariance are unshrunk, and each term is given as its columns."""
    directions = [np.zeros(len(coefficients))]
    for columns in terms:
        columns = columns[covariance[columns, columns] > 0]
        units = np.sqrt(covariance[columns, columns])
        correlations = covariance[np.ix_(columns, columns)] / np.outer(units, units)
        weights = np.linalg.solve(correlations, coefficients[columns] / units) / units
        if (square := weights @ coefficients[columns]) > 0:
            threshold = np.sqrt(prices.term + prices.freedom * max(freedom[columns].sum(), 1))
            excess = _widening(float(square) ** 0.5, float(threshold)) ** 2 - 1
            directions.append(covariance[:, columns] @ weights * np.sqrt(excess / square))
    return np.column_stack(directions)


def _widening(size: float, threshold: float) -> float:
    """The distance to the lower limit, over the usual one."""
    if (size := max(size, threshold)) > threshold + _CLEAR:
        return 1.0

    def surplus(truth: float) -> float:
        selected = np.logaddexp(*special.log_ndtr([truth - threshold, -truth - threshold]))
        return float(special.log_ndtr(truth - size) - selected - np.log(_TAIL))

    return max(float((optimize.brentq(surplus, -10, size) - size) / special.ndtri(_TAIL)), 1.0)

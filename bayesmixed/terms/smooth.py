"""A penalised basis in its mixed-model form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, warn
from bayesmixed.terms.splines import BSplines, difference_matrix


@dataclass(frozen=True)
class SmoothBasis:
    """A centred P-spline basis, frozen at the data that it was made for.

    The first `free` columns span the penalty's null space (the trend) and have root mean
    square 1. The others are orthogonal to them and to each other, have an identity penalty, and
    are scaled so that independent coefficients with standard deviation τ give a curve with root
    mean square τ.
    """

    splines: BSplines
    transform: Array  # B-splines to columns; they sum to one, so this centres too
    free: int
    order: int
    # The same prior as a random walk on the B-splines' coefficients:
    step_size: float  # the deviation of its steps for τ = 1
    detrending: Array  # removes the null space from a walk
    from_steps: Array  # turns its steps into penalised coefficients

    @property
    def size(self) -> int:
        return self.transform.shape[1]

    def columns(self, x: Any) -> Array:
        """The columns at the covariate values `x`."""
        return self.splines(np.asarray(x, dtype=float)) @ self.transform


def fit_smooth(label: str, x: Array, weights: Array, options: dict[str, Any]) -> SmoothBasis:
    degree, order = options["degree"], options["order"]
    size = _supported_size(label, x, options)
    splines = BSplines.equally_spaced(x.min(), x.max(), size, degree)
    raw = splines(x)
    shares = weights / weights.sum()
    gram = raw.T @ (raw * shares[:, None])

    # Polynomials in the coefficients' index have no differences; the first is the constant.
    null = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), max(order, 1) - 1)
    try:
        null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ gram @ null)).T
    except np.linalg.LinAlgError:
        raise DataError(f"The data cannot support order={order} in {label}. Lower it.") from None
    detrending = np.eye(size) - null @ null.T @ gram
    wiggly = detrending @ np.linalg.pinv(difference_matrix(size, order))
    variances, rotation = np.linalg.eigh(wiggly.T @ gram @ wiggly)
    rotation, spread = rotation[:, ::-1], np.sqrt(variances.sum())
    transform = np.column_stack([null[:, 1:], wiggly @ rotation / spread])
    free = null.shape[1] - 1
    return SmoothBasis(splines, transform, free, order, 1 / spread, detrending, rotation.T * spread)


def _supported_size(label: str, x: Array, options: dict[str, Any]) -> int:
    distinct = len(np.unique(x))
    if distinct <= max(options["order"], 2):
        raise DataError(
            f"{label} has only {distinct} distinct value(s), too few for a curve of order "
            f"{options['order']}. Use the covariate as a linear term or a factor."
        )
    size = min(options["k"], max(distinct, options["degree"] + 1))
    if size < options["k"]:
        warn(f"{label} has only {distinct} distinct values, so k={options['k']} became k={size}.")
    return size

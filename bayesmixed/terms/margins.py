"""mgcv's bases, and tensor products of any number of margins.

A margin is rotated until its penalty is diagonal. A tensor product's penalties, one for each
margin with the identity for the others, are then all diagonal too.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array, DataError, distinct_rows, warn
from bayesmixed.formula.bases import NATURAL, SHRUNK, THIN_PLATES, Options
from bayesmixed.terms.mixed_form import RawBasis, Split
from bayesmixed.terms.orientation import oriented
from bayesmixed.terms.regression_splines import natural_coefficients
from bayesmixed.terms.splines import BSplines, inner_knots, spline_basis
from bayesmixed.terms.surfaces import Tensor
from bayesmixed.terms.thin_plates import ThinPlate, thin_plate

# A shrunk trend's penalty, relative to that of the gentlest bend. Measured in this way, mgcv's
# vary with the data and with k, about these values.
_SHRINKAGE = {"ts": 0.003, "cs": 0.05}


class Margin(NamedTuple):
    functions: BSplines | ThinPlate
    coefficients: Array  # functions by the margin's parameters
    root: Array  # of the functions' penalty
    free: int  # the dimension of the penalty's null space

    def orthonormal_at(self, points: Array) -> "Margin":
        """A tensor's other penalties are summed over these points."""
        triangle = np.linalg.qr(self.functions(points) @ self.coefficients, mode="r")
        return self._replace(coefficients=self.coefficients @ np.linalg.inv(triangle))

    def centred(self, x: Array, weights: Array) -> "Margin":
        kept = linalg.null_space([weights @ self.functions(x) @ self.coefficients])
        return self._replace(coefficients=self.coefficients @ kept, free=max(self.free - 1, 0))


def fit_margin(
    label: str, x: Array, weights: Array, size: int, options: Options, in_tensor: bool
) -> Margin:
    if options["bs"] in THIN_PLATES:
        return _thin_plate(label, x, weights, size, options, in_tensor)
    if options["bs"] in NATURAL:
        knots = inner_knots(x[:, 0], size, options["knots"])
        splines, order = BSplines.on(knots, 3), options["order"]
        natural = Margin(splines, natural_coefficients(splines), splines.roughness(order), order)
        return natural.orthonormal_at(knots)
    functions, root = spline_basis(x[:, 0], size, options)
    return Margin(functions, np.eye(functions.size), root, functions.size - len(root))  # type: ignore[arg-type]


def _thin_plate(
    label: str, x: Array, weights: Array, size: int, options: Options, in_tensor: bool
) -> Margin:
    plate, roots, unrotated = thin_plate(x[distinct_rows(x)[0]], size, options["order"])
    polynomials = len(plate.exponents)
    if not len(roots) or np.linalg.matrix_rank(plate.polynomials(plate.knots), 1e-7) < polynomials:
        raise DataError(
            f"{label} cannot bend: its covariates repeat each other, or an outlier squeezes their "
            "values together. Drop a covariate, or mend the outlier."
        )
    if plate.size < size:
        warn(f"{label} has values too close together for k={size}, which became k={plate.size}.")
    free = polynomials if options.get("trend", True) else 1
    kept = np.delete(np.eye(plate.size), np.s_[free:polynomials], axis=1)
    margin = Margin(plate, kept, np.pad(np.diag(roots), ((0, 0), (polynomials, 0))), free)
    if in_tensor and x.shape[1] == 1:
        even = np.linspace(*plate.limits[0], plate.size)
        if np.linalg.cond(plate(even)) < 1e8:
            return margin.orthonormal_at(even)
    elif in_tensor and plate.size == size:
        return margin._replace(coefficients=_standardised(plate, unrotated, x, weights))
    return margin.orthonormal_at(plate.knots)


def _standardised(plate: ThinPlate, unrotated: Array, x: Array, weights: Array) -> Array:
    """The parameters with which a margin of several covariates gives mgcv's fit: powers about the
    means, and then the unrotated functions, each with a root mean square of 1."""
    centred = (plate.knots - np.average(x, axis=0, weights=weights)) / np.ptp(x, axis=0)
    powers = np.prod(centred[:, None] ** plate.exponents, axis=2)
    centring = np.linalg.lstsq(plate.polynomials(plate.knots), powers, rcond=None)[0]
    coefficients = linalg.block_diag(centring, unrotated)
    squares = np.average((plate(x) @ coefficients) ** 2, axis=0, weights=weights)
    return coefficients / np.sqrt(squares)


def _diagonal(margin: Margin, options: Options, is_centred: bool) -> tuple[Array, Array]:
    """Coefficients and their penalties, which rise from 0 for the trends and 1 for a bend."""
    functions, coefficients, root, free = margin
    _, values, right = np.linalg.svd(root @ coefficients)
    values, vectors = values[: len(right) - free][::-1], right[::-1].T
    vectors[:, free:] = oriented(values, vectors[:, free:], coefficients)
    # The constant and then rising degrees, so that the trend that another term aliases is plain.
    polynomials = (
        np.eye(functions.size, free)
        if isinstance(functions, ThinPlate)
        else np.vander(np.linspace(-1, 1, functions.size), free, increasing=True)
    )
    if free:
        wanted = vectors[:, :free].T @ np.linalg.lstsq(coefficients, polynomials, rcond=None)[0]
        vectors[:, :free] = vectors[:, :free] @ np.linalg.qr(wanted)[0]
    penalties = np.pad((values / values[0]) ** 2, (free, 0)) * (not options.get("fx"))
    if options["bs"] in SHRUNK:
        penalties[int(not is_centred) : free] = _SHRINKAGE[options["bs"]]
    return coefficients @ vectors, penalties


def product_of(
    margins: list[Margin], options: list[Options], centred: list[bool]
) -> tuple[RawBasis, Split]:
    """The tensor product of the margins, or the one margin itself."""
    rotations, penalties = zip(*map(_diagonal, margins, options, centred), strict=True)
    strengths = np.array([grid.ravel() for grid in np.meshgrid(*penalties, indexing="ij")])
    total = strengths.sum(axis=0)
    raw: Any = margins[0].functions
    columns = rotations[0]
    if len(margins) > 1:
        raw = Tensor(tuple(margin.functions for margin in margins), rotations)
        columns = np.eye(len(total))
    kept, penalised = total > 0, strengths.any(axis=1)
    wiggly = columns[:, kept] / np.sqrt(total[kept])
    return raw, Split(columns[:, ~kept], wiggly, strengths[penalised][:, kept] / total[kept])


def adaptive(x: Array, size: int, options: Options) -> tuple[RawBasis, Split]:
    """A P-spline whose differences have a precision that is itself a spline along the curve."""
    splines, root = spline_basis(x, size, options)
    count = min(options["penalties"], len(root))
    degree = min(count - 1, 3)
    along = BSplines.on(np.linspace(0, 1, count - degree + 1), degree)
    strengths = along(np.linspace(0, 1, len(root))).T
    trends = np.vander(np.linspace(-1, 1, size), size - len(root), increasing=True)
    return splines, Split(trends, np.linalg.pinv(root), strengths * (strengths > 1e-12))

"""Warnings for a basis that suits its covariate's values badly."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, warn
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.terms.mixed_form import RawBasis
from bayesmixed.terms.surfaces import Tensor

_MANY = 10  # distinct values
_ENOUGH_INTERVALS = 5  # between knots, for a curve of some detail
_MOST_STEPS = 100
_DAYS_A_YEAR = 366


def check_coverage(spec: SmoothSpec, basis: RawBasis, x: Array, levels: dict[str, Array]) -> None:
    """`levels` marks, by label, the rows of each curve of a categorical `by`."""
    if spec.options.get("knots") != "equal" or spec.options.get("period"):
        return
    if spec.options.get("bs") == "cc":
        _warn_of_joined_ends(spec.label, x[:, 0])
    margins = basis.margins if isinstance(basis, Tensor) else (basis,)
    for covariate, margin, values in zip(spec.covariates, margins, x.T, strict=True):
        prefix = f"{covariate.label} in "
        rows = {prefix + label: own for label, own in levels.items()}
        _warn_of_crowding(prefix + spec.label, values, spec.options, margin.size, rows)


def _warn_of_joined_ends(label: str, x: Array) -> None:
    """For a cyclic curve whose period is the range of values such as the months 1 to 12."""
    values = np.unique(x)
    gaps, width = np.diff(values), np.ptp(values)
    step = width / np.round(width / np.median(gaps))
    # Some values may be absent, and months in days are only roughly equal.
    regular = np.abs(gaps / step - np.round(gaps / step).clip(1)).max() < 0.1
    whole = (gaps == gaps.round()).all()
    if regular and width / step <= (_DAYS_A_YEAR if whole else _MOST_STEPS):
        warn(
            f"{label} is cyclic over the range of its equally spaced values, so the first and the "
            f"last are the same point. If they are one step apart, like January and December, "
            f"write period={width + step:.6g}; if they are the same, write period={width:.6g}."
        )


def _warn_of_crowding(
    label: str, x: Array, options: dict[str, Any], size: int, levels: dict[str, Array]
) -> None:
    """For equally spaced knots, of which an outlier or a long tail leaves most without data."""
    values, intervals = np.unique(x), max(size - options["degree"], 1)
    if _is_crowded((values - values[0]) / np.ptp(values), intervals, own_range=True):
        cure = "give its period" if options.get("bs") == "cc" else 'write knots="quantile"'
        warn(
            f"Most values of {label} lie in a small part of their range, so most of the basis has "
            f"no data and the curve is too stiff where the data are. Check for outliers; {cure}, "
            "or transform the covariate, as with log()."
        )
        return
    for level, rows in levels.items():
        own = np.unique(x[rows])
        if _is_crowded((own - values[0]) / np.ptp(values), intervals, own_range=False):
            ranks = np.searchsorted(values, own) / len(values)
            cured = options.get("bs") != "cc" and not _is_crowded(ranks, intervals, False)
            cure = 'Write knots="quantile"' if cured else "Raise k"
            warn(
                f"The values of {level} lie in a small part of the range over which all levels "
                f"share their knots, so its curve is too stiff. {cure}, or rescale the covariate "
                "within each level."
            )


def _is_crowded(places: Array, intervals: int, own_range: bool) -> bool:
    """`places` are sorted distinct values, on a scale on which the knots run from 0 to 1."""
    beside_gap = 1 - np.diff(places).max() if own_range else 1.0
    if len(places) < _MANY:
        # A few values, such as doses, are often uneven on purpose.
        return bool(len(places) > 3 and beside_gap < 0.05)
    counts = np.sort(np.histogram(places, 50, (0, 1))[0])[::-1]
    bulk = (1 + np.searchsorted(counts.cumsum(), 0.9 * len(places))) / len(counts)
    squeezed = bulk <= min(0.12, _ENOUGH_INTERVALS / intervals)
    return bool(squeezed or beside_gap < min(1 / 3, _ENOUGH_INTERVALS / intervals))

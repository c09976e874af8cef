"""Warnings for a basis that suits its covariate's values badly."""

import numpy as np

from bayesmixed.common import Array, warn
from bayesmixed.formula.bases import THIN_PLATES, Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.terms.mixed_form import RawBasis, margins

_MANY = 10  # distinct values
_ENOUGH_INTERVALS = 5  # between knots, for a curve of some detail
_MOST_STEPS = 100
_UNLIKE_SPREADS = 20
_DAYS_A_YEAR = 366


def check_coverage(spec: SmoothSpec, basis: RawBasis, x: Array, levels: dict[str, Array]) -> None:
    """`levels` marks, by label, the rows of each curve of a categorical `by`."""
    if "k" not in spec.options:
        return
    for (places, name, options), margin in zip(margins_of(spec), margins(basis), strict=True):
        if options["bs"] in THIN_PLATES:
            _warn_of_units(spec.label, name, x[:, places])
            continue
        is_cyclic, values = options["bs"] == "cc", x[:, places.start]
        if options["knots"] not in ("equal", "quantile") or (is_cyclic and options["period"]):
            continue
        if is_cyclic:
            _warn_of_joined_ends(spec.label, values)
        intervals = max(margin.size - options["degree"], 1)
        distinct = np.unique(values)
        if _is_crowded((distinct - distinct[0]) / np.ptp(distinct), intervals, own_range=True):
            _warn_of_crowding(spec.label, options, name, distinct)
        elif options["knots"] == "equal":
            for level, rows in levels.items():
                own = np.unique(values[rows])
                _check_level(options, f"{name} in {level}", own, distinct, intervals)


def _warn_of_units(label: str, names: str, x: Array) -> None:
    spreads = x.std(axis=0)
    if (ratio := spreads.max() / spreads.min()) > _UNLIKE_SPREADS:
        warn(
            f"{label} takes a step of 1 to be as long in each of {names}, but one's spread is "
            f"{ratio:.0f} times another's, along which the surface can hardly bend. Unless they "
            "share a unit, write te() with a margin for each."
        )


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


def _warn_of_crowding(label: str, options: Options, name: str, distinct: Array) -> None:
    """For a covariate with an outlier or a long tail."""
    # Knots whose spacing is too uneven defeat the arithmetic; a plain P-spline bears the most.
    inner = distinct[max(len(distinct) // 10, 1) : -max(len(distinct) // 10, 1)]
    core = np.ptp(inner) / np.ptp(distinct)
    quantiles_work = core > (
        1e-7 if options["bs"] == "ps" and "neighbours" not in options else 4e-3
    )
    if options["knots"] == "quantile" and quantiles_work:
        return
    cure = f"transform {name}, as with log() or ranks"
    if options["bs"] == "cc":
        cure = "give the period"
    elif (
        quantiles_work
        and options["bs"] != "ad"
        and np.diff(np.quantile(inner, [0, 0.5, 1])).min() > 0.1 * np.ptp(inner)
    ):
        # Under a long tail, unlike outliers, one penalty cannot suit both ends, whatever the knots.
        cure = f'write knots="quantile" or {cure}'
    warn(
        f"In {label}, most values of {name} lie in a small part of their range, "
        f"{100 * core:.2g}% of it, so most of the curve has no data and the rest may be too stiff. "
        f"Mend any outliers; otherwise {cure}."
    )


def _check_level(options: Options, label: str, own: Array, shared: Array, intervals: int) -> None:
    """A level's own distinct values, against those of all levels."""
    if not _is_crowded((own - shared[0]) / np.ptp(shared), intervals, own_range=False):
        return
    ranks = np.searchsorted(shared, own) / len(shared)
    quantiles_work = options["bs"] not in ("cc", "ad") and not _is_crowded(ranks, intervals, False)
    cure = 'Write knots="quantile"' if quantiles_work else "Raise k"
    warn(
        f"The values of {label} lie in a small part of the range over which all levels share "
        f"their knots, so that curve may be too stiff. {cure}, or rescale the covariate within "
        "each level."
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

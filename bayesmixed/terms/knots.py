"""What suits a covariate's values: the layout of knots, a basis, and a cycle's period.

The period of a cyclic smooth whose formula gives none.
The range of the data will not do: it would make January and December one point, or the two ends
of a working day. So the values must go all the way round a cycle that everybody knows.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, warn
from bayesmixed.formula.bases import THIN_PLATES, Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of

_MANY = 10  # distinct values
_ENOUGH_INTERVALS = 5  # between knots, for a curve of some detail
_UNEVEN = 0.3  # Kolmogorov's distance from a uniform covariate; a normal one has about 0.2
_UNLIKE_SPREADS = 20
# By their starts and ends: fractions of a turn, radians, months, hours, weeks, degrees and days.
_CYCLES = (
    (0.0, 1.0),
    (0.0, 2 * np.pi),
    (-np.pi, np.pi),
    (0.5, 12.5),
    (0.0, 24.0),
    (0.5, 52.5),
    (0.0, 360.0),
    (-180.0, 180.0),
    (0.0, 365.0),
    (0.0, 366.0),
)
_WIDEST_GAP = 1 / 8  # of the period, between the last value and the first


def core_fraction(distinct: Array) -> float:
    """The fraction of the range that is left without the outer tenths of the values."""
    outer = max(len(distinct) // 10, 1)
    return float((distinct[-outer - 1] - distinct[outer]) / np.ptp(distinct))


def uneven_layouts(options: Options, distinct: Array) -> list[str]:
    """Those that the basis takes and that its arithmetic bears on these values; the best first."""
    if options["bs"] not in ("ps", "os", "trunc", "radial"):
        return []
    core, is_p_spline = core_fraction(distinct), options["bs"] == "ps"
    least = 1e-7 if is_p_spline and "neighbours" not in options else 4e-3
    # Graded knots would flatten the curve where it leaves the other values for a lone outlier.
    outer = max(len(distinct) // 50, 1)
    if core > least and len(distinct) >= _MANY and not is_uneven(distinct[outer:-outer]):
        return ["quantile"]
    return ["graded"] * (is_p_spline and core > 1e-7) + ["quantile"] * (core > least)


def is_uneven(distinct: Array) -> bool:
    places = (distinct - distinct[0]) / np.ptp(distinct)
    return bool(np.abs(places - np.linspace(0, 1, len(places))).max() > _UNEVEN)


def is_crowded(options: Options, distinct: Array, of_all: Array | None = None) -> bool:
    """Whether equally spaced knots leave these sorted values only a few intervals. Those of one
    level of a `by` have their knots from the values `of_all` levels."""
    spanned = distinct if of_all is None else of_all
    places = (distinct - spanned[0]) / np.ptp(spanned)
    beside_gap = 1 - np.diff(places).max() if of_all is None else 1.0
    if len(places) < _MANY:
        # A few values, such as doses, are often uneven on purpose.
        return bool(len(places) > 3 and beside_gap < 0.05)
    enough = _ENOUGH_INTERVALS / max(min(options["k"], len(spanned)) - options["degree"], 1)
    counts = np.sort(np.histogram(places, 50, (0, 1))[0])[::-1]
    bulk = (1 + np.searchsorted(counts.cumsum(), 0.9 * len(places))) / len(counts)
    return bool(bulk <= min(0.12, enough) or beside_gap < min(1 / 3, enough))


def with_uncrowded_knots(
    spec: SmoothSpec, x: Array, in_order: list[Array], levels: dict[str, Array]
) -> SmoothSpec:
    """Where the formula leaves them open, and equal spacing would put few among the data.

    `in_order` has each covariate's distinct values, and `levels` marks the rows of each curve of a
    categorical `by`.
    """
    for index, (places, _, options) in enumerate(margins_of(spec)):
        if "knots" not in spec.open or options["knots"] != "equal":
            continue
        values, distinct = x[:, places.start], in_order[places.start]
        if len(distinct) > 3 and (layouts := uneven_layouts(options, distinct)):
            by_level = (np.unique(values[rows]) for rows in levels.values())
            if is_crowded(options, distinct) or any(
                is_crowded(options, level, distinct) for level in by_level
            ):
                spec = with_choice(spec, "knots", {index: layouts[0]})
    return spec


def with_choice(spec: SmoothSpec, option: str, by_margin: Mapping[int, Any]) -> SmoothSpec:
    """With other values of an open option, for some margins."""
    old = [margin.options[option] for margin in margins_of(spec)]
    new = [by_margin.get(index, value) for index, value in enumerate(old)]
    if new == old:
        return spec
    value = tuple(new) if spec.kind in ("te", "ti") else new[0]
    chosen = tuple(sorted({*spec.chosen, option}))
    return replace(spec, options=spec.options | {option: value}, chosen=chosen)


def check_coverage(
    spec: SmoothSpec, x: Array, in_order: list[Array], levels: dict[str, Array]
) -> None:
    """`levels` marks, by label, the rows of each curve of a categorical `by`."""
    for places, name, options in margins_of(spec):
        if options["bs"] in THIN_PLATES:
            _warn_of_units(spec.label, name, x[:, places])
        elif options["bs"] != "cc" and options["knots"] in ("equal", "quantile"):
            values, distinct = x[:, places.start], in_order[places.start]
            if is_crowded(options, distinct):
                _warn_of_crowding(spec.label, options, name, distinct)
            elif options["knots"] == "equal":
                for level, rows in levels.items():
                    if is_crowded(options, np.unique(values[rows]), distinct):
                        _warn_of_crowded_level(f"{name} in {level}", options, distinct)


def _warn_of_units(label: str, names: str, x: Array) -> None:
    sds = x.std(axis=0)
    if (ratio := sds.max() / sds.min()) > _UNLIKE_SPREADS:
        warn(
            f"{label} takes a step of 1 to be as long in each of {names}, but one's spread is "
            f"{ratio:.0f} times another's, along which the surface can hardly bend. Unless they "
            "share a unit, write te() with a margin for each."
        )


def _warn_of_crowding(label: str, options: Options, name: str, distinct: Array) -> None:
    """For a covariate with an outlier or a long tail."""
    layouts, core = uneven_layouts(options, distinct), core_fraction(distinct)
    if options["knots"] == "quantile" and ("quantile" in layouts or core > 4e-3):
        return
    cure = f'write knots="{layouts[0]}" or ' if layouts else ""
    warn(
        f"In {label}, most values of {name} lie in a small part of their range, "
        f"{100 * core:.2g}% of it, so most of the curve has no data and the rest may be too stiff. "
        f"Mend any outliers; otherwise {cure}transform {name}, as with log() or ranks."
    )


def _warn_of_crowded_level(label: str, options: Options, of_all: Array) -> None:
    layouts = uneven_layouts(options, of_all)
    cure = f'Write knots="{layouts[0]}"' if layouts else "Raise k"
    warn(
        f"The values of {label} lie in a small part of the range over which all levels share "
        f"their knots, so that curve may be too stiff. {cure}, or rescale the covariate within "
        "each level."
    )


def known_period(label: str, x: Array) -> float:
    values = np.unique(x)
    low, high = values[0], values[-1]
    for start, end in _CYCLES:
        period = end - start
        rounding = 1e-6 * period
        allowed = min(2 * np.diff(values).max(), _WIDEST_GAP * period) + rounding
        is_within = low >= start - rounding and high <= end + rounding
        # Days 1 to 6 of a week lie within 2π, but nobody counts radians in whole numbers.
        has_its_unit = period.is_integer() or (values != values.round()).any()
        if is_within and has_its_unit and period - (high - low) <= allowed:
            return period
    raise DataError(
        f"{label} is cyclic, but its values from {low:.6g} to {high:.6g} do not show the length "
        "of the cycle. Give it, as in period=24 for hours, period=7 for weekdays or period=365.25 "
        f"for dates. If those two values are the same point, as mgcv assumes, write "
        f"period={high - low:.6g}."
    )

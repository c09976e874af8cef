"""Which layouts of knots suit a covariate's values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.formula.bases import Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of

_MANY = 10  # distinct values
_ENOUGH_INTERVALS = 5  # between knots, for a curve of some detail
_UNEVEN = 0.3  # Kolmogorov's distance from a uniform covariate; a normal one has about 0.2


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


def with_uncrowded_knots(spec: SmoothSpec, x: Array, levels: dict[str, Array]) -> SmoothSpec:
    """Where the formula leaves them open, and equal spacing would put few among the data.

    `levels` marks the rows of each curve of a categorical `by`.
    """
    for index, (places, _, options) in enumerate(margins_of(spec)):
        if "knots" not in spec.open or options["knots"] != "equal":
            continue
        distinct = np.unique(values := x[:, places.start])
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

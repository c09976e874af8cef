"""Warnings for a basis that suits its covariate's values badly."""

import numpy as np

from bayesmixed.common import Array, warn
from bayesmixed.formula.bases import THIN_PLATES, Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.terms.knots import core_fraction, is_crowded, uneven_layouts

_UNLIKE_SPREADS = 20


def check_coverage(spec: SmoothSpec, x: Array, levels: dict[str, Array]) -> None:
    """`levels` marks, by label, the rows of each curve of a categorical `by`."""
    for places, name, options in margins_of(spec):
        if options["bs"] in THIN_PLATES:
            _warn_of_units(spec.label, name, x[:, places])
        elif options["bs"] != "cc" and options["knots"] in ("equal", "quantile"):
            distinct = np.unique(values := x[:, places.start])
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

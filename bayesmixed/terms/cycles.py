"""The period of a cyclic smooth whose formula gives none.

The range of the data will not do: it would make January and December one point, or the two ends
of a working day. So the values must go all the way round a cycle that everybody knows.
"""

import numpy as np

from bayesmixed.common import Array, DataError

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

"""The unpenalised splines ``bs()`` and ``ns()``, with the columns that they have in R."""

import numpy as np
from scipy.interpolate import BSpline

from bayesmixed.common import Array, DataError, warn
from bayesmixed.formula.settings import Settings
from bayesmixed.terms.splines import BSplines
from bayesmixed.terms.summaries import quantiles

MAX_DEGREE = 10
MAX_KNOTS = 1000


def _degree(settings: Settings) -> int:
    if (degree := settings.count("degree", 1, default=3)) > MAX_DEGREE:
        raise settings.refusal(f"degree is above the limit of {MAX_DEGREE}")
    return degree


def find_knots(settings: Settings, x: Array, weights: Array) -> Array:
    """The inner knots, between the two on the boundary."""
    label = settings.call.label
    ends = np.sort(np.array(settings.numbers("Boundary.knots") or (x.min(), x.max()), float))
    if len(ends) != 2 or not np.isfinite(ends).all():
        raise settings.refusal("Boundary.knots must be two finite numbers")
    inside = (x >= ends[0]) & (x <= ends[1])
    if ends[0] == ends[1] or not inside.any():
        raise DataError(f"{label} has no range of values to span. Remove it, or mend its ends.")
    without_knots = _degree(settings) if settings.call.calls("bs") else 1
    without_knots += settings.flag("intercept")
    count = settings.count("df", without_knots, default=without_knots) - without_knots
    given = settings.numbers("knots")
    if max(count, len(given or ())) > MAX_KNOTS:
        raise settings.refusal(f"there are more knots than the limit of {MAX_KNOTS}")
    if given is None:
        inner = quantiles(x[inside], weights[inside], np.linspace(0, 1, count + 2)[1:-1])
    else:
        inner = np.sort(np.array(given, float))
        if settings.values("df") and count != len(given):
            raise settings.refusal(f"the knots give df={without_knots + len(given)}. Remove df")
    if not (kept := (inner > ends[0]) & (inner < ends[1])).all():
        warn(
            f"{label} has {(~kept).sum()} knot(s) at or beyond the ends of its range, as happens "
            "when many values tie there. Dropped them, and as many columns."
        )
    return np.r_[ends[0], inner[kept], ends[1]]


def spline_columns(settings: Settings, x: Array, knots: Array) -> Array:
    degree, first = _degree(settings), int(not settings.flag("intercept"))
    splines = BSplines(np.pad(knots, degree, mode="edge"), degree)
    if settings.call.calls("ns"):
        return splines.curves(x, natural_coefficients(splines, first))
    if beyond := np.sum((x < knots[0]) | (x > knots[-1])):
        warn(
            f"{beyond} value(s) lie outside the range of {settings.call.label}, where its "
            "polynomials continue and can swing widely. Those of ns() go straight on."
        )
    return BSpline(splines.knots, np.eye(splines.size)[:, first:], degree)(x)


def natural_coefficients(splines: BSplines, first: int = 0) -> Array:
    """Combinations of the B-splines, from the `first` on, that do not bend at the ends."""
    bends = splines(np.array(splines.limits[0]), derivative=2)[:, first:]
    return np.pad(np.linalg.qr(bends.T, mode="complete")[0][:, 2:], ((first, 0), (0, 0)))

"""The options ``df=`` and ``sp=``, which take a term's smoothness out of the likelihood's hands."""

import math
from numbers import Real

from bayesmixed.common import FormulaError, warn
from bayesmixed.formula.bases import Options
from bayesmixed.formula.records import Smoothing

SMOOTHING_OPTIONS = ("df", "sp")
_P_SPLINES = ("ps", "cp")


def read_smoothing(kind: str, label: str, given: Options, options: Options) -> Smoothing | None:
    """From the options as they were `given`, and with their defaults."""
    asked = [name for name in SMOOTHING_OPTIONS if name in given]
    if not asked:
        return None
    (name, *others), value = asked, given[asked[0]]
    if others:
        raise FormulaError(f"In {label}, df and sp both set the smoothness. Keep one.")
    if kind == "fs" or "penalties" in options:
        raise FormulaError(f"{label} has several variances, which the data set. Remove {name}.")
    if options.get("fx") is True or (kind in ("te", "ti") and all(options.get("fx", [False]))):
        raise FormulaError(f"{label} has no penalty for {name} to set. Remove it, or remove fx.")
    if value == "cv":
        return Smoothing("cv")
    if name == "sp":
        _check_scale(kind, label, given, options)
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise FormulaError(
            f"In {label}, {name} must be a positive number or 'cv', not {value!r}. Leave it out "
            "for the data to choose, or write fx=TRUE for no penalty."
        )
    return Smoothing(name, float(value))


def _check_scale(kind: str, label: str, given: Options, options: Options) -> None:
    """The same sp means quite another curve on another basis."""
    if kind != "s" or given.get("bs", options["bs"]) not in _P_SPLINES:
        raise FormulaError(
            f"In {label}, sp would not have mgcv's scale, which it has only for bs='ps' and "
            "bs='cp'. Give the effective degrees of freedom instead, as in df=5."
        )
    if not given.keys() & {"bs", "degree", "order", "knots"}:
        warn(
            f"In {label}, sp is that of a P-spline, and not of mgcv's default thin plate. Write "
            "bs='ps' to confirm that, or give df."
        )

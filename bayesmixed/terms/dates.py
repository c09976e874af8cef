"""Which expressions are dates, and of which zone, by what an evaluator has `learnt`."""

from typing import Any

import pandas as pd

from bayesmixed.common import Array, DataError
from bayesmixed.data import times
from bayesmixed.formula.records import Expression

_KEEP_DATES = ("I", "ifelse", "minimum", "maximum", "min", "max", "mean", "median", "quantile")


def as_numbers(values: pd.Series, name: str, learnt: dict[str, Any]) -> Array:
    """Dates and durations count in days. A column must keep the kind that it had in the fit."""
    kind = {"M": "date", "m": "duration"}.get(values.dtype.kind, "number")
    if (fitted := learnt.setdefault(f"kind:{name}", kind)) != kind:
        raise DataError(f"{name} holds {kind}s, but held {fitted}s in the fit. Convert it back.")
    if kind == "date":
        # One origin for all columns keeps differences between dates right.
        if "origin:" not in learnt:
            learnt["origin:"] = str(times.in_utc(values).to_numpy().min())
        return times.days_since(learnt["origin:"], values)
    return values.to_numpy() / times.DAY if kind == "duration" else values.to_numpy(dtype=float)


def is_date(expression: Expression, learnt: dict[str, Any]) -> bool:
    """A date counts from the fit's origin. A difference of two dates does not."""
    if expression.kind == "column":
        return learnt.get(f"kind:{expression.value}") == "date"
    dates = sum(is_date(argument, learnt) for argument in expression.arguments)
    if expression.calls("add", "subtract"):
        return dates == 1
    return expression.calls(*_KEEP_DATES) and dates > 0


def check_zones(call: Expression, learnt: dict[str, Any]) -> None:
    zones = set().union(*(zones_of(argument, learnt) for argument in call.arguments))
    if "" in zones and len(zones) > 1:
        raise DataError(
            f"In {call.label}, only one of the times has a zone, so the other could be "
            f"local time or UTC. Give it its zone, as with .dt.tz_localize({max(zones)!r})."
        )


def zones_of(expression: Expression, learnt: dict[str, Any]) -> set[str]:
    """Of the dates that an expression gives, even as numbers; "" stands for no zone."""
    if expression.calls("as.numeric", "as.integer"):
        return zones_of(expression.arguments[0], learnt)
    if not is_date(expression, learnt):
        return set()
    if expression.kind == "column":
        return {learnt.get(f"zone:{expression.value}", "")}
    return set().union(*(zones_of(argument, learnt) for argument in expression.arguments))

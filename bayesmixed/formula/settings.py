"""The settings of a call, such as ``c(0, 2 * pi)``: short vectors, not one value a row."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from bayesmixed.common import FormulaError, check_count
from bayesmixed.formula.functions import NUMPY_FUNCTIONS, SUMMARIES, argument
from bayesmixed.formula.records import Expression

MAX_VALUES = 10_000
Values = tuple[Any, ...]
Summarise = Callable[[Expression], Values]


class Settings:
    """Hands out a call's settings, checked. `summarise` answers for the likes of ``mean(x)``."""

    def __init__(self, call: Expression, summarise: Summarise | None = None) -> None:
        self.call, self.summarise = call, summarise

    def values(self, name: str) -> Values | None:
        given = argument(self.call, name)
        return None if given is None else vector(given, self.summarise)

    def numbers(self, name: str) -> Values | None:
        values = self.values(name)
        if values is not None and not all(_is_number(value) for value in values):
            raise self.refusal(f"{name} must hold numbers")
        return values

    def one(self, name: str, kind: Any, wanted: str, default: Any = None) -> Any:
        if (values := self.values(name)) is None:
            return default
        if len(values) != 1 or not isinstance(values[0], kind) or values[0] in (np.inf, -np.inf):
            raise self.refusal(f"{name} must be {wanted}")
        return values[0]

    def number(self, name: str, default: float | None = None) -> Any:
        return self.one(name, Real, "one finite number", default)

    def flag(self, name: str, default: bool = False) -> bool:
        return self.one(name, bool, "TRUE or FALSE", default)

    def count(self, name: str, least: int, default: int | None = None) -> Any:
        if (value := _plain(self.number(name, default))) is not None:
            check_count(f"In {self.call.label}, {name}", value, least, FormulaError)
            if value > MAX_VALUES:
                raise self.refusal(f"{name} is above the limit of {MAX_VALUES}")
        return value

    def refusal(self, reason: str) -> FormulaError:
        return FormulaError(f"In {self.call.label}, {reason}.")


def vector(expression: Expression, summarise: Summarise | None = None) -> Values:
    """The values of numbers, strings and summaries, and of lists, sequences and sums of them."""
    if expression.kind == "constant" and expression.value is not None:
        return (expression.value,)
    if expression.calls(*SUMMARIES) and summarise:
        return summarise(expression)
    if expression.calls("seq", "from_to"):
        return _sequence(Settings(expression, summarise))
    is_arithmetic = expression.calls(*NUMPY_FUNCTIONS) and (
        len(expression.arguments) == NUMPY_FUNCTIONS[expression.value].nin
    )
    if not (is_arithmetic or expression.calls("c")):
        raise not_written_out(expression.label)
    parts = [vector(part, summarise) for part in expression.arguments]
    joined = tuple(value for part in parts for value in part)
    if not is_arithmetic:
        return joined
    if all(map(_is_number, joined)) and len({len(part) for part in parts} - {1}) <= 1:
        with np.errstate(all="ignore"):
            values = NUMPY_FUNCTIONS[expression.value](*(np.array(part, float) for part in parts))
        if not np.isnan(values).any():
            return tuple(map(_plain, values.tolist()))
    raise FormulaError(
        f"{expression.label} is undefined. It needs numbers, in lists of one length."
    )


def not_written_out(label: str) -> FormulaError:
    return FormulaError(
        f"The option {label!r} must be written out as a number, a quoted string or a list: a "
        "formula cannot see Python variables."
    )


def _sequence(settings: Settings) -> Values:
    start, stop = settings.number("from"), settings.number("to")
    step, count = settings.number("by"), settings.count("length.out", 1)
    if start is None or (stop, step, count).count(None) != 1 + (step is None and count is None):
        raise settings.refusal("give from, and then to alone or two of to, by and length.out")
    if count is None:
        step = (1 if stop >= start else -1) if step is None else step
        if step == 0 or not 0 <= (stop - start) / step < MAX_VALUES:
            raise settings.refusal(f"the end must be reached, in under {MAX_VALUES} steps")
        count = int((stop - start) / step + 1e-10) + 1
    if step is None:
        return tuple(map(_plain, np.linspace(float(start), float(stop), count).tolist()))
    values = float(start) + float(step) * np.arange(count)
    if stop is not None:  # rounding must not carry the last value past the end
        values = values.clip(float(min(start, stop)), float(max(start, stop)))
    return tuple(map(_plain, values.tolist()))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value

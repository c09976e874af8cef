"""The way back from a transformed response, such as log(y), to y.

A ratio of logarithms would change with the unit of y, so ratios are taken on y's own scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.formula.functions import SUMMARIES, argument
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

# From a function's values: those of its argument, and their slopes.
Inverse = Callable[[Array], tuple[Array, Any]]

_LOGARITHMS = ("log", "log2", "log10")
_LINEAR = ("I", "add", "subtract", "multiply", "negative", "positive")


def _within(values: Array, low: float, high: float = np.inf) -> Array:
    return np.where((values >= low) & (values <= high), values, np.nan)


def _power_of(base: float) -> Inverse:
    return lambda z: (base**z, np.log(base) * base**z)


def _root(power: float) -> Inverse:
    return lambda z: (_within(z, 0) ** (1 / power), _within(z, 0) ** (1 / power - 1) / power)


def _line(shift: float, factor: float) -> Inverse:
    return lambda z: (shift + factor * z, factor)


_INVERSES: dict[str, Inverse] = {
    **dict.fromkeys(("I", "positive"), _line(0, 1)),
    "negative": _line(0, -1),
    "log2": _power_of(2.0),
    "log10": _power_of(10.0),
    "log1p": lambda z: (np.expm1(z), np.exp(z)),
    "exp": lambda z: (np.log(z), 1 / z),
    "expm1": lambda z: (np.log1p(z), 1 / (1 + z)),
    "sqrt": _root(0.5),
    "square": _root(2),
    "qlogis": lambda z: (special.expit(z), special.expit(z) * special.expit(-z)),
    "asin": lambda z: (np.sin(_within(z, -np.pi / 2, np.pi / 2)), np.cos(z)),
    "asinh": lambda z: (np.sinh(z), np.cosh(z)),
    "atanh": lambda z: (np.tanh(z), np.cosh(z) ** -2),
}


class Transformation(NamedTuple):
    """The functions around the response, from the outside in."""

    calls: tuple[Expression, ...]
    inverses: tuple[Inverse, ...]
    original: Expression

    def undone(self, values: Array) -> tuple[Array, Array]:
        """With their slopes. A value that no response could give is NaN."""
        slopes = np.ones_like(values)
        with np.errstate(all="ignore"):
            for inverse in self.inverses:
                values, slope = inverse(values)
                slopes = slopes * slope
        return values, slopes

    @property
    def is_logarithm(self) -> bool:
        return len(self.calls) == 1 and self.calls[0].calls(*_LOGARITHMS)

    @property
    def is_of_chances(self) -> bool:
        """Whether it stretches a proportion, as the logit and the arcsine of the root do."""
        calls = tuple(call.value for call in self.calls if not call.calls("I"))
        return calls in (("qlogis",), ("asin", "sqrt"))


def find_transformation(response: Expression, evaluator: Evaluator) -> Transformation | None:
    """None where the response is a quantity in its own right, such as ``I(100 - score)``."""
    calls, inverses, inside = [], [], response
    while undoing := _undoing(inside, evaluator):
        calls.append(inside)
        inside, inverse = undoing
        inverses.append(inverse)
    if any(part.calls(*_LOGARITHMS, "log1p") and part.columns for part in inside.parts()):
        raise ValueError(
            f"A ratio of {response.label} would be one of logarithms, which depends on their unit. "
            "Use kind='difference', or write the response as one logarithm, such as log(a / b)."
        )
    if all(map(_is_linear, calls)):
        return None
    return Transformation(tuple(calls), tuple(inverses), inside)


def _is_linear(call: Expression) -> bool:
    return call.calls(*_LINEAR) or (call.calls("divide") and _is_constant(call.arguments[1]))


def _is_constant(expression: Expression) -> bool:
    """A summary such as mean(y) is frozen at the fit."""
    if expression.kind == "column":
        return False
    return expression.calls(*SUMMARIES) or all(map(_is_constant, expression.arguments))


def _undoing(call: Expression, evaluator: Evaluator) -> tuple[Expression, Inverse] | None:
    """The argument that varies and the way back to it, if there is one."""
    varying = [part for part in call.arguments if not _is_constant(part)]
    if len(varying) != 1:
        return None
    inside, inverse = varying[0], _INVERSES.get(call.value)
    if call.calls("log"):
        base = argument(call, "base")
        inverse = _power_of(np.e if base is None else evaluator.numbers(base)[0])
    elif call.calls("scale", "center"):
        before, after = evaluator.numbers(inside), evaluator.numbers(call)
        factor = np.ptp(before) / np.ptp(after)
        inverse = _line(before[0] - factor * after[0], factor)
    elif call.calls("add", "subtract", "multiply", "divide", "power"):
        is_first = call.arguments[0] is inside
        inverse = _of_arithmetic(call, evaluator.numbers(call.arguments[is_first])[0], is_first)
    if inverse and call.calls("square", "power") and (evaluator.numbers(inside) < 0).any():
        return None  # the sign may be lost
    return (inside, inverse) if inverse else None


def _of_arithmetic(call: Expression, constant: float, is_first: bool) -> Inverse:
    """`is_first` says where the argument that varies stands."""
    match call.value:
        case "add":
            return _line(-constant, 1)
        case "subtract":
            return _line(constant, 1 if is_first else -1)
        case "multiply":
            return _line(0, 1 / constant)
        case "divide":
            return _line(0, constant) if is_first else lambda z: (constant / z, -constant / z**2)
    if is_first:
        return _root(constant)
    return lambda z: (np.log(z) / np.log(constant), 1 / (z * np.log(constant)))

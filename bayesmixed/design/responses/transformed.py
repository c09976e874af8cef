"""The Jacobian that turns the density of a response such as log(y) into that of y."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, FitWarning, warn
from bayesmixed.design.design import Design
from bayesmixed.formula.functions import VECTORS
from bayesmixed.formula.records import Expression, covariate_columns
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator

_DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    **dict.fromkeys(("I", "center", "as.numeric", "positive"), np.ones_like),
    "negative": lambda x: -np.ones_like(x),
    "abs": np.sign,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "square": lambda x: 2 * x,
    **dict.fromkeys(("exp", "expm1"), np.exp),
    "log": lambda x: 1 / x,
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "asin": lambda x: (1 - x**2) ** -0.5,
    "acos": lambda x: -((1 - x**2) ** -0.5),
    "atan": lambda x: 1 / (1 + x**2),
    "sinh": np.cosh,
    "cosh": np.sinh,
    "tanh": lambda x: np.cosh(x) ** -2,
    "asinh": lambda x: (1 + x**2) ** -0.5,
    "atanh": lambda x: 1 / (1 - x**2),
    "qlogis": lambda x: 1 / (x * (1 - x)),
    "plogis": lambda x: special.expit(x) * special.expit(-x),
}
# In the first argument, and in the second.
_PARTIALS: dict[str, Callable[[Array, Array], tuple[Array | float, Array | float]]] = {
    "add": lambda a, b: (1.0, 1.0),
    "subtract": lambda a, b: (1.0, -1.0),
    "multiply": lambda a, b: (b, a),
    "divide": lambda a, b: (1 / b, -a / b**2),
    "power": lambda a, b: (b * a ** (b - 1), a**b * np.log(a)),
    "minimum": lambda a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    "maximum": lambda a, b: (1.0 * (a >= b), 1.0 * (a < b)),
}


class Scored(NamedTuple):
    """What a model's scores are densities of, by observation."""

    values: Array
    log_jacobian: Array


def scored_response(design: Design) -> Scored:
    """The response's first column that is no covariate, where the response is a one-to-one function
    of it. Probabilities, such as those of counts and of censored rows, need no Jacobian."""
    response, family, y = (
        measured(design.structure.formula.response),
        design.family,
        design.response.y,
    )
    as_written = Scored(y, np.zeros(len(y)))
    if response.kind != "call" or not family.is_continuous or not response.columns:
        return as_written
    covariates = covariate_columns(design.structure.formulas)
    name = min(response.columns, key=lambda column: column in covariates)
    evaluator = design.evaluator()
    if evaluator.is_factor(column := Expression(name, "column", name)):
        return as_written

    has_density = (
        np.isnan(design.response.lower) if len(design.response.lower) else np.full(len(y), True)
    )
    has_density &= ~(family.has_atom & (y == 0))
    with np.errstate(all="ignore"):
        slopes = _slopes(response, name, evaluator)
    is_singular = has_density & ~(np.isfinite(slopes) & (slopes != 0))
    if is_singular.any() and slopes.any() and evaluator.frame[name].dtype.kind in "iuf":
        slopes = np.where(is_singular, _secants(response, name, evaluator), slopes)
    used = slopes[has_density]
    turns = len(response.columns) == 1 and (used > 0).any() and (used < 0).any()
    if turns or not (np.isfinite(used) & (used != 0)).all():
        warn(
            f"{response.label} is not one-to-one in {name}, so its scores are densities of "
            f"{response.label} itself. Compare them only with those of the same response.",
            FitWarning,
        )
        return as_written
    if is_singular.any():
        warn(
            f"The slope of {response.label} is zero or infinite in some rows. Their scores take "
            f"its mean slope up to halfway to the next value of {name}, as for rounded data.",
            FitWarning,
        )
    return Scored(evaluator.numbers(column), np.log(np.abs(np.where(has_density, slopes, 1))))


def _slopes(expression: Expression, name: str, evaluator: Evaluator) -> Array:
    """By the chain rule. Steps are flat, and summaries such as mean(y) count as constants."""
    flat = np.zeros(len(evaluator.frame))
    if name not in expression.columns or expression.calls(*VECTORS):
        return flat
    if expression.kind == "column":
        return flat + 1
    first, *others = expression.arguments
    if expression.calls("ifelse"):
        yes, no = (_slopes(branch, name, evaluator) for branch in others)
        return np.where(evaluator.numbers(first) != 0, yes, no)
    if expression.calls(*_PARTIALS) and len(others) == 1:
        partials = _PARTIALS[expression.value](*map(evaluator.numbers, expression.arguments))
        both = (_slopes(argument, name, evaluator) for argument in expression.arguments)
        return sum((np.where(b == 0, 0, a * b) for a, b in zip(partials, both, strict=True)), flat)
    if not expression.calls(*_DERIVATIVES, "scale") or evaluator.is_factor(first):
        return flat
    inner = _slopes(first, name, evaluator)
    if expression.calls("scale"):
        return inner * np.ptp(evaluator.numbers(expression)) / np.ptp(evaluator.numbers(first))
    if expression.calls("log") and others:
        inner = inner / np.log(evaluator.numbers(others[0]))
    return _DERIVATIVES[expression.value](evaluator.numbers(first)) * inner


def _secants(response: Expression, name: str, evaluator: Evaluator) -> Array:
    """Up to halfway to the column's next value, or from the largest to the one before it."""
    values = evaluator.frame[name].to_numpy(dtype=float)
    distinct, places = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        return np.full(len(values), np.nan)
    steps = (np.append(distinct[1:], distinct[-2])[places] - values) / 2
    moved = replace(evaluator, frame=evaluator.frame.assign(**{name: values + steps}))
    return (moved.numbers(response) - evaluator.numbers(response)) / steps

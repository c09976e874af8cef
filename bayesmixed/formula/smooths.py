"""The table of penalised terms, and the reading of their options."""

import ast
import itertools
from numbers import Real
from typing import Any, NamedTuple

from bayesmixed.common import FormulaError, check_choice, check_count
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.syntax import function_name

MAX_BASIS = 1000
MAX_ORDER = 6


class SmoothKind(NamedTuple):
    arguments: int
    defaults: dict[str, Any]


_SPLINE = {"degree": 3, "order": 2, "knots": "equal"}
SMOOTH_KINDS = {
    "s": SmoothKind(1, {"k": 20, **_SPLINE, "bs": "ps", "period": None}),
    "te": SmoothKind(2, {"k": 7, **_SPLINE, "neighbours": 4}),
    "mrf": SmoothKind(1, {"graph": None}),
    "rw": SmoothKind(1, {"order": 1}),
    "fs": SmoothKind(2, {"k": 8, **_SPLINE, "bs": "ps", "period": None}),
}
# The options that mean nothing for each basis.
_BASES = {
    "ps": ("period",),
    "os": ("period",),
    "trunc": ("period", "order"),
    "radial": ("period", "order", "degree"),
    "cc": ("knots",),
}


def read_smooth(node: ast.Call, reader: Reader) -> SmoothSpec:
    name = function_name(node)
    kind = SMOOTH_KINDS[name]
    if len(node.args) != kind.arguments:
        surface = " For a surface write te(x, z), and for a curve in each cluster fs(x, g)." * (
            name == "s"
        )
        raise FormulaError(
            f"In {reader.label(node)}, {name}() takes {kind.arguments} covariate(s). "
            f"Give options by name, from: {', '.join(kind.defaults)}.{surface}"
        )
    label = smooth_label(node, reader)
    by = [reader.variable(k.value) for k in node.keywords if k.arg == "by" and name != "fs"]
    others = [k for k in node.keywords if k.arg != "by" or name == "fs" or len(by) > 1]
    known = [*kind.defaults, *["by"] * (name != "fs")]
    given = reader.options(ast.Call(node.func, [], others), label, known)
    covariates = tuple(reader.variable(argument) for argument in node.args)
    if len(set(covariates)) < len(covariates):
        raise FormulaError(f"{label} needs two different covariates.")
    return SmoothSpec(label, name, covariates, checked_options(name, label, given), *by)


def smooth_label(node: ast.Call, reader: Reader) -> str:
    parts = [reader.label(argument) for argument in node.args]
    parts += [f"by={reader.label(k.value)}" for k in node.keywords if k.arg == "by"]
    return f"{function_name(node)}({', '.join(parts)})"


def checked_options(name: str, label: str, given: dict[str, Any]) -> dict[str, Any]:
    """Fill in a term's defaults and refuse impossible options."""
    for option in given:
        check_choice(f"option of {label}:", option, SMOOTH_KINDS[name].defaults, FormulaError)
    options = SMOOTH_KINDS[name].defaults | given
    for option in {"degree", "order"} & options.keys():
        check_count(f"In {label}, {option}", options[option], 0, FormulaError)
        if options[option] > MAX_ORDER:
            raise FormulaError(f"In {label}, {option} is above the limit of {MAX_ORDER}.")
    if "k" not in options:
        return options

    basis = options.get("bs", "ps")
    if basis == "re":
        raise FormulaError(f"In place of {label} with bs='re', write a bar: (1 | group).")
    check_choice(f"basis of {label}:", basis, _BASES, FormulaError)
    for option in given.keys() & _BASES[basis]:
        raise FormulaError(f"In {label}, {option} does not apply to bs={basis!r}. Remove it.")
    if basis == "os" and options["order"] > options["degree"]:
        raise FormulaError(f"In {label}, the penalised derivative (order) must not exceed degree.")
    if options.get("neighbours", 4) not in (4, 8):
        raise FormulaError(f"In {label}, neighbours must be 4 or 8.")
    _check_knots(name, label, options, given)
    sizes = (
        options["k"]
        if name == "te" and isinstance(options["k"], tuple)
        else (options["k"],) * (1 + (name == "te"))
    )
    least, total = max(options["degree"] + (basis == "trunc"), options["order"], 1) + 1, 1
    for size in sizes:
        check_count(f"In {label}, with that degree and order, k", size, least, FormulaError)
        total *= size
    if total > MAX_BASIS or len(sizes) != 1 + (name == "te"):
        raise FormulaError(
            f"In {label}, k must be one number a covariate, with a product up to the limit of "
            f"{MAX_BASIS}. The penalty sets the smoothness, so a few dozen are nearly always "
            "enough."
        )
    return options | {"k": sizes} if name == "te" else options


def _check_knots(name: str, label: str, options: dict[str, Any], given: dict[str, Any]) -> None:
    knots, period = options["knots"], options.get("period")
    if isinstance(knots, str):
        check_choice(f"knots of {label}:", knots, ("equal", "quantile"), FormulaError)
    elif name == "te" or "k" in given or not _increasing(knots):
        raise FormulaError(
            f"In {label}, knots must be 'equal', 'quantile' or, for one covariate and in place of "
            "k, an increasing list of the inner knots."
        )
    else:
        options["k"] = len(knots) + (2 if options["bs"] == "radial" else options["degree"] + 1)
    if period is not None and not (
        _increasing((0, period)) or (_increasing(period) and len(period) == 2)
    ):
        raise FormulaError(f"In {label}, period must be a positive length, or [start, end].")


def _increasing(values: Any) -> bool:
    if not (isinstance(values, tuple) and values and all(isinstance(v, Real) for v in values)):
        return False
    return all(a < b for a, b in itertools.pairwise(values))

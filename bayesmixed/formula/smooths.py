"""The table of penalised terms, and the reading of their options."""

import ast
from typing import Any, NamedTuple

from bayesmixed.common import FormulaError, check_choice, check_count
from bayesmixed.formula.expressions import Reader, function_name
from bayesmixed.formula.records import SmoothSpec

MAX_BASIS = 1000


class SmoothKind(NamedTuple):
    covariates: int
    defaults: dict[str, Any]


SMOOTH_KINDS = {"s": SmoothKind(1, {"k": 20, "degree": 3, "order": 2, "bs": "ps"})}


def read_smooth(node: ast.Call, reader: Reader) -> SmoothSpec:
    name = function_name(node)
    kind = SMOOTH_KINDS[name]
    if len(node.args) != kind.covariates:
        raise FormulaError(
            f"In {reader.label(node)}, {name}() takes {kind.covariates} covariate(s). "
            f"Give options by name, from: {', '.join(kind.defaults)}."
        )
    label = smooth_label(node, reader)
    given = reader.options(node, label, kind.defaults)
    covariates = tuple(reader.variable(argument) for argument in node.args)
    return SmoothSpec(label, name, covariates, checked_options(name, label, given))


def smooth_label(node: ast.Call, reader: Reader) -> str:
    return f"{function_name(node)}({', '.join(map(reader.label, node.args))})"


def checked_options(name: str, label: str, given: dict[str, Any]) -> dict[str, Any]:
    """Fill in a term's defaults and refuse impossible options."""
    options = SMOOTH_KINDS[name].defaults | given
    check_choice(f"basis of {label}:", options["bs"], ["ps"], FormulaError)
    for option in ("degree", "order"):
        check_count(f"In {label}, {option}", options[option], 0, FormulaError)
    least = max(options["degree"], options["order"], 1) + 1
    check_count(f"In {label}, with that degree and order, k", options["k"], least, FormulaError)
    if options["k"] > MAX_BASIS:
        raise FormulaError(
            f"In {label}, k is above the limit of {MAX_BASIS}. The penalty sets the smoothness, "
            "so 20 to 40 is nearly always enough."
        )
    return options

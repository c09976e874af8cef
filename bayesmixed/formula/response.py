"""The left side of the mean's formula: a response, and what is known about it beforehand.

Each form becomes one call around the response, under the response's label:

    y | trials(n)            cbind(y, n − y)
    y | se(s)                se(y, s)
    y | cens(status, upper)  cens(y, status, upper), in which y is the default for upper
    censored(y, status)      censored(y, status, y); an upper end stands between the two
    Surv(entry, time, event) Surv(time, event, entry), in which 0 is the default for entry
"""

import ast

from bayesmixed.common import FormulaError
from bayesmixed.formula.algebra import split_outside_brackets
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.records import Expression
from bayesmixed.formula.syntax import function_name, without_option

# The calls that wrap a response, each with its number of arguments once defaults are filled in.
MARKS = {"se": 2, "cens": 3, "censored": 3, "Surv": 3}
CENSORING = ("cens", "censored", "Surv")
ZERO = Expression("0", "constant", 0)
_AFTER_BAR = {"trials": ("x",), "se": ("x",), "cens": ("x", "y2")}
_ELSEWHERE = {
    "weights": "Pass repeats=, precision= or probability_weights= to Model.",
    "rate": "Add offset(log(exposure)) to the terms.",
    "trunc": "For counts that cannot be zero, use a hurdle family.",
}


def measured(response: Expression) -> Expression:
    """The response without its censoring or its standard errors."""
    return response.arguments[0] if response.calls(*MARKS) else response


def among_trials(hits: Expression, trials: Expression, label: str) -> Expression:
    misses = Expression(f"{trials.label} - {hits.label}", "call", "subtract", (trials, hits))
    return Expression(label, "call", "cbind", (hits, misses))


def trials_of(response: Expression) -> Expression:
    """Of cbind(hits, misses). In cbind(k, n − k), they do not depend on k."""
    hits, misses = response.arguments
    if misses.calls("subtract") and misses.arguments[1] == hits:
        return misses.arguments[0]
    return Expression(f"{hits.label} + {misses.label}", "call", "add", (hits, misses))


def read_left_side(text: str, reader: Reader) -> Expression:
    left, *additions = split_outside_brackets(text, "|")
    node = reader.syntax(left)
    if len(additions) == 1 and function_name(node) not in CENSORING:
        addition = reader.syntax(additions[0])
        if _is_addition(addition):
            return _with_addition(reader.variable(node), addition, reader)
    if not additions and isinstance(node, ast.Call):
        if function_name(node) == "Surv":
            return _survival(node, reader)
        if function_name(node) == "censored":
            return _censored(node, reader)
    return reader.variable(reader.syntax(text))


def _addition_name(node: ast.expr) -> str:
    return function_name(node).removeprefix("resp_")


def _is_addition(node: ast.expr) -> bool:
    """Otherwise the bar is a logical or."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _is_addition(node.left) or _is_addition(node.right)
    return _addition_name(node) in (*_AFTER_BAR, *_ELSEWHERE)


def _with_addition(y: Expression, node: ast.expr, reader: Reader) -> Expression:
    shown, name = f"{y.label} | {reader.label(node)}", _addition_name(node)
    if not isinstance(node, ast.Call) or name in _ELSEWHERE:
        cures = [cure for other, cure in _ELSEWHERE.items() if f"{other}(" in reader.label(node)]
        raise FormulaError(
            f"In {shown}, only one of trials(), cens() and se() can follow the bar. "
            + " ".join(cures)
        )
    if name == "se":
        node = _without_sigma(node, shown)
    first, *rest = _arguments(node, _AFTER_BAR[name], 1, reader)
    if name == "trials":
        return among_trials(y, first, y.label)
    return Expression(y.label, "call", name, (y, first, *rest, y)[: MARKS[name]])


def _without_sigma(node: ast.Call, shown: str) -> ast.Call:
    """brms's second argument adds a residual variance."""
    node, named = without_option(node, "sigma")
    if not all(isinstance(flag, ast.Constant) and not flag.value for flag in node.args[1:] + named):
        raise FormulaError(
            f"In {shown}, drop the sigma option. The same model has an effect for each row: give "
            "the rows a column of labels, and add (1 | that_column)."
        )
    return ast.Call(node.func, node.args[:1], node.keywords)


def _arguments(
    node: ast.Call, names: tuple[str, ...], least: int, reader: Reader
) -> list[Expression]:
    """Those that are given, in the order of R's names for them."""
    by_name = {keyword.arg: keyword.value for keyword in node.keywords}
    free = [name for name in names if name not in by_name]
    given = by_name | dict(zip(free, node.args, strict=False))
    if len(node.args) > len(free) or not by_name.keys() <= set(names) or len(given) < least:
        count = f"{least} to {len(names)}" if least < len(names) else least
        raise FormulaError(f"In {reader.label(node)}, give {count} argument(s) and no options.")
    return [reader.expression(given[name]) for name in names if name in given]


def _censored(node: ast.Call, reader: Reader) -> Expression:
    y, *upper, status = _arguments(node, ("y", "upper", "status"), 2, reader)
    return Expression(y.label, "call", "censored", (y, status, *(upper or [y])))


def _survival(node: ast.Call, reader: Reader) -> Expression:
    plain, kinds = without_option(node, "type")
    if not set(map(reader.literal, kinds)) <= {"right", "counting"}:
        raise FormulaError(
            f"In place of {reader.label(node)}, write time | cens(status, upper), in which status "
            "is 'none', 'left', 'right' or 'interval'."
        )
    parts = _arguments(plain, ("time", "time2", "event"), 1, reader)
    *entry, time, event = parts if len(parts) > 1 else (*parts, Expression("1", "constant", 1))
    if not time.columns:
        raise FormulaError(f"{time.label} names no column. Write columns without quotes.")
    return Expression(time.label, "call", "Surv", (time, event, *(entry or [ZERO])))

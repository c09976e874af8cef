"""Function calls in a formula, read into trees. Nothing is ever evaluated as Python."""

import ast
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesmixed.common import FormulaError, check_choice, suggestion
from bayesmixed.formula.algebra import closing_bracket, split_outside_brackets
from bayesmixed.formula.aliases import Aliases
from bayesmixed.formula.records import Expression

ELEMENTWISE = (
    *("abs", "sqrt", "square", "exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "tanh", "floor", "ceil", "sign"),
)
# The number of arguments of each function.
FUNCTIONS = {
    **dict.fromkeys((*ELEMENTWISE, "I", "C", "scale", "center", "cs"), 1),
    **dict.fromkeys(("minimum", "maximum", "poly", "cbind"), 2),
}
_SYNONYMS = {"factor": "C", "as.factor": "C", "pmin": "minimum", "pmax": "maximum"}
# Operators go by the names of their NumPy functions.
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
}
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = (*COMPARISONS, "logical_and", "logical_or", "logical_not")
NUMPY_FUNCTIONS = {
    name: getattr(np, name) for name in (*ELEMENTWISE, "minimum", "maximum", *_OPERATORS.values())
}
MAX_NODES = 400


class _Logical(ast.NodeTransformer):
    """Turns the ``and`` and ``or`` that stood in for ``&`` and ``|`` back into those."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        parts = map(self.visit, node.values)
        return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


def _with_negations(text: str) -> str:
    """Spell R's ``!`` as ``~( )``, around all that follows up to the next ``&`` or ``|``."""
    while negation := re.search(r"!(?!=)", text):
        before, after = text[: negation.start()], text[negation.end() :]
        operand = split_outside_brackets(after, "&|,")[0]
        operand = operand[: closing_bracket(operand)]
        text = f"{before}~({operand}){after[len(operand) :]}"
    return text


class Reader:
    """Reads pieces of one aliased formula."""

    def __init__(self, aliases: Aliases) -> None:
        self.aliases = aliases

    def syntax(self, text: str) -> ast.expr:
        """Parse a piece, with R's ``^`` as the power, and ``! & |`` binding loosely."""
        if text.count("!") > MAX_NODES:
            raise FormulaError(f"A term has more than the limit of {MAX_NODES} negations.")
        python = _with_negations(text.strip()).replace("^", "**").replace("as.factor(", "factor(")
        python = python.replace("&", " and ").replace("|", " or ")
        shown = self.aliases.restore(" ".join(text.split()))
        try:
            node = ast.parse(python, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(f"Cannot read {shown!r}. Check its commas and operators.") from None
        if sum(1 for _ in ast.walk(node)) > MAX_NODES:
            raise FormulaError(
                f"{shown[:40]!r}... has more than the limit of {MAX_NODES} parts. "
                "Compute it as a column of the data."
            )
        return _Logical().visit(node)

    def label(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name) and node.id.startswith("_c"):
            return self.aliases.values[node.id]
        return self.aliases.restore(ast.unparse(node).replace("~", "!"))

    def expression(self, node: ast.expr) -> Expression:
        label = self.label(node)
        parts: list[ast.expr]
        match node:
            case ast.Name(id=alias) if alias in self.aliases.values:
                kind = "column" if alias.startswith("_c") else "constant"
                return Expression(label, kind, self.aliases.values[alias])
            case ast.Attribute() | ast.Name():
                raise FormulaError(f"Cannot read {label!r}. Put unusual names in back-quotes.")
            case ast.Constant(value=int() | float() as number):
                if abs(number) > 1e300:
                    raise FormulaError(f"The number {label[:20]} is too large.")
                return Expression(label, "constant", number)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                name, parts = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                name, parts = _OPERATORS[type(sign)], [operand]
            case ast.Call():
                name, parts = self._function(node), node.args
            case _:
                raise FormulaError(
                    f"{label!r} is not allowed in a formula. Compute it as a column of the data."
                )
        return Expression(label, "call", name, tuple(self.expression(part) for part in parts))

    def variable(self, node: ast.expr) -> Expression:
        """An expression that depends on the data."""
        expression = self.expression(node)
        if not expression.columns:
            raise FormulaError(f"{expression.label} names no column. Write columns without quotes.")
        return expression

    def literal(self, node: ast.expr) -> Any:
        """The value of an option: a number, a string, or a list of them."""
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return number
            case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float()) as operand):
                return -self.literal(operand)
            case ast.Name(id=alias) if alias.startswith("_s") and alias in self.aliases.values:
                return self.aliases.values[alias]
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
                return tuple(self.literal(item) for item in items)
        raise FormulaError(
            f"The option {self.label(node)!r} must be written out as a number, a quoted string or "
            "a list: a formula cannot see Python variables."
        )

    def options(self, node: ast.Call, owner: str, known: Iterable[str]) -> dict[str, Any]:
        given = {}
        for keyword in node.keywords:
            check_choice(f"option of {owner}:", keyword.arg, known, FormulaError)
            if keyword.arg in given:
                raise FormulaError(f"{owner} gives {keyword.arg} twice. Keep one.")
            given[str(keyword.arg)] = self.literal(keyword.value)
        return given

    def _function(self, node: ast.Call) -> str:
        name = function_name(node).removeprefix("np.").removeprefix("numpy.")
        name = _SYNONYMS.get(name, name)
        if name in ("ordered", "as.ordered"):
            raise FormulaError(
                f"Write {self.label(node)} without {name}(). Numbers are in order already; for "
                "labels, use pandas.Categorical(values, categories, ordered=True)."
            )
        if name not in FUNCTIONS:
            raise FormulaError(
                f"The function in {self.label(node)!r} is not allowed there. "
                f"{suggestion(name, [*FUNCTIONS, 'offset'])} Otherwise compute it as a column."
            )
        if node.keywords or len(node.args) != FUNCTIONS[name]:
            cure = " For another reference level, reorder a pandas Categorical." * (name == "C")
            raise FormulaError(
                f"In {self.label(node)!r}, {name} takes {FUNCTIONS[name]} unnamed argument(s) "
                f"and no options.{cure}"
            )
        return name


def function_name(node: ast.expr) -> str:
    """The name of the function that a node calls, or nothing."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""

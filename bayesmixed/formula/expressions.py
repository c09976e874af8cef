"""Function calls in a formula, read into trees. Nothing is ever evaluated as Python."""

import ast
import math
from collections.abc import Iterable
from typing import Any

from bayesmixed.common import FormulaError, check_choice, suggestion
from bayesmixed.formula.aliases import Aliases
from bayesmixed.formula.functions import (
    ELSEWHERE,
    FUNCTIONS,
    NULL,
    SEVERAL,
    SUMMARIES,
    SYNONYMS,
    Signature,
)
from bayesmixed.formula.records import NO_COLUMNS, Columns, Expression
from bayesmixed.formula.settings import not_written_out, vector
from bayesmixed.formula.syntax import function_name, parse_expression, written

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "remainder",
    ast.FloorDiv: "floor_divide",
    ast.MatMult: "from_to",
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
# A column of one of these names wins, but for in a setting, where no column can stand.
_CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "Inf": math.inf}
_FLAGS = {"T": True, "F": False}
_IN_SETTINGS = {**_CONSTANTS, **_FLAGS, "NULL": None}
MAX_NODES = 400


class Reader:
    """Reads parts of one aliased formula."""

    def __init__(self, aliases: Aliases, columns: Columns = NO_COLUMNS) -> None:
        self.aliases, self.columns = aliases, columns

    def shown(self, text: str) -> str:
        """With the user's names, for a message."""
        return self.aliases.restore(" ".join(text.split()))

    def syntax(self, text: str) -> ast.expr:
        shown = self.shown(text)
        try:
            node = parse_expression(text)
        except (SyntaxError, ValueError):
            raise FormulaError(f"Cannot read {shown!r}. Check its commas and operators.") from None
        except RecursionError:
            node = None
        if node is None or sum(1 for _ in ast.walk(node)) > MAX_NODES:
            raise FormulaError(
                f"{shown[:40]!r}... has more than the limit of {MAX_NODES} parts. "
                "Compute it as a column of the data."
            )
        return node

    def label(self, node: ast.expr) -> str:
        return self._name(node) or self.aliases.restore(written(node))

    def _name(self, node: ast.expr) -> str:
        """The word or the back-quoted name that a node is, if any."""
        is_name = isinstance(node, ast.Name) and node.id.startswith("_c")
        return self.aliases.values.get(ast.unparse(node), "") if is_name else ""

    def expression(self, node: ast.expr, is_setting: bool = False) -> Expression:
        label, name = self.label(node), self._name(node)
        if is_setting and name in _IN_SETTINGS:
            return Expression(label, "constant", _IN_SETTINGS[name])
        if name in _CONSTANTS and name not in self.columns.names:
            return Expression(label, "constant", _CONSTANTS[name])
        if name and is_setting:
            raise not_written_out(label)
        parts: list[ast.expr]
        match node:
            case ast.Name(id=alias) if alias in self.aliases.values:
                kind = "column" if name else "constant"
                return Expression(label, kind, self.aliases.values[alias])
            case ast.Constant(value=int() | float() as number):
                if abs(number) > 1e300:
                    raise FormulaError(f"The number {label[:20]} is too large.")
                return Expression(label, "constant", number)
            case ast.Compare(left, [ast.In()], [right]):
                arguments = self.expression(left), self.expression(right, is_setting=True)
                return Expression(label, "call", "is_in", arguments)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                function, parts = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand):
                function, parts = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(""), [inside]):
                return self.expression(inside, is_setting)
            case ast.List(parts) | ast.Tuple(parts) | ast.Call(ast.Name("c"), parts, []) if (
                is_setting and parts
            ):
                function = "c"
            case ast.Call():
                return self._call(node, is_setting)
            case _:
                raise FormulaError(
                    f"{label!r} is not allowed there. Compute it as a column of the data."
                )
        is_setting |= function == "from_to"
        operands = tuple(self._operand(part, function, is_setting) for part in parts)
        return Expression(label, "call", function, operands)

    def _operand(self, node: ast.expr, function: str, is_setting: bool) -> Expression:
        """In arithmetic, a T or F that the data lack is more likely a forgotten column."""
        name = self._name(node)
        is_flag = name in _FLAGS and name not in self.columns.names
        if name == "NA" and name not in self.columns.names:
            raise FormulaError(
                "A formula cannot make missing values with NA. Drop those rows from the data."
            )
        takes_flags = function in ("equal", "not_equal", "ifelse")
        return self.expression(node, is_setting or (is_flag and takes_flags))

    def variable(self, node: ast.expr) -> Expression:
        """An expression that depends on the data."""
        expression = self.expression(node)
        if not expression.columns:
            raise FormulaError(f"{expression.label} names no column. Write columns without quotes.")
        return expression

    def literal(self, node: ast.expr) -> Any:
        """The value of an option: a number, a string, or a list of them."""
        match node:
            case ast.UnaryOp(ast.USub(), ast.Constant() as operand):
                return -self.literal(operand)
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c" | "list"), items, []):
                return tuple(self.literal(item) for item in items)
        values = vector(self.expression(node, is_setting=True))
        if math.inf in values or -math.inf in values:
            raise FormulaError(f"The option {self.label(node)!r} must be finite.")
        return values[0] if len(values) == 1 else values

    def options(self, node: ast.Call, owner: str, known: Iterable[str]) -> dict[str, Any]:
        given = {}
        for keyword in node.keywords:
            check_choice(f"option of {owner}:", keyword.arg, known, FormulaError)
            if keyword.arg in given:
                raise FormulaError(f"{owner} gives {keyword.arg} twice. Keep one.")
            given[str(keyword.arg)] = self.literal(keyword.value)
        return given

    def _call(self, node: ast.Call, is_setting: bool) -> Expression:
        label, name = self.label(node), function_name(node)
        name = name.removeprefix("np.").removeprefix("numpy.")
        name = SYNONYMS.get(name, name)
        if name == "c":
            raise FormulaError(
                f"{label} is a list, and not one value a row. To ask whether x is among its "
                f"values, write I(x %in% {label})."
            )
        if name in ELSEWHERE:
            raise FormulaError(f"In place of {label}, {ELSEWHERE[name]}")
        if name not in FUNCTIONS:
            raise FormulaError(
                f"The function in {label!r} is not allowed there. "
                f"{suggestion(name, [*FUNCTIONS, 'offset'])} Otherwise compute it as a column."
            )
        if name in ("minimum", "maximum") and len(node.args) > 2:  # taken two at a time
            earlier = ast.Call(node.func, node.args[:-1], [])
            node = ast.Call(node.func, [earlier, node.args[-1]], node.keywords)
        signature = FUNCTIONS[name]
        given, arguments = _matched(node, signature, label), []
        for parameter in signature.names:
            if (part := given.get(parameter)) is None:
                arguments.append(NULL)
            elif parameter == SEVERAL and isinstance(part, ast.List):
                factors = tuple(map(self.variable, part.elts))
                arguments.append(Expression(self.label(part), "call", "c", factors))
            elif parameter == "contr" and self._name(part):
                arguments.append(Expression(self._name(part), "constant", self._name(part)))
            elif parameter in signature.variables:
                arguments.append(self._operand(part, name, is_setting and name not in SUMMARIES))
            else:
                arguments.append(self.expression(part, is_setting=True))
        while arguments and arguments[-1] == NULL:
            arguments.pop()
        name = "C" if name == "factor" and len(arguments) == 1 else name
        return Expression(label, "call", name, tuple(arguments))


def _matched(node: ast.Call, signature: Signature, label: str) -> dict[str, ast.expr]:
    """As in R: first by name or the start of one, and then the rest by position."""
    given: dict[str, ast.expr] = {}
    for keyword in node.keywords:
        name = str(keyword.arg)
        started = [full for full in signature.names if full.startswith(name)]
        name = started[0] if len(started) == 1 else name
        check_choice(f"argument of {label}:", name, signature.names, FormulaError)
        if given.setdefault(name, keyword.value) is not keyword.value:
            raise FormulaError(f"{label} gives {name} twice. Keep one.")
    unnamed = node.args
    if SEVERAL in signature.variables and unnamed:
        unnamed = [ast.List(unnamed, ast.Load())]
    places = [name for name in signature.variables + signature.settings if name not in given]
    given |= dict(zip(places, unnamed, strict=False))
    if len(unnamed) > len(places) or not given.keys() >= set(signature.variables):
        takes = [*signature.variables, *signature.settings, *(f"{n}=" for n in signature.by_name)]
        raise FormulaError(
            f"{label} has too many or too few arguments. {function_name(node)}() takes: "
            f"{', '.join(takes)}."
        )
    return given

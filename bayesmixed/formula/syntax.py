"""R's grammar of expressions, read into Python's syntax trees, which are never compiled.

Python's own parser would not do: R binds ``!``, ``&``, ``|``, ``:`` and ``%in%`` differently, and
its names may hold dots.
"""

import ast
import re
from typing import Any

_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d][\w.]*|%[a-z/]*%|[<>=!]=|\*\*|\S"
)
_NEGATION, _COMPARISON, _SPECIAL, _SIGN, _POWER = 3, 4, 7, 9, 10
# How tightly each operator binds, and the operator of Python's that stands for it.
_BINARY: dict[str, tuple[int, Any]] = {
    "|": (1, ast.BitOr),
    "&": (2, ast.BitAnd),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    "%in%": (_SPECIAL, ast.In),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    ":": (8, ast.MatMult),
    "^": (_POWER, ast.Pow),
    "**": (_POWER, ast.Pow),
}
_UNARY = {"!": (_NEGATION, ast.Invert), "-": (_SIGN, ast.USub), "+": (_SIGN, ast.UAdd)}
_SPELLINGS = {"~": "!", " in ": " %in% ", " // ": " %/% ", " @ ": ":"}


def parse_expression(text: str) -> ast.expr:
    """Raises `SyntaxError`. Brackets that a label must keep become a call without a name."""
    parser = _Parser(_TOKEN.findall(text))
    node = parser.expression(0)
    parser.expect("")
    return node


def written(node: ast.expr) -> str:
    """The tree as text, with even spacing."""
    text = ast.unparse(node).replace(" % ", " %% ")
    for python, in_r in _SPELLINGS.items():
        text = text.replace(python, in_r)
    return text


def function_name(node: ast.expr) -> str:
    """The name of the function that a node calls, or nothing."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def without_option(call: ast.Call, name: str) -> tuple[ast.Call, list[ast.expr]]:
    """The call without a named argument, and each value that it gave to that."""
    others = [keyword for keyword in call.keywords if keyword.arg != name]
    values = [keyword.value for keyword in call.keywords if keyword.arg == name]
    return ast.Call(call.func, call.args, others), values


class _Parser:
    """Reads tokens from left to right, climbing the levels of precedence."""

    def __init__(self, tokens: list[str]) -> None:
        self.pending = ["", "", *reversed(tokens)]

    def expect(self, token: str) -> None:
        if self.pending.pop() != token:
            raise SyntaxError(token)

    def expression(self, looser: int) -> ast.expr:
        """As far as operators bind more tightly than `looser`."""
        left, previous = self._operand(), 0
        while (binary := _BINARY.get(self.pending[-1])) and binary[0] > looser:
            self.pending.pop()
            level, operator = binary
            if level == previous == _COMPARISON:
                raise SyntaxError("a chain of comparisons")
            right, previous = self.expression(level - (level == _POWER)), level
            if _SPECIAL <= level < _SIGN:
                left, right = _bracketed(left), _bracketed(right)
            if level == _COMPARISON or operator is ast.In:
                left = ast.Compare(left, [operator()], [right])
            else:
                left = ast.BinOp(left, operator(), right)
        return left

    def _operand(self) -> ast.expr:
        token = self.pending.pop()
        if token in _UNARY:
            level, operator = _UNARY[token]
            return ast.UnaryOp(operator(), self.expression(level))
        if token in ("(", "["):
            items, named = self._arguments(")" if token == "(" else "]")
            if named or not items:
                raise SyntaxError(token)
            if token == "[":
                return ast.List(items, ast.Load())
            return items[0] if len(items) == 1 else ast.Tuple(items, ast.Load())
        if re.match(r"\.?[0-9]", token):
            return ast.Constant(int(token) if token.isdigit() else float(token))
        if not re.match(r"[^\W\d]", token):
            raise SyntaxError(token)
        if self.pending[-1] != "(":
            is_flag = token in ("True", "False")
            return ast.Constant(token == "True") if is_flag else ast.Name(token, ast.Load())
        self.pending.pop()
        name = "factor" if token == "as.factor" else token
        return ast.Call(ast.Name(name, ast.Load()), *self._arguments(")"))

    def _arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        items, named = [], []
        while self.pending[-1] != closing:
            if self.pending[-2] == "=" and re.match(r"[^\W\d]", self.pending[-1]):
                name, _ = self.pending.pop(), self.pending.pop()
                named.append(ast.keyword(name, self.expression(0)))
            else:
                items.append(self.expression(0))
            if self.pending[-1] != closing:
                self.expect(",")
        self.pending.pop()
        return items, named


def _bracketed(node: ast.expr) -> ast.expr:
    """Python would write ``(2 * x) %% 3`` without its brackets."""
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow | ast.MatMult):
        return ast.Call(ast.Name("", ast.Load()), [node], [])
    return node

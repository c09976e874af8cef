"""Wilkinson's algebra (``+ - * / : ^``), which formulaic expands.

Calls and bracketed bars are lifted out first, so that formulaic sees names and operators only.
"""

import re
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from bayesmixed.common import FormulaError

MAX_TERMS = 2000
_OPENING = re.compile(r"[\w.]*\(")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0:
            parts.append(text[start:position])
            start = position + 1
    return [*parts, text[start:]]


def expand(text: str, shown: str) -> list[tuple[str, ...]]:
    """Expand a sum of terms into products of pieces; the intercept is the empty product."""
    pieces: dict[str, str] = {}
    skeleton = _lift(text, pieces)
    if "|" in skeleton:
        raise FormulaError(f"In {shown!r}, put each random effect in brackets: (1 + x | group).")
    stray = re.sub(r"\b(_[cp]\d+|\d+)\b|[-+*/:^()\s]", "", skeleton)
    if stray or not skeleton.strip():
        raise FormulaError(
            f"Cannot read the terms {shown!r}. Join column names and calls with + - * / : or ^, "
            "and put arithmetic inside I()."
        )
    try:
        _check_size(DefaultFormulaParser().get_ast(skeleton))
        terms: Any = formulaic.Formula(skeleton)
        products = [[factor.expr for factor in term.factors] for term in terms]
    except FormulaError:
        raise
    except RecursionError:
        raise FormulaError("The formula has too many terms to read; use fewer.") from None
    except (FormulaicError, ValueError, TypeError, SyntaxError, StopIteration, AttributeError):
        raise FormulaError(
            f"Cannot read the terms {shown!r}. Each operator needs a term on both sides, and the "
            "only numbers allowed are 0, 1 and the powers after ^."
        ) from None
    if any(name.isdigit() and name != "1" for names in products for name in names):
        raise FormulaError(f"In {shown!r}, a number multiplies a term. Put arithmetic inside I().")
    texts = {alias: piece for piece, alias in pieces.items()}
    return [tuple(texts.get(name, name) for name in names if name != "1") for names in products]


def _lift(text: str, pieces: dict[str, str]) -> str:
    skeleton, position = "", 0
    while opening := _OPENING.search(text, position):
        end, depth = opening.end(), 1
        while depth:
            depth += (text[end] in "([") - (text[end] in ")]")
            end += 1
        inside = text[opening.end() : end - 1]
        skeleton += text[position : opening.start()]
        if opening[0] != "(" or len(split_outside_brackets(inside, "|")) > 1:
            piece = re.sub(r" *([^\w. ]) *", r"\1", text[opening.start() : end])
            skeleton += " " + pieces.setdefault(piece, f"_p{len(pieces)}") + " "
        else:
            skeleton += f"({_lift(inside, pieces)})"
        position = end
    return skeleton + text[position:]


def _check_size(tree: Any) -> int:
    """Bound the number of products before expanding them, since it can grow exponentially."""
    total, pending = 0, [tree]
    while pending:
        node = pending.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol is None:
            total += 1
        elif symbol in ("+", "-"):
            pending += node.args
        elif symbol in ("^", "**"):
            power = int(str(node.args[1]))
            total += _check_size(node.args[0]) ** min(power, 50) + power
        else:
            left, right = map(_check_size, node.args)
            total += left * right + (left + right) * (symbol != ":")
    if total > MAX_TERMS:
        raise FormulaError(f"The formula expands beyond the limit of {MAX_TERMS} terms.")
    return total

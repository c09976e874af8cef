"""Wilkinson's algebra (``+ - * / : ^ %in%``), with R's meaning.

Calls and bracketed bars are lifted out first, so that the algebra sees names and operators only.
formulaic's algebra differs from R's in that it treats the intercept as a term. In R it is a switch,
which a 0 or a 1 sets from inside any bracket.
"""

import itertools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from bayesmixed.common import FormulaError, warn
from bayesmixed.formula.aliases import DOT

MAX_TERMS = 2000
_OPENING = re.compile(r"[\w.]*\(")
_TOKEN = re.compile(r"\b_[cp]\d+\b|\b\d+\b|%in%|[-+*/:^()]")

Term = tuple[str, ...]  # the names, calls and bars that are multiplied


class Expansion(NamedTuple):
    products: list[Term]  # from the lowest order up; the intercept is the empty product
    mentioned: list[str]  # all calls and bars, whether or not a product keeps them
    subtracted: list[str]  # the names, calls and bars that stand after a minus sign


def split_outside_brackets(text: str, separators: str) -> list[str]:
    parts, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character in separators and depth == 0:
            parts.append(text[start:position])
            start = position + 1
    return [*parts, text[start:]]


def closing_bracket(text: str, start: int = 0) -> int:
    """Where the bracket that is open at `start` closes; without one, the end of the text."""
    depth = 1
    for position in range(start, len(text)):
        depth += (text[position] in "([") - (text[position] in ")]")
        if depth == 0:
            return position
    return len(text)


def expand(text: str, shown: str, dot: Callable[[], str] | None = None) -> Expansion:
    """Expand a sum into products of names and calls. `dot` gives the sum that "." stands for."""
    lifted: dict[str, str] = {}
    skeleton = _lift(text.replace("**", "^"), lifted)
    if dot and DOT in skeleton:
        skeleton = skeleton.replace(DOT, f"({_lift(dot(), lifted)})")
    if "|" in skeleton:
        raise FormulaError(
            f"In {shown!r}, put each random effect in brackets: (1 + x | group). Terms for another "
            "parameter go in a formula of their own: ['y ~ x', 'zi ~ z']."
        )
    if _TOKEN.sub("", skeleton).strip() or not skeleton.strip():
        raise FormulaError(
            f"Cannot read the terms {shown!r}. Join column names and calls with + - * / : or ^, "
            "and put arithmetic inside I()."
        )
    algebra = _Algebra(_TOKEN.findall(skeleton), shown)
    texts = {alias: call for call, alias in lifted.items()}
    products = [tuple(texts.get(name, name) for name in term) for term in algebra.whole()]
    subtracted = [texts.get(alias, alias) for alias in sorted(algebra.subtracted)]
    return Expansion(products, list(lifted), subtracted)


def _lift(text: str, lifted: dict[str, str]) -> str:
    """With an alias for each call and bar, which `lifted` records."""
    skeleton, position = "", 0
    while opening := _OPENING.search(text, position):
        end = closing_bracket(text, opening.end()) + 1
        inside = text[opening.end() : end - 1]
        skeleton += text[position : opening.start()]
        call = re.sub(r" *([^\w. ]) *", r"\1", text[opening.start() : end])
        if opening[0] != "(" or len(split_outside_brackets(inside, "|")) > 1:
            skeleton += " " + lifted.setdefault(call, f"_p{len(lifted)}") + " "
        elif len(split_outside_brackets(inside, "<>=!&")) > 1:
            # A comparison in brackets is a variable.
            skeleton += " " + lifted.setdefault(f"I{call}", f"_p{len(lifted)}") + " "
        else:
            skeleton += f"({_lift(inside, lifted)})"
        position = end
    return skeleton + text[position:]


class _Algebra:
    """Reads tokens from left to right, with one method for each level of precedence."""

    def __init__(self, tokens: list[str], shown: str) -> None:
        self.pending, self.shown = ["", *reversed(tokens)], shown
        self.intercept = True
        self.subtracted: set[str] = set()

    def whole(self) -> list[Term]:
        terms = self._sum(adding=True)
        if self.pending != [""]:
            raise self._unreadable()
        return [()] * self.intercept + sorted(terms, key=len)

    def _take(self, *symbols: str) -> str:
        return self.pending.pop() if self.pending[-1] in symbols else ""

    def _sum(self, adding: bool) -> list[Term]:
        """`adding` is false inside an odd number of subtractions."""
        terms = self._crossing(adding)
        while sign := self._take("+", "-"):
            if sign == "+":
                terms = _distinct([*terms, *self._crossing(adding)])
            else:
                removed = set(map(frozenset, self._crossing(not adding)))
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _crossing(self, adding: bool) -> list[Term]:
        terms = self._nesting(adding)
        while symbol := self._take("*", "/"):
            left, right = terms, self._nesting(adding)
            if not left:
                self._warn_of_loss(right)
            elif symbol == "*":
                terms = _distinct([*left, *right, *_products(left, right)])
            else:
                terms = _distinct([*left, *_products([_everything(left)], right)])
        return terms

    def _nesting(self, adding: bool) -> list[Term]:
        terms = self._interaction(adding)
        while self._take("%in%"):
            left, right = terms, self._interaction(adding)
            if not (terms := _products(left, [_everything(right)])):
                self._warn_of_loss(right)
        return terms

    def _interaction(self, adding: bool) -> list[Term]:
        terms = self._signed(adding)
        while self._take(":"):
            left, right = terms, self._signed(adding)
            if not (terms := _products(left, right)):
                self._warn_of_loss(left + right)
        return terms

    def _signed(self, adding: bool) -> list[Term]:
        """A leading minus sign takes its terms away from nothing."""
        minuses = 0
        while sign := self._take("+", "-"):
            minuses += sign == "-"
        terms = self._power(adding != (minuses % 2 == 1))
        return [] if minuses else terms

    def _power(self, adding: bool) -> list[Term]:
        terms = base = self._operand(adding)
        if self._take("^"):
            power = self.pending.pop()
            if not power.isdigit() or float(power) == 0:
                raise self._unreadable()
            for _ in range(int(min(float(power), len(base))) - 1):
                terms = _products(terms, base)
        return terms

    def _operand(self, adding: bool) -> list[Term]:
        token = self.pending.pop()
        if token == "(":
            terms = self._sum(adding)
            if not self._take(")"):
                raise self._unreadable()
            return terms
        if token in ("0", "1"):
            self.intercept = (token == "1") == adding
            return []
        if not token.startswith("_"):
            raise self._unreadable()
        if not adding:
            self.subtracted.add(token)
        return [(token,)]

    def _warn_of_loss(self, terms: list[Term]) -> None:
        if terms:
            warn(
                f"In {self.shown!r}, one side of a ':', '*' or '/' is a number or holds no term, "
                "so the other side is dropped too, as in R. Put arithmetic inside I()."
            )

    def _unreadable(self) -> FormulaError:
        return FormulaError(
            f"Cannot read the terms {self.shown!r}. Each operator needs a term on both sides, and "
            "the only numbers allowed are 0, 1 and the powers after ^. Put arithmetic inside I()."
        )


def _everything(terms: list[Term]) -> Term:
    return tuple(itertools.chain(*terms))


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """``a:b`` and ``b:a`` are one term, which keeps its first spelling."""
    spellings: dict[frozenset[str], Term] = {}
    for term in terms:
        spellings.setdefault(frozenset(term), term)
        if len(spellings) > MAX_TERMS:
            raise FormulaError(f"The formula expands beyond the limit of {MAX_TERMS} terms.")
    return list(spellings.values())

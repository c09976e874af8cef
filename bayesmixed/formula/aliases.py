"""Aliases for names and strings, so that any column name passes through the parsers."""

import re

from bayesmixed.common import FormulaError

MAX_LENGTH = 100_000
MAX_DEPTH = 30
DOT = "_dot"  # for the "." that means all other columns

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`
    | (?P<string>'[^']*'|"[^"]*")
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?![\w.])
    | (?P<package>(?:base|stats|splines|mgcv|lme4|brms|survival|mmrm)::)
    | (?P<dot>\.(?![\w.]))
    | (?P<word>[^\W\d][\w.\u0300-\u036f]*)(?P<use>\s*(?:\(|=(?!=)))?
    | (?P<symbol>%(?:in|/)?%|[-+*/^:~|(),\[\]<>=!&\s])
    | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_BOOLEANS = {"TRUE": "True", "True": "True", "FALSE": "False", "False": "False"}


class Aliases:
    """A formula's text with each name called ``_c<n>`` and each string ``_s<n>``."""

    def __init__(self, formula: str) -> None:
        self.values: dict[str, str] = {}
        self._aliases: dict[tuple[str, str], str] = {}
        self.text = self.aliased(formula)

    def aliased(self, formula: str) -> str:
        if len(formula) > MAX_LENGTH:
            raise FormulaError(f"The formula is longer than the limit of {MAX_LENGTH} characters.")
        text = _TOKEN.sub(self._replace, formula)
        _check_brackets(text)
        return text

    def column(self, name: str) -> str:
        return self._alias("_c", name)

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        text = text.replace(DOT, ".")
        return re.sub(r"\b_[cs]\d+\b", lambda match: self._spelling(match[0]), text)

    def _spelling(self, alias: str) -> str:
        value = self.values.get(alias, alias)
        return repr(value) if alias.startswith("_s") else as_written(value)

    def _alias(self, prefix: str, value: str) -> str:
        alias = self._aliases.setdefault((prefix, value), f"{prefix}{len(self._aliases)}")
        self.values[alias] = value
        return f" {alias} "

    def _replace(self, match: re.Match[str]) -> str:
        if match["other"]:
            raise FormulaError(
                f"Unexpected {match['other']!r} at position {match.start()} of the formula. Close "
                "every quote, and put unusual column names in back-quotes: `my column`."
            )
        if match["package"]:
            return ""
        if match["number"] or match["dot"]:
            return match["number"] or f" {DOT} "
        if match["quoted"]:
            return self._alias("_c", match["quoted"])
        if match["string"]:
            return self._alias("_s", match["string"][1:-1])
        if match["word"] and not match["use"]:
            return _BOOLEANS.get(match["word"]) or self._alias("_c", match["word"])
        return re.sub(r"\s+", "", match[0]) or " "


def _check_brackets(text: str) -> None:
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if depth > MAX_DEPTH:
            raise FormulaError(f"The formula nests deeper than the limit of {MAX_DEPTH} brackets.")
        if depth < 0:
            break
    if depth:
        raise FormulaError("The formula's brackets do not match. Close each one that you open.")


def as_written(name: str) -> str:
    """A column's name, for a formula."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"

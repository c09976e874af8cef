"""Stand-ins for names and strings, so that any column name passes through the parsers."""

import re

from bayesmixed.common import FormulaError

MAX_LENGTH = 100_000
MAX_DEPTH = 30

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`
    | (?P<string>'[^']*'|"[^"]*")
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<word>[^\W\d][\w.\u0300-\u036f]*)(?P<use>\s*(?:\(|=(?!=)))?
    | (?P<symbol>[-+*/^:~|(),\[\]<>=!&\s])
    | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_BOOLEANS = {"TRUE": "True", "True": "True", "FALSE": "False", "False": "False"}


class Aliases:
    """A formula's text with each column called ``_c<n>`` and each string ``_s<n>``."""

    def __init__(self, formula: str) -> None:
        if len(formula) > MAX_LENGTH:
            raise FormulaError(f"The formula is longer than the limit of {MAX_LENGTH} characters.")
        self.values: dict[str, str] = {}
        self._aliases: dict[tuple[str, str], str] = {}
        self.text = _TOKEN.sub(self._replace, formula)
        _check_brackets(self.text)

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        return re.sub(r"\b_[cs]\d+\b", lambda match: self._spelling(match[0]), text)

    def _spelling(self, alias: str) -> str:
        value = self.values.get(alias, alias)
        if alias.startswith("_s"):
            return repr(value)
        return value if re.fullmatch(r"[^\W\d][\w.]*", value) else f"`{value}`"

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

"""The attributes from which the package ``maketables`` sets regression tables.

Labels that ``maketables`` sets as they are, in each of its formats.
It asks a fit for labels before it knows the format, and passes them to LaTeX unescaped. But it
keeps a table of symbols, which it translates for each format as its last step. So an invisible mark
goes before each special character, and the pair becomes such a symbol. Text without that mark, such
as the caller's own LaTeX, is left alone.
"""

import re
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.design.design import Design
from bayesmixed.formula.response import measured
from bayesmixed.results.inference import Inference
from bayesmixed.results.tables.components import (
    all_coefficients,
    has_variance_table,
    variance_table,
)

_MARK = "\N{WORD JOINER}"
_IN_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SYMBOLS = {_MARK + character: {"tex": text} for character, text in _IN_LATEX.items()}


class Tabulated:
    """A part of `Fit`."""

    _design: Design
    _inference: Inference
    family_parameters: Callable[..., pd.DataFrame]
    r2: Callable[..., pd.DataFrame]
    icc: Callable[..., pd.DataFrame]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "lower": "ci95l", "upper": "ci95u"}
        table = all_coefficients(self._inference, 0.95).rename(columns=names)
        table["t"] = table.b / table.se.where(table.se > 0)
        # A posterior has no p-values, and the data chose boosting's terms. So they get no stars.
        table["p"] = table.get("p", np.nan)
        table = table[["b", "se", "t", "p", "ci95l", "ci95u"]].rename(index=with_marked_levels)
        return table.rename_axis("Coefficient")

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return variable_labels([self.__maketables_depvar__, *self.__maketables_coef_table__.index])

    @property
    def __maketables_depvar__(self) -> str:
        return measured(self._design.structure.formula.response).label

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # Only a table's first fit is asked for labels, so a key that would stop LaTeX is marked.
        keys = self._counts_and_variances()
        return [marked(key) if set(key) & set("&%$#_{}^\\") else key for key in keys]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {key: marked(key) for key in self._counts_and_variances() if marked(key) != key}
        return labels | {
            "r2_marginal": "Marginal R²",
            "r2_conditional": "Conditional R²",
            "icc": "ICC",
        }

    def __maketables_stat__(self, key: str) -> Any:
        """None for a statistic that the fit does not have."""
        if key == "ll":
            return getattr(self, "loglik", None)
        if key in ("r2", "r2_marginal", "r2_conditional", "icc"):
            if self._design.family.is_nominal or not self._inference.has_likelihood:
                return None
            if key == "icc":
                return (
                    self.icc().estimate.iloc[-1]
                    if self._design.structure.random_terms_of(0)
                    else None
                )
            return self.r2().estimate["conditional" if key == "r2_conditional" else "marginal"]
        return self._counts_and_variances().get(unmarked(key))

    def _counts_and_variances(self) -> dict[str, Any]:
        count, groups = self._design.count, self._design.structure.groups
        statistics = {"N": int(count) if count.is_integer() else count}
        statistics |= {f"Levels of {group.name}": group.level_count for group in groups}
        if has_variance_table(self._design.structure):
            statistics |= variance_table(self._inference, 0.95).estimate.to_dict()
        return statistics | self.family_parameters().estimate.to_dict()


# MathJax looks for its delimiters only within an element.
_SYMBOLS[_MARK + "$"] |= {"html": "<span>$</span>", "typst": r"\$"}
_SYMBOLS[_MARK + "\\"] |= {"html": "<span>\\</span>"}
_SYMBOLS[_MARK] = dict.fromkeys(("tex", "typst", "html", "docx", "plain"), "")  # last: the rest
_SPECIAL = re.compile(f"(?<!{_MARK})(?=[{re.escape(''.join(_IN_LATEX))}])")


def marked(label: str) -> str:
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return label
    symbols.update(_SYMBOLS)
    return _SPECIAL.sub(_MARK, label)


def unmarked(label: str) -> str:
    return label.replace(_MARK, "")


def with_marked_levels(coefficient: str) -> str:
    """The variables keep their names, by which the caller selects and renames them."""
    return re.sub(r"\[.*?\](?=:|$)", lambda level: marked(level[0]), coefficient)


def variable_labels(coefficients: Iterable[str]) -> dict[str, str]:
    """For every part of a coefficient's name that could be looked up as a variable."""
    names = set()
    for label in coefficients:
        starts = [0, *(match.end() for match in re.finditer(r":|\bC\(", label))]
        ends = [len(label), *(match.start() for match in re.finditer(r"[:\[,)]", label))]
        names |= {label[start:end] for start in starts for end in ends}
    return {name: marked(name) for name in names if marked(name) != name}

"""Tables whose labels stay text in a notebook, where MathJax takes ``$5-$10`` for mathematics."""

import functools
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import pandas as pd

_OPENS_MATHEMATICS = re.compile(r"[$\\]")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def without_mathjax(markup: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


class TextTable(pd.DataFrame):
    """A DataFrame whose labels are text in HTML and in LaTeX."""

    @property
    def _constructor(self) -> Any:
        return type(self)

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return None if table is None else without_mathjax(table)

    def to_latex(self, *arguments: Any, escape: bool = True, **options: Any) -> Any:
        return super().to_latex(*arguments, escape=escape, **options)


def as_text(table: Any) -> Any:
    """A `TextTable`, if it is a DataFrame with a label that MathJax could take for its own."""
    if type(table) is not pd.DataFrame:
        return table
    axes = table.index, table.columns
    parts = [level for axis in axes for level in getattr(axis, "levels", [axis])]
    parts += [column for _, column in table.items()]
    labels = [name for axis in axes for name in axis.names]
    labels += [label for part in parts if part.dtype.kind in "OU" for label in part.unique()]
    if not _OPENS_MATHEMATICS.search("".join(map(str, labels))):
        return table
    return TextTable(table).__finalize__(table)


def labels_as_text(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a method that gives a table."""

    @functools.wraps(method)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return as_text(method(*arguments, **options))

    return wrapped

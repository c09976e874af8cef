"""A column's values as numbers or as labels."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing, warn


def holds_labels(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == object


def plain_label(value: Any) -> Any:
    """A label as a bool, int, float or str; 2.0 and 2 are one label."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float | str) else str(value)


def _folded(text: str) -> str:
    """What is left of a label once a reader's eye has passed over its accidents."""
    visible = re.sub(
        r"\x1b\[[0-9;]*m|[\x00-\x1f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text)
    )
    return visible.strip().rstrip(".").casefold()


def find_levels(values: pd.Series, name: str) -> tuple[Any, ...]:
    """The labels that occur, in their declared order or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories().cat.categories
        if unused := [level for level in values.cat.categories if level not in used]:
            warn(f"{name} has no rows for the declared levels {listing(unused)}; dropped them.")
        levels = [plain_label(level) for level in used]
    else:
        distinct = map(plain_label, values.unique().tolist())
        levels = sorted(distinct, key=lambda level: (isinstance(level, str), level))
    by_text = {str(level): level for level in levels}

    spellings: dict[str, list[str]] = {}
    for text in by_text:
        spellings.setdefault(_folded(text), []).append(text)
    if alike := [text for texts in spellings.values() if len(texts) > 1 for text in texts]:
        warn(
            f"{name} has labels that differ only in case, outer spaces or stops, or hidden "
            f"characters: {listing(alike)}. They count as different levels; clean the column if "
            "they are the same."
        )
    return tuple(by_text.values())


def level_codes(values: pd.Series, levels: tuple[Any, ...]) -> tuple[Array, list[str]]:
    """Match values to levels by label. Unseen labels are numbered on, and returned."""
    codes, distinct = pd.factorize(values)
    position = {str(level): index for index, level in enumerate(levels)}
    texts = [str(plain_label(value)) for value in distinct.tolist()]
    lookup = np.array([position.setdefault(text, len(position)) for text in texts], dtype=np.int64)
    return lookup[codes], list(position)[len(levels) :]


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    """Refuse to treat as a factor a text column that is mostly numbers."""
    if values.dtype != object:
        return
    counts = values.astype(str).value_counts(sort=False)
    numeric = counts.index.str.fullmatch(
        r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[ %€)]*"
    )
    if counts[numeric].sum() * 2 >= counts.sum():
        raise DataError(
            f"{name} is text that looks mostly like numbers, with values such as "
            f"{offending_text(values)!r}. If it is a factor, write C({name}). If not, convert it "
            "with pandas.to_numeric (mind decimal commas)."
        )


def offending_text(values: pd.Series) -> Any:
    """The value most likely to have kept a column from being read as numbers."""
    unreadable = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
    return (unreadable if len(unreadable) else values).iloc[0]

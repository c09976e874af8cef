"""A column's values as labels: their levels and codes, and the slips that text invites."""

import contextlib
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing, warn

EXACT_IN_FLOATS = 2**53
_FEW_LABELS = 12
_NUMBER_LIKE = r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[ %€)]*"
_NO_VALUE = ("", "-", "--", "?", "na", "n/a", "n.a", "#n/a", "nan", "<na>", "null", "missing")
_HIDDEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\u200b-\u200f\ufeff]")
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.+-]+)?")


def holds_labels(values: pd.Series) -> bool:
    if values.dtype == object:
        # Whole numbers are objects where they are too long for 64 bits.
        return pd.api.types.infer_dtype(values) != "integer"
    return isinstance(values.dtype, pd.CategoricalDtype)


def holds_integers(values: pd.Series) -> bool:
    """Such labels, which large factors mostly have, need not be spelt out one by one."""
    return values.dtype.kind == "i" and not values.hasnans


def plain_label(value: Any) -> Any:
    """A label as a bool, int, float or str; 2.0 and 2 are one label."""
    if type(value) in (int, str):
        return value
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float | str) else str(value)


def _folded(text: str) -> str:
    """What is left of a label once a reader's eye has passed over its accidents."""
    visible = _HIDDEN.sub("", unicodedata.normalize("NFKC", text))
    return visible.strip().rstrip(".").casefold()


def declared_levels(values: pd.Series, used: bool = False) -> tuple[Any, ...]:
    """The categories, or only the `used` ones; without any, the labels that occur, sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories() if used else values
        levels = [plain_label(level) for level in values.cat.categories]
    elif holds_integers(values):
        return tuple(np.sort(pd.unique(values.to_numpy(np.int64))).tolist())
    else:
        distinct = map(plain_label, values.unique().tolist())
        levels = sorted(distinct, key=lambda level: (isinstance(level, str), level))
    return tuple({str(level): level for level in levels}.values())


def levels_in_order(values: pd.Series, name: str, user: str) -> tuple[Any, ...]:
    """The labels that occur, for a `user` that needs their order in time. The alphabet would put
    "week 10" before "week 2", so labels that differ in one number alone go by that."""
    levels = declared_levels(values, used=True)
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not any(isinstance(level, str) for level in levels):
        return levels
    texts = list(map(str, levels))
    if is_declared and (values.cat.ordered or texts != sorted(texts)):
        return levels
    numbered = [_NUMBERED.fullmatch(text) for text in texts]
    if len({match and (match[1], match[3]) for match in numbered}) == 1 and all(numbered):
        numbers = [float(match[2]) for match in numbered if match]
        return tuple(levels[place] for place in np.argsort(numbers))
    if all(map(_ISO_DATE.fullmatch, texts)):
        return levels
    raise DataError(
        f"{user} needs the order of {name}, which its labels ({listing(levels)}) do not show. "
        f"Declare it with pandas.Categorical(data[{name!r}], categories, ordered=True)."
    )


def find_levels(values: pd.Series, name: str) -> tuple[Any, ...]:
    """The labels that occur, in their declared order or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories().cat.categories
        if unused := [level for level in values.cat.categories if level not in used]:
            warn(f"{name} has no rows for the declared levels {listing(unused)}; dropped them.")
    levels = declared_levels(values, used=True)

    spellings: dict[str, list[str]] = {}
    for text in map(str, levels) if any(isinstance(level, str) for level in levels) else ():
        spellings.setdefault(_folded(text), []).append(text)
    if alike := [text for texts in spellings.values() if len(texts) > 1 for text in texts]:
        warn(
            f"{name} has labels that differ only in case, outer spaces or stops, or hidden "
            f"characters: {listing(alike)}. They count as different levels; clean the column if "
            "they are the same."
        )
    return levels


def level_codes(values: pd.Series, levels: tuple[Any, ...]) -> tuple[Array, list[str]]:
    """Match values to levels by label. Unseen labels are numbered on, and returned."""
    if holds_integers(values) and set(map(type, levels)) == {int}:
        known, numbers = pd.Index(levels), values.to_numpy(np.int64)
        if known.dtype == np.int64 and (codes := known.get_indexer(numbers)).min(initial=0) >= 0:
            return codes.astype(np.int64, copy=False), []
    codes, distinct = pd.factorize(values)
    position = {str(level): index for index, level in enumerate(levels)}
    labels = [plain_label(value) for value in distinct.tolist()]
    texts = [str(label) for label in labels]
    if not position.keys() >= set(texts):
        spellings = {_meaning(level): str(level) for level in levels}
        texts = [
            text if text in position else spellings.get(_meaning(label), text)
            for label, text in zip(labels, texts, strict=True)
        ]
    lookup = np.array([position.setdefault(text, len(position)) for text in texts], dtype=np.int64)
    return lookup[codes], list(position)[len(levels) :]


def _meaning(label: Any) -> Any:
    """What column types spell differently: True is 1, and a date is its midnight."""
    if isinstance(label, str) and _ISO_DATE.fullmatch(label):
        with contextlib.suppress(ValueError):
            time = pd.Timestamp(label)
            return time.tz_convert(None) if time.tz else time
    return label


def warn_of_lost_digits(values: pd.Series, name: str) -> None:
    """For labels held as floats so large that neighbouring whole numbers are the same float."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.categories.to_series()
    if values.dtype.kind != "f" or not isinstance(values.dtype, np.dtype):
        return
    if (largest := values.abs().max()) >= 2.0 ** (np.finfo(values.dtype).nmant + 1):
        warn(
            f"{name} holds identifiers as floats, which cannot keep all the digits of numbers as "
            f"large as {largest:.3g}, so different ones may have merged. Read the column from its "
            "source as text or as 'Int64'."
        )


def refuse_numbers_as_text(values: pd.Series, name: str) -> None:
    """Refuse to treat as a factor a text column that is mostly numbers."""
    if values.dtype != object:
        return
    counts = values.astype(str).value_counts(sort=False)
    numeric = counts.index.str.fullmatch(_NUMBER_LIKE)
    if counts[numeric].sum() * 2 >= counts.sum() and not _are_numbered_labels(counts):
        raise DataError(
            f"{name} is text that looks mostly like numbers, with values such as "
            f"{offending_text(values)!r}. If it is a factor, write C({name}). If not, convert it "
            "with pandas.to_numeric (mind decimal commas)."
        )


def _are_numbered_labels(counts: pd.Series) -> bool:
    """Whether a few labels repeat, like "1", "2" and "3+", and none looks like a slip."""
    if len(counts) > _FEW_LABELS or counts.sum() < 2 * len(counts):
        return False
    for text, count in counts.items():
        if re.fullmatch(_NUMBER_LIKE, text):
            if not re.fullmatch(r"[-+]?\d+(\.\d+)?", text):
                return False
        elif _folded(text) in _NO_VALUE or (count == 1 and not re.search(r"\d", text)):
            return False
    return True


def offending_text(values: pd.Series) -> Any:
    """The value most likely to have kept a column from being read as numbers."""
    distinct = pd.Series(values.unique(), dtype=object)
    unreadable = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    padded = [value for value in distinct if str(value) != str(value).strip()]
    return [*unreadable, *padded, distinct.iloc[0]][0]

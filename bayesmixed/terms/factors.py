"""The functions that make factors, and the contrasts that code them."""

import itertools

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError, check_choice, distinct_rows, listing
from bayesmixed.data.labels import declared_levels, level_codes, plain_label
from bayesmixed.formula.records import Expression
from bayesmixed.formula.settings import Settings, Values
from bayesmixed.terms.orientation import orthogonal_part

# What a new row is labelled if it has none of a factor's levels, so that it counts as unseen.
OUTSIDE = "(none of its levels)"
MAX_POLYNOMIAL_LEVELS = 95
_CONTRASTS = ("treatment", "sum", "helmert", "poly")


def is_ordered(factor: Expression) -> bool:
    """Whether the formula itself declares an order."""
    if factor.calls("cs", "I", "droplevels") or (factor.calls("C") and not factor.arguments[1:]):
        return is_ordered(factor.arguments[0])
    if factor.calls("factor", "cut"):
        return Settings(factor).flag("ordered" if factor.calls("factor") else "ordered_result")
    return factor.calls("ordered")


def contrasts_of(factor: Expression) -> str:
    if factor.calls("cs", "I", "contrasts"):
        return contrasts_of(factor.arguments[0])
    if factor.calls("C") and (name := Settings(factor).one("contr", str, "such as contr.sum")):
        name = name.removeprefix("contr.").lower()
        check_choice(f"contrasts in {factor.label}:", name, _CONTRASTS, FormulaError)
        return name
    return "poly" if is_ordered(factor) else "treatment"


def contrast_labels(factor: Expression, count: int) -> list[str]:
    """For other contrasts than the treatment ones, as R numbers them."""
    if contrasts_of(factor) != "poly":
        return [str(index) for index in range(1, count)]
    if count > MAX_POLYNOMIAL_LEVELS:
        raise DataError(
            f"{factor.label} has {count} levels, above the limit of {MAX_POLYNOMIAL_LEVELS} for "
            "polynomial contrasts. Use s() or rw()."
        )
    return [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))][: count - 1]


def contrast_matrix(factor: Expression, count: int) -> Array:
    """Levels by contrasts."""
    kind = contrasts_of(factor)
    if kind == "sum":
        return np.vstack([np.eye(count - 1), -np.ones(count - 1)])
    if kind == "helmert":
        return (np.diag(np.arange(count)) - np.triu(np.ones((count, count)), 1))[:, 1:]
    scores, columns = np.linspace(-1, 1, count), np.full((count, 1), count**-0.5)
    for _ in range(1, count):
        higher = orthogonal_part(scores * columns[:, -1], columns)
        columns = np.column_stack([columns, higher / np.linalg.norm(higher)])
    return columns[:, 1:]


def categorical(codes: Array, labels: Values, call: Expression) -> pd.Series:
    """A code beyond the labels is `OUTSIDE`. Levels with one label merge, as in R."""
    texts = [*(plain_label(label) for label in labels), OUTSIDE]
    merged, levels = pd.factorize(pd.Series(texts, dtype=object))
    levels = levels if (codes >= len(labels)).any() else levels[:-1]
    codes = merged[codes.clip(max=len(labels))]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=is_ordered(call)))


def relabelled(settings: Settings, values: pd.Series, levels: Values) -> pd.Series:
    """``factor(x, levels, labels)``."""
    if len(set(map(str, levels))) < len(levels):
        raise settings.refusal("a level stands twice")
    labels = settings.values("labels") or levels
    if len(labels) != len(levels):
        raise settings.refusal(f"give one label for each of the levels {listing(levels)}")
    return categorical(level_codes(values, levels)[0], labels, settings.call)


def releveled(settings: Settings, values: pd.Series) -> pd.Series:
    """As in R, a number is the position of the reference level, and a string is its label."""
    levels = declared_levels(values)
    reference = settings.one("ref", str | int, "a level in quotes, or its position")
    if reference is None:
        raise settings.refusal("name the reference level with ref=")
    if isinstance(reference, str):
        reference = reference.title() if isinstance(levels[0], bool) else reference
        (first,), _ = level_codes(pd.Series([reference], dtype=object), levels)
    else:
        first = reference - 1
    if not 0 <= first < len(levels):
        raise DataError(
            f"In {settings.call.label}, ref must be one of {listing(levels)}, in quotes. A number "
            "without quotes is a position, from 1."
        )
    levels = (levels[first], *levels[:first], *levels[first + 1 :])
    return categorical(level_codes(values, levels)[0], levels, settings.call)


def crossed(settings: Settings, parts: list[pd.Series]) -> pd.Series:
    """``interaction(a, b)``, with the cells that have rows. The first factor varies fastest."""
    separator = settings.one("sep", str, "a string", default=".")
    settings.flag("drop")  # only checked: a model drops empty cells either way
    levels = [declared_levels(part) for part in parts]
    codes = np.array([level_codes(*pair)[0] for pair in zip(parts, levels, strict=True)])
    order = slice(None, None, 1 if settings.flag("lex.order") else -1)
    firsts, cells = distinct_rows(codes[order].T)
    labels = tuple(
        separator.join(str(names[code]) for names, code in zip(levels, cell, strict=True))
        for cell in codes.T[firsts]
    )
    if len(set(labels)) < len(labels):
        raise DataError(
            f"In {settings.call.label}, different cells get one label. Choose another sep=."
        )
    return categorical(cells, labels, settings.call)


def spelt_numbers(values: pd.Series) -> Array:
    """The number that each label spells, or NaN."""
    return pd.to_numeric(values.astype(object), errors="coerce").to_numpy(dtype=float, copy=True)


def find_breaks(settings: Settings, x: Array) -> Array:
    if (given := settings.numbers("breaks")) is None:
        raise settings.refusal("give the breaks, or a number of intervals")
    if len(given) > 1:
        if len(set(given)) < len(given):
            raise DataError(
                f"The breaks of {settings.call.label} are not distinct: {listing(given)}. Use "
                "fewer."
            )
        return np.sort(np.array(given, float))
    if not (width := np.ptp(x)) > 0:
        raise DataError(f"{settings.call.label} has no range of values to cut. Remove it.")
    breaks = np.linspace(x.min(), x.max(), settings.count("breaks", 2) + 1)
    breaks[[0, -1]] += [-width / 1000, width / 1000]
    return breaks


def interval_codes(settings: Settings, x: Array, breaks: Array) -> Array:
    """A value in none of the intervals gets the code after the last."""
    right, count = settings.flag("right", default=True), len(breaks) - 1
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if settings.flag("include.lowest"):
        codes[x == breaks[0 if right else -1]] = 0 if right else count - 1
    return np.where(codes < 0, count, codes)


def interval_labels(settings: Settings, breaks: Array) -> Values:
    if (given := settings.values("labels")) is not None:
        if len(given) != len(breaks) - 1:
            raise settings.refusal(f"give {len(breaks) - 1} labels, one for each interval")
        return given
    for digits in range(min(settings.count("dig.lab", 1, default=3), 17), 18):
        texts = [f"{value + 0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(texts)) == len(texts):
            break
    right = settings.flag("right", default=True)
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if settings.flag("include.lowest"):
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return tuple(labels)


def gives_codes(cut: Expression) -> bool:
    """``cut(x, 3, labels=FALSE)`` is a number."""
    labels = Settings(cut).values("labels")
    return labels is not None and labels[0] is False

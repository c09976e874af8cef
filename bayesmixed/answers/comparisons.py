"""How the predictions differ between values of one covariate."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import crossed
from bayesmixed.answers.means import Means
from bayesmixed.answers.table import Answer, answer, quantity_label
from bayesmixed.common import check_choice, warn
from bayesmixed.results.pointwise import check_cells
from bayesmixed.results.tables import exponentiated
from bayesmixed.terms.values import plain_label

# Each kind of comparison is a difference on some scale.
_SCALES = {"difference": "identity", "ratio": "log", "odds_ratio": "logit"}


def comparisons(means: Means, variable: Any, at: Any, kind: str, pairs: str) -> Answer:
    _check_kind(means, kind)
    check_choice("choice of pairs", pairs, ("reference", "all", "sequential"))
    values, cells, spread = _compared(means, variable), means.cells(at), means.spread
    if values.name in cells:
        raise ValueError(
            f"{values.name} is compared, so it cannot be in `at` too. To choose its values, write "
            f"comparisons({{{values.name!r}: [a, b]}})."
        )
    earlier, later = np.transpose(_pairs(len(values), pairs))
    size = max(len(values), len(later)) * len(cells) * (len(means.categories) or 1)
    check_cells(len(spread.points.result.coefficients), size)

    quantities = means.at(crossed(values, cells))
    outside = ~spread.are_inside(quantities, _SCALES[kind])
    if (outside & np.isfinite(quantities).all(axis=0)).any():
        warn(
            "A ratio needs predictions that are surely positive, and is NaN where they are not. "
            "Use kind='difference'."
        )
    linked = spread.linked(np.where(outside, np.nan, quantities), _SCALES[kind])
    linked = linked.reshape(len(linked), len(values), -1)
    differences = (linked[:, later] - linked[:, earlier]).reshape(len(linked), -1)
    table = spread.table(differences, means.question.level, means.question.simultaneous, "identity")

    labels, sign = [str(plain_label(own)) for own in values], "-" if kind == "difference" else "/"
    found = answer(
        means,
        comparison_label(means, kind),
        cells,
        table if kind == "difference" else exponentiated(table),
        varied=[str(values.name)],
        contrasts=[f"{labels[j]} {sign} {labels[i]}" for i, j in zip(earlier, later, strict=True)],
        chances=spread.sign_chances(differences),
    )
    found.attrs["variable"] = values.name
    return found


def comparison_label(means: Means, kind: str) -> str:
    if kind == "odds_ratio":
        return f"Odds ratio for {quantity_label(means, as_event=True)}"
    return f"{'Ratio of' if kind == 'ratio' else 'Difference in'} {quantity_label(means)}"


def _check_kind(means: Means, kind: str) -> None:
    check_choice("kind of comparison", kind, _SCALES)
    if kind != "difference" and means.question.scale == "link":
        raise ValueError(
            "A ratio of predictors has no meaning. Use scale='response', or kind='difference': "
            "under a log or logit link, that is the logarithm of a ratio."
        )
    if kind == "odds_ratio" and not means.are_chances:
        raise ValueError(
            f"Odds need a probability, which {quantity_label(means)} is not. Use kind='ratio'."
        )


def _compared(means: Means, variable: Any) -> pd.Series:
    named = {variable: None} if isinstance(variable, str) else variable
    if not isinstance(named, Mapping) or len(named) != 1:
        raise TypeError(
            "Compare one variable: give its name, or a dict such as {'age': [40, 60]}. Others go "
            "into `at`."
        )
    ((name, values),) = named.items()
    means.check_name(name)
    if values is None and not means.covariates.is_discrete(name):
        low, high = means.covariates.frame[name].agg(["min", "max"]).map(plain_label)
        raise ValueError(
            f"{name} is a number, with no levels to compare. Name the values, as in "
            f"comparisons({{{name!r}: [{low!r}, {high!r}]}}), or use slopes({name!r}). If its "
            f"numbers stand for groups, write C({name}) wherever the formula has it."
        )
    found = means.covariates.given(name, values)
    if len(found) < 2:
        raise ValueError(f"A comparison needs at least two values of {name}.")
    return found


def _pairs(count: int, pairs: str) -> list[tuple[int, int]]:
    if pairs == "reference":
        return [(0, later) for later in range(1, count)]
    if pairs == "sequential":
        return list(itertools.pairwise(range(count)))
    return list(itertools.combinations(range(count), 2))

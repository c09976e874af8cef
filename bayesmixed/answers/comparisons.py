"""How the predictions differ between values of one covariate."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import crossed
from bayesmixed.answers.means import Means
from bayesmixed.answers.table import Answer, answer, quantity_label
from bayesmixed.answers.transformation import Transformation, find_transformation
from bayesmixed.common import check_choice, warn
from bayesmixed.data.labels import plain_label
from bayesmixed.formula.response import measured
from bayesmixed.results.densities.pointwise import check_cells
from bayesmixed.results.tables.estimates import exponentiated
from bayesmixed.results.tables.evidence_columns import read_limits
from bayesmixed.results.tables.left_out import about_variable
from bayesmixed.terms.evaluate import Evaluator

# Each kind of comparison is a difference on some scale.
_SCALES = {"difference": "identity", "ratio": "log", "odds_ratio": "logit"}


def comparisons(means: Means, variable: Any, at: Any, kind: str, pairs: str) -> Answer:
    check_choice("kind of comparison", kind, _SCALES)
    transformation = None if kind == "difference" else _transformation(means)
    _check_kind(means, kind, transformation)
    check_choice("choice of pairs", pairs, ("reference", "all", "sequential"))
    limits = read_limits(means.question.within, are_ratios=kind != "difference")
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
    are_known = np.isfinite(quantities).all(axis=0)
    if transformation:
        quantities = spread.transformed(quantities, transformation.undone)
    outside = ~spread.are_inside(quantities, _SCALES[kind])
    if (outside & are_known).any():
        warn(
            "A ratio needs predictions that are surely positive, and is NaN where they are not. "
            "Use kind='difference'."
        )
    linked = spread.linked(np.where(outside, np.nan, quantities), _SCALES[kind])
    linked = linked.reshape(len(linked), len(values), -1)
    differences = (linked[:, later] - linked[:, earlier]).reshape(len(linked), -1)
    table = spread.table(differences, means.question.level, means.question.simultaneous, "identity")
    table = about_variable(means.inference, str(values.name), table)

    labels, sign = list(map(plain_label, values)), "-" if kind == "difference" else "/"
    result = answer(
        means,
        _label(means, kind, transformation),
        cells,
        table if kind == "difference" else exponentiated(table),
        varied=[str(values.name)],
        contrasts=[f"{labels[j]} {sign} {labels[i]}" for i, j in zip(earlier, later, strict=True)],
        evidence=spread.evidence(differences, means.question.simultaneous, limits),
    )
    result.attrs |= {"variable": values.name, "are_ratios": kind != "difference"}
    return result


def _transformation(means: Means) -> Transformation | None:
    design = means.design
    if not means.is_of_response or design.family.categories or design.family.is_hazard:
        return None
    evaluator = Evaluator(means.covariates.frame, dict(design.structure.learnt))
    return find_transformation(measured(design.structure.formula.response), evaluator)


def _label(means: Means, kind: str, transformation: Transformation | None) -> str:
    if transformation:
        name = transformation.original.label
        if transformation.is_logarithm:
            return f"Ratio of geometric means of {name}"
        subject = "Ratio of" if kind == "ratio" else "Odds ratio for"
        return f"{subject} {name}, transformed back from {quantity_label(means)}"
    if kind == "odds_ratio":
        return f"Odds ratio for {quantity_label(means, as_event=True)}"
    return f"{'Ratio of' if kind == 'ratio' else 'Difference in'} {quantity_label(means)}"


def _check_kind(means: Means, kind: str, transformation: Transformation | None) -> None:
    if kind != "difference" and means.question.scale == "link":
        raise ValueError(
            "A ratio of predictors has no meaning. Use scale='response', or kind='difference': "
            "under a log or logit link, that is the logarithm of a ratio."
        )
    are_chances = transformation.is_of_chances if transformation else means.are_chances
    if kind == "odds_ratio" and not are_chances:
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
    given = means.covariates.given(name, values)
    if len(given) < 2:
        raise ValueError(f"A comparison needs at least two values of {name}.")
    return given


def _pairs(count: int, pairs: str) -> list[tuple[int, int]]:
    if pairs == "reference":
        return [(0, later) for later in range(1, count)]
    if pairs == "sequential":
        return list(itertools.pairwise(range(count)))
    return list(itertools.combinations(range(count), 2))

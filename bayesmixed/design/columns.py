"""The parametric and smooth terms, fitted together so that aliased columns drop out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import DataError, listing, warn
from bayesmixed.design.fixed import Fixed
from bayesmixed.design.ordinal import with_thresholds
from bayesmixed.families.table import Family
from bayesmixed.formula.records import Expression, Formula, SmoothSpec
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import fit_parametric
from bayesmixed.terms.smooth import Smooth, Surroundings, fit_smooths
from bayesmixed.terms.standardise import (
    constant_columns,
    independent_columns,
    standardise,
    triangular_factor,
)

MAX_CELLS = 10**9
_FAR_FROM_ZERO = 10  # standard deviations


def _surroundings(
    spec: SmoothSpec, formula: Formula, evaluator: Evaluator, graphs: Mapping[str, Any]
) -> Surroundings:
    curves = [other.covariates for other in formula.smooths if other.by == spec.by]
    covered = [(covariate,) in curves for covariate in spec.covariates]
    has_main_effect = spec.by is not None and any(
        len(term) == 1 and _spans(term[0], spec.by, evaluator) for term in formula.terms
    )
    return Surroundings(graphs, has_main_effect, (covered[0], covered[-1]))


def _spans(term: Expression, by: Expression, evaluator: Evaluator) -> bool:
    """Whether the term is the main effect of `by`, with or without C() around either."""
    if term == by or (term.calls("C") and term.arguments[0] == by):
        return True
    inside = by.calls("C") and by.arguments[0] == term
    return inside and (evaluator.is_factor(term) or evaluator.labels(term).nunique() == 2)


def _check_numeric_by(spec: SmoothSpec, formula: Formula, evaluator: Evaluator) -> None:
    if spec.by is None or evaluator.is_factor(spec.by):
        return
    name, values = spec.by.label, evaluator.numbers(spec.by)
    others = [factor for term in formula.terms for factor in term]
    others += [c for other in formula.smooths if other is not spec for c in other.covariates]
    elsewhere = {column for expression in others for column in expression.columns}
    if elsewhere.isdisjoint(spec.covariates[0].columns) and set(np.unique(values)) == {0, 1}:
        warn(
            f"In {spec.label}, {name} counts as a number, so rows where it is 0 or false get no "
            f"curve. For a curve in both groups, write by=C({name})."
        )
    elif abs(values.mean()) > _FAR_FROM_ZERO * values.std() > 0:
        warn(
            f"In {spec.label}, {name} lies far from zero, so the term nearly repeats a plain curve "
            f"and its priors are not weak. Write by=center({name}), beside a plain curve."
        )


def placed(smooths: list[Smooth], start: int) -> tuple[Smooth, ...]:
    starts = start + np.cumsum([0, *(smooth.basis.size for smooth in smooths)])
    return tuple(
        replace(smooth, start=int(at)) for smooth, at in zip(smooths, starts, strict=False)
    )


def fit_columns(
    formula: Formula, family: Family, evaluator: Evaluator, graphs: Mapping[str, Any]
) -> tuple[Fixed, tuple[Smooth, ...], tuple[Smooth, ...]]:
    """The parametric terms, the smooths, and the smooths with their aliased trends still in."""
    weights = evaluator.weights
    assert weights is not None
    parametric = fit_parametric(formula.terms, evaluator)
    whole = [
        smooth
        for spec in formula.smooths
        for smooth in fit_smooths(spec, evaluator, _surroundings(spec, formula, evaluator, graphs))
    ]
    for spec in formula.smooths:
        _check_numeric_by(spec, formula, evaluator)
    width = len(parametric.columns) + sum(smooth.basis.size for smooth in whole)
    if width * len(weights) > MAX_CELLS:
        raise DataError(
            f"{len(weights)} rows by {width} columns is above the limit of {MAX_CELLS:.0e} cells. "
            "Use smaller bases, or random effects for large factors."
        )
    matrix = parametric.matrix(evaluator)
    constant = constant_columns(parametric.columns, matrix)

    # Earlier columns win. A smooth keeps its trend, so `x` beside `s(x)` gives way, and a plain
    # curve comes before those that vary it. Indicators come first: trends that are centred level
    # by level can mimic their factor, but only through coefficients far beyond any prior.
    order = sorted(
        range(len(whole)),
        key=lambda i: (whole[i].spec.by is not None, len(whole[i].spec.covariates)),
    )
    trends = [replace(whole[i], basis=whole[i].basis.trend()).matrix(evaluator) for i in order]
    coded = ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)
    leading = np.r_[np.flatnonzero(constant), np.flatnonzero(coded & ~constant)]
    trailing = np.setdiff1d(np.arange(len(constant)), leading)
    ranked = np.hstack([matrix[:, leading], *trends, matrix[:, trailing]])
    factor = triangular_factor(ranked, weights)
    independent = independent_columns(factor, in_turn=ranked.shape[1] < len(weights))
    first, last = len(leading), ranked.shape[1] - len(trailing)
    places = np.empty(len(constant), dtype=int)
    places[leading], places[trailing] = range(first), range(last, ranked.shape[1])
    kept = independent[places]

    aliased = [c.label for c, keep in zip(parametric.columns, kept, strict=True) if not keep]
    columns = tuple(c for c, keep in zip(parametric.columns, kept, strict=True) if keep)
    transform, spreads = standardise(columns, factor[:, places[kept]], constant[kept])
    fixed = Fixed(replace(parametric, columns=columns), transform / spreads, constant[kept])
    fixed = with_thresholds(fixed, family)

    smooths = list(whole)
    for index in order:
        smooth = whole[index]
        dropped, first = ~independent[first : first + smooth.basis.free], first + smooth.basis.free
        smooths[index] = replace(smooth, basis=smooth.basis.without_trends(dropped))
        # Surfaces and varying coefficients are meant to overlap other terms.
        if dropped.any() and smooth.spec.by is None and smooth.spec.kind != "te":
            aliased.append(f"the trend of {smooth.label}")
    if aliased:
        warn(
            f"Dropped the aliased column(s) {listing(aliased)}: each is constant or a combination "
            "of other terms, which take over its effect. A smooth includes its own linear term."
        )
    return fixed, placed(smooths, fixed.size), placed(whole, fixed.size)

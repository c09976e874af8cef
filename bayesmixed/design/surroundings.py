"""How a penalised term stands to the rest of its formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmixed.common import warn
from bayesmixed.formula.records import Expression, Formula, SmoothSpec
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.smooth import Surroundings

FAR_FROM_ZERO = 10  # standard deviations


def surroundings_of(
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


def check_numeric_by(spec: SmoothSpec, formula: Formula, evaluator: Evaluator) -> None:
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
    elif abs(values.mean()) > FAR_FROM_ZERO * values.std() > 0:
        warn(
            f"In {spec.label}, {name} lies far from zero, so the term nearly repeats a plain curve "
            f"and its priors are not weak. Write by=center({name}), beside a plain curve."
        )

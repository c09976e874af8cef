"""How a penalised term stands to the rest of its formula."""

import numpy as np
import pandas as pd

from bayesmixed.common import warn
from bayesmixed.formula.functions import argument
from bayesmixed.formula.records import Expression, Formula, GroupSpec, SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.grouping import group_labels
from bayesmixed.latent.smooth import Supplied, Surroundings
from bayesmixed.terms.evaluate import Evaluator

FAR_FROM_ZERO = 10  # standard deviations
_RECODINGS = ("C", "factor", "ordered", "relevel")


def surroundings_of(
    spec: SmoothSpec, formula: Formula, evaluator: Evaluator, supplied: Supplied
) -> Surroundings:
    curves = [other.covariates for other in formula.smooths if other.by == spec.by]
    covered = [spec.covariates[margin.places] in curves for margin in margins_of(spec)]
    has_main_effect = spec.by is not None and (
        any(len(term) == 1 and _spans(term[0], spec.by, evaluator) for term in formula.terms)
        or any(has_intercepts_of(group, spec.by, evaluator) for group in formula.groups)
    )
    return Surroundings(supplied, has_main_effect, (covered[0], covered[-1]))


def _spans(term: Expression, by: Expression, evaluator: Evaluator) -> bool:
    """Whether the term is the main effect of `by`, with or without C() around either."""
    # Beside a curve of a hazard's time, `by` keeps its label but is centred.
    if term.label == by.label or (term.calls(*_RECODINGS) and _recoded(term) == _recoded(by)):
        return True
    inside = by.calls(*_RECODINGS) and _recoded(by) == term
    return inside and (evaluator.is_factor(term) or evaluator.labels(term).nunique() == 2)


def _recoded(factor: Expression) -> Expression:
    is_same = factor.calls(*_RECODINGS) and not (
        factor.calls("factor", "ordered") and argument(factor, "labels")  # which may merge levels
    )
    return _recoded(factor.arguments[0]) if is_same else factor


def has_intercepts_of(group: GroupSpec, by: Expression, evaluator: Evaluator) -> bool:
    """Whether each level of `by` has a random intercept, to which its mean then belongs."""
    has_intercept = any(() in bar.terms or (bar.curve and not bar.curve.by) for bar in group.bars)
    if not (has_intercept and evaluator.is_factor(by)):
        return False
    codes = [
        pd.factorize(labels)[0] for labels in (group_labels(group, evaluator), evaluator.labels(by))
    ]
    return np.array_equal(*codes)


def check_by(spec: SmoothSpec, formula: Formula, evaluator: Evaluator) -> None:
    if spec.by is None or spec.is_random:
        return
    if not evaluator.is_factor(spec.by):
        _check_numeric_by(spec, spec.by, formula, evaluator)
    elif (
        spec.by.kind == "column"
        and getattr(evaluator.labels(spec.by).dtype, "ordered", False)
        and any(
            (smooth.covariates, smooth.by) == (spec.covariates, None) for smooth in formula.smooths
        )
    ):
        name = spec.by.label
        warn(
            f"In {spec.label}, every level of {name} gets a curve, although it is ordered. For "
            f"mgcv's differences from the first level, write by=ordered({name}); to be sure of a "
            f"curve each, by=C({name})."
        )


def _check_numeric_by(
    spec: SmoothSpec, by: Expression, formula: Formula, evaluator: Evaluator
) -> None:
    name, values = by.label, evaluator.numbers(by)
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

"""One term's part of the predictor, where that takes more than the term's curve."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import Covariates, crossed
from bayesmixed.common import Array, squeezed
from bayesmixed.design.design import Design
from bayesmixed.design.fitting.surroundings import has_intercepts_of
from bayesmixed.design.responses.thresholds import is_category_specific
from bayesmixed.latent.smooth import Smooth, first_curve
from bayesmixed.results.inference import Inference
from bayesmixed.results.tables.curves import linear_band
from bayesmixed.results.tables.estimates import Table, beside
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import known_codes


class ParametricTerm(NamedTuple):
    """With the other terms in any of its variables, without which it cannot be read."""

    predictor: int
    names: tuple[str, ...]  # of its variables
    labels: tuple[str, ...]  # of all those terms, as tables show them
    held: tuple[str, ...]  # their other variables


def parametric_terms(design: Design, predictor: int) -> dict[str, ParametricTerm]:
    """By each term's label, and by the name of its variable if it has one only."""
    owner = design.structure.predictors[predictor]
    variables: dict[str, tuple[str, ...]] = {}
    for column in owner.fixed.parametric.columns:
        names = [name for part, _ in column.parts for name in part.columns if name in design.frame]
        if names:
            variables[column.term] = tuple(dict.fromkeys(names))
    terms = {}
    for term, columns in variables.items():
        related = [other for other in variables if set(variables[other]) & set(columns)]
        held = {name: None for other in related for name in variables[other] if name not in columns}
        labels = tuple(owner.prefix + other for other in related)
        terms[term] = ParametricTerm(predictor, columns, labels, tuple(held))
    return {term.names[0]: term for term in terms.values() if len(term.names) == 1} | terms


def find_parametric(design: Design, predictor: int, label: str) -> ParametricTerm | None:
    prefix = design.structure.predictors[predictor].prefix
    known = {squeezed(name): term for name, term in parametric_terms(design, predictor).items()}
    return known.get(squeezed(label)) or known.get(squeezed(label).removeprefix(prefix))


def parametric_effect(
    inference: Inference,
    design: Design,
    term: ParametricTerm,
    cells: pd.DataFrame,
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """Against the first level of each factor and the mean of each number. The variables that
    the term interacts with are at their mean or mode."""
    owner, covariates = design.structure.predictors[term.predictor], Covariates(design)
    marks = np.array([owner.prefix + c.term in term.labels for c in owner.fixed.parametric.columns])
    if any(map(is_category_specific, itertools.compress(owner.fixed.parametric.columns, marks))):
        raise ValueError("With cs(), each category has its own effect. Use scale='response'.")
    origins = [
        covariates.levels(name)[:1] if covariates.is_discrete(name) else covariates.typical(name)
        for name in term.names
    ]
    others = covariates.typical_row(k for k in owner.formula.covariate_columns() if k not in cells)
    rows, origin = crossed(cells, others), crossed(*origins, others)
    at_rows, base = (_parametric_rows(design, term.predictor, r, marks) for r in (rows, origin))
    span = design.structure.fixed_spans[term.predictor]
    table = linear_band(inference, at_rows - base, span, level, simultaneous)
    for label, unknown in design.undetermined(rows, [term.predictor], False).items():
        if label in term.labels:
            table = Table(*np.where(unknown, np.nan, table))
    return beside(dict(cells.items()), table)


def level_means(design: Design, smooths: list[Smooth]) -> list[Array] | None:
    """For each curve of a factor, the parametric terms at its level, as a row of the matrix.

    The other covariates are at their mean or mode. A curve of an ordered factor is a difference
    from the first level, and so is its mean. None if the means are not among those terms.
    """
    structure, by, covariates = design.structure, smooths[0].spec.by, Covariates(design)
    assert by is not None
    owner = structure.predictors[predictor := structure.owner_of(smooths[0])]
    columns = owner.fixed.parametric.columns
    is_parametric = any(column.variables & set(by.columns) for column in columns)
    evaluator, means = Evaluator(covariates.frame, dict(structure.learnt)), []
    if not is_parametric and any(has_intercepts_of(g, by, evaluator) for g in owner.formula.groups):
        return None
    # Thresholds, and the effects that differ between them, are no part of one predictor.
    marks = np.array([column.variables <= set(design.frame) for column in columns], dtype=bool)
    others = {name for column in columns for name in column.variables} & set(design.frame)
    held = covariates.typical_row(sorted(others - set(by.columns)))
    for first in np.unique(known_codes(by, smooths[0].by_levels, evaluator), return_index=True)[1]:
        frame = crossed(covariates.frame[list(by.columns)].iloc[[first]], held)
        means.append(row := np.zeros(structure.width))
        row[structure.fixed_spans[predictor]] = _parametric_rows(design, predictor, frame, marks)[0]
    origin = means[0] * first_curve(smooths[0].spec)
    return [means[smooth.by_index] - origin for smooth in smooths]


def _parametric_rows(design: Design, predictor: int, frame: pd.DataFrame, marks: Array) -> Array:
    """Of the marked columns alone, for the predictor's coefficients as the fitters see them."""
    fixed = design.structure.predictors[predictor].fixed
    columns = tuple(itertools.compress(fixed.parametric.columns, marks))
    evaluator = Evaluator(frame, dict(design.structure.learnt))
    return replace(fixed.parametric, columns=columns).matrix(evaluator) @ fixed.transform[marks]

"""Thresholds as columns of the design.

The intercept becomes columns of −1, so that their coefficients are thresholds. The family says how
many there are, and which one each of its rows has. Category-specific effects are split alike.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.design.predictor import STAGE, Fixed
from bayesmixed.design.responses.protocol import ResponseKind
from bayesmixed.design.rows import Rows
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Column, Parametric

_STAGE = Expression(STAGE, "column", STAGE)


class Stages(ResponseKind):
    def at_stages(self, structure: Structure, frame: pd.DataFrame, stage: Any) -> pd.DataFrame:
        return at_threshold(frame, stage)

    def finished(
        self, structure: Structure, frame: pd.DataFrame, rows: Rows, outcomes: Outcomes
    ) -> Rows:
        """A gap's row becomes its threshold's less that of the threshold below."""
        if not len(gaps := np.flatnonzero(self.family.gap_rows(outcomes))):
            return rows
        fixed, at_gaps = structure.predictors[0].fixed, frame.take(gaps)
        below = at_threshold(at_gaps, at_gaps[STAGE].to_numpy() - 1)
        columns = fixed.parametric.matrix(Evaluator(below, dict(structure.learnt)))
        differences = fixed.parametric.matrix(Evaluator(at_gaps, dict(structure.learnt))) - columns
        rows = rows._replace(matrix=rows.matrix[:])  # dense, so that its rows can be set
        for part in (rows.offset, rows.matrix, *(values.T for values in rows.covariates)):
            part[gaps] = 0
        rows.matrix[gaps, : fixed.size] = differences @ fixed.transform
        return rows


def is_category_specific(column: Column) -> bool:
    return any(expression.calls("cs") for expression, _ in column.parts)


def with_thresholds(fixed: Fixed, family: Family) -> Fixed:
    columns = fixed.parametric.columns
    specific = np.array([is_category_specific(column) for column in columns], dtype=bool)
    if not family.is_ordinal:
        return fixed
    if not columns or columns[0].parts:
        raise FormulaError(
            "An ordinal model's thresholds are its intercept. Remove the '0' or '-1'."
        )
    labels = family.threshold_columns
    staged, count = specific | fixed.constant, family.stages

    new, sources, stages = [], [], []
    for source, column in enumerate(columns):
        if fixed.constant[source] and len(labels) < count:
            for label, way in zip(labels, _end_weights(count), strict=True):
                new.append(Column(label, "threshold", ((way, 0),), -1.0))
            sources += [source, source]
            stages += [count, count + 1]  # of no one stage
            continue
        for stage in range(count) if staged[source] else [-1]:
            parts = (*column.parts, (_STAGE, stage))
            if fixed.constant[source]:
                new.append(Column(labels[stage], "threshold", parts, -1.0))
            elif specific[source]:
                label = column.label + family.threshold_labels[stage].removeprefix("threshold")
                new.append(replace(column, label=label, parts=parts))
            else:
                new.append(column)
            sources.append(source)
            stages.append(stage)
    # A stage's column may borrow from that stage's columns only; a shared one from every stage's.
    origin, constant = np.array(stages), fixed.constant[sources]
    transform = fixed.transform[np.ix_(sources, sources)] * (
        (origin[:, None] == origin) | (origin < 0)
    )
    transform[np.ix_(constant, ~constant)] *= -1
    levels = fixed.parametric.levels | {STAGE: tuple(range(count + 1))}
    return Fixed(Parametric(tuple(new), levels), transform, constant)


def _end_weights(count: int) -> tuple[Expression, Expression]:
    """The fractions of the first and of the last threshold in each of so many equidistant ones."""

    def call(function: str, left: Expression | int, right: Expression | int) -> Expression:
        parts = [
            side if isinstance(side, Expression) else Expression(str(side), "constant", side)
            for side in (left, right)
        ]
        label = f"{function}({parts[0].label}, {parts[1].label})"
        return Expression(label, "call", function, (*parts,))

    counted, way = call("less", _STAGE, count), call("divide", _STAGE, count - 1)
    return call("multiply", counted, call("subtract", 1, way)), call("multiply", counted, way)


def at_threshold(frame: pd.DataFrame, threshold: int | Array) -> pd.DataFrame:
    """The rows with one of the threshold columns each. One beyond the last leaves them out."""
    return frame.assign(**{STAGE: threshold})


def threshold_differences(structure: Structure, frame: pd.DataFrame) -> Array:
    """What each threshold column adds to the first one's parametric columns: thresholds by rows by
    columns."""
    fixed = structure.predictors[0].fixed
    evaluators = [
        Evaluator(at_threshold(frame, k), dict(structure.learnt))
        for k in range(len(fixed.parametric.levels[STAGE]) - 1)
    ]
    matrices = np.array([fixed.parametric.matrix(evaluator) for evaluator in evaluators])
    return (matrices - matrices[0]) @ fixed.transform


def threshold_maps(structure: Structure, family: Family, parameters: int) -> tuple[Array, Array]:
    """The thresholds as linear maps of the mean's parametric coefficients and of so many
    parameters, which begin with the family's."""
    fixed = structure.predictors[0].fixed
    by_parameters = np.pad(
        family.threshold_matrix, ((0, 0), (0, parameters - len(family.constants)))
    )
    return family.threshold_loadings @ fixed.transform[fixed.thresholds], by_parameters

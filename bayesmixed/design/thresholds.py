"""Thresholds as columns of the design.

The intercept becomes columns of −1, so that their coefficients are thresholds. The family says how
many there are, and which one each of its rows has. Category-specific effects are split alike.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.design.fixed import STAGE, Fixed
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Column, Parametric

_STAGE = Expression(STAGE, "column", STAGE)


def is_category_specific(column: Column) -> bool:
    return any(expression.calls("cs") for expression, _ in column.parts)


def with_thresholds(fixed: Fixed, family: Family) -> Fixed:
    columns = fixed.parametric.columns
    specific = np.array([is_category_specific(column) for column in columns], dtype=bool)
    if specific.any() and not family.takes_specific_effects:
        raise FormulaError(
            "cs() needs family='sequential'. In a cumulative model it would let the thresholds "
            "cross."
        )
    if not family.is_ordinal:
        return fixed
    if not columns or columns[0].parts:
        raise FormulaError(
            "An ordinal model's thresholds are its intercept. Remove the '0' or '-1'."
        )
    labels = family.threshold_columns
    staged = specific | fixed.constant

    new, sources, stages = [], [], []
    for source, column in enumerate(columns):
        for stage in range(len(labels)) if staged[source] else [-1]:
            parts = (*column.parts, (_STAGE, stage))
            if fixed.constant[source]:
                new.append(Column(labels[stage], "threshold", parts, -1.0))
            elif specific[source]:
                label = column.label + labels[stage].removeprefix("threshold")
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
    levels = fixed.parametric.levels | {STAGE: tuple(range(len(labels) + 1))}
    return Fixed(Parametric(tuple(new), levels), transform, constant)


def at_threshold(frame: pd.DataFrame, threshold: int | Array) -> pd.DataFrame:
    """The rows with one of the threshold columns each. One beyond the last leaves them out."""
    return frame.assign(**{STAGE: threshold})


def threshold_differences(structure: Structure, frame: pd.DataFrame) -> Array:
    """What each threshold column adds to the first one's parametric columns: thresholds by rows by
    columns."""
    fixed = structure.predictors[0].fixed
    evaluators = [
        Evaluator(at_threshold(frame, k), dict(structure.learnt))
        for k in range(fixed.thresholds.sum())
    ]
    matrices = np.array([fixed.parametric.matrix(evaluator) for evaluator in evaluators])
    return (matrices - matrices[0]) @ fixed.transform


def threshold_maps(structure: Structure, family: Family) -> tuple[Array, Array]:
    """The thresholds as linear maps of the mean's parametric coefficients and of the family's
    constant parameters."""
    fixed, count = structure.predictors[0].fixed, len(family.threshold_labels)
    by_coefficients = np.broadcast_to(fixed.transform[fixed.thresholds], (count, fixed.size))
    return by_coefficients, family.threshold_matrix

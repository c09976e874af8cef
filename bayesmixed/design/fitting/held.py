"""The predictor of a parameter that is otherwise held, such as an ordinal scale.

The data cannot tell its level from the size of the mean's predictor. So it is coded as if it had an
intercept, which is then left out: the parameter keeps its held value where all covariates are zero
or at their first level.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.common import warn
from bayesmixed.design.fitting.surroundings import FAR_FROM_ZERO
from bayesmixed.design.fixed import Fixed
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.standardise import standardise
from bayesmixed.terms.summaries import triangular_factor


def with_intercept(formula: Formula) -> Formula:
    return formula if () in formula.terms else replace(formula, terms=((), *formula.terms))


def without_intercept(fixed: Fixed, parameter: str, evaluator: Evaluator) -> Fixed:
    columns = tuple(column for column in fixed.parametric.columns if column.parts)
    parametric, constant = replace(fixed.parametric, columns=columns), np.zeros(len(columns), bool)
    matrix = parametric.matrix(evaluator)
    for column, values in zip(columns, matrix.T, strict=True):
        if values.all() and abs(values.mean()) > FAR_FROM_ZERO * values.std():
            warn(
                f"{parameter} has no intercept, so the coefficients and their priors are in the "
                f"units of a row whose {column.label} is 0, far from the data. Write "
                f"center({column.label})."
            )
    factor = triangular_factor(matrix, evaluator.fitted_weights)
    transform, spreads = standardise(columns, factor, constant)
    return Fixed(parametric, transform / spreads, constant)

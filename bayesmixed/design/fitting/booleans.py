"""Booleans stay plain numbers where a column for each of their values would fit nothing more."""

from collections.abc import Sequence

import numpy as np

from bayesmixed.common import Array
from bayesmixed.formula.records import Product, factors_of
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric, code_terms
from bayesmixed.terms.standardise import independent_columns
from bayesmixed.terms.summaries import triangular_factor


def with_plain_booleans(
    coded: Parametric,
    terms: tuple[Product, ...],
    evaluator: Evaluator,
    trends: Sequence[Array] = (),
) -> Parametric:
    """`trends` are the unpenalised columns beside the terms.

    In ``x + I(x > 2):I(x - 2)`` the false rows' column is aliased. Dropping the later column
    instead would turn the hinge round.
    """
    written, weights = factors_of(terms), evaluator.fitted_weights
    if all(part in written for column in coded.columns for part, _ in column.parts):
        return coded
    plain = code_terms(terms, coded.levels, evaluator, booleans_as_factors=False)
    matrix = np.hstack([*trends, plain.matrix(evaluator), coded.matrix(evaluator)])
    independent = independent_columns(triangular_factor(matrix, weights))
    # With as many columns as rows, anything is spanned.
    is_enough = independent.sum() < len(weights) and not independent[-len(coded.columns) :].any()
    return plain if is_enough else coded

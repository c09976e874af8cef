"""Aliased columns, and a standard scale for the others.

All of it is geometry, so it works on the triangular factor of the weighted columns, in which
a column's length is its root mean square.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.terms.orientation import orthogonal_part
from bayesmixed.terms.parametric import Column


def independent_columns(factor: Array, in_turn: bool = True) -> Array:
    """Mark the columns that those before them do not span. Unless `in_turn`, each is compared with
    the first column alone."""
    kept = np.zeros(factor.shape[1], dtype=bool)
    basis = np.empty((len(factor), 0))
    for position, column in enumerate(factor.T):
        # Measured against the spread, so that a covariate far from zero is not called constant.
        spread = np.linalg.norm(orthogonal_part(column, basis[:, :1]))
        residual = orthogonal_part(column, basis)
        length = np.linalg.norm(residual)
        kept[position] = length > max(1e-7 * spread, 1e-12 * np.linalg.norm(column))
        if kept[position] and (in_turn or position == 0):
            basis = np.column_stack([basis, residual / length])
    return kept


def constant_columns(columns: tuple[Column, ...], matrix: Array) -> Array:
    """Mark the intercept or, failing that, the indicators of the first fully coded factor."""
    terms = np.array([column.term for column in columns])
    for term in dict.fromkeys(terms):
        block = matrix[:, terms == term]
        if (block.sum(axis=1) == 1).all() and np.isin(block, (0, 1)).all():
            return terms == term
    return np.zeros(len(columns), dtype=bool)


class Standardised(NamedTuple):
    transform: Array  # the columns times this are orthogonal to the terms that they contain
    spreads: Array  # their root mean squares; 1 for the constant columns


def standardise(columns: tuple[Column, ...], factor: Array, constant: Array) -> Standardised:
    """Take from each column the constant and the earlier columns of the same variables.

    Centring alone would leave ``g`` and ``g:year``, or ``x`` and ``I(x**2)``, nearly collinear,
    and a prior that is weak for each would then be strong for their difference.
    """
    transform = np.eye(len(columns))
    variables = [column.variables for column in columns]
    for position in np.flatnonzero(~constant):
        contained = [
            earlier
            for earlier in range(len(columns))
            if (earlier < position or constant[earlier])
            and variables[earlier] <= variables[position]
        ]
        directions = transform[:, contained]
        if constant.any() and not constant[contained].any():
            directions = np.column_stack([constant, directions])
        if directions.size:
            vectors = factor @ directions
            lengths = np.linalg.norm(vectors, axis=0)
            slopes = np.linalg.lstsq(vectors / lengths, factor[:, position], rcond=None)[0]
            transform[:, position] -= directions @ (slopes / lengths)
    spreads = np.where(constant, 1.0, np.linalg.norm(factor @ transform, axis=0))
    return Standardised(transform, spreads)

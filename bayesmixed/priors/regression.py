"""A quick regression on the unpenalised columns, which tells how large the parameters are.

It has no random effects, no penalised columns and no priors. Its unknowns are those columns'
coefficients and the logarithms of the family's parameters, and Newton's method finds them from sums
over the rows, which may therefore lie in partitions.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.likelihood.objectives.initial import (
    free_columns,
    initial_coefficients,
    initial_family,
)

_ITERATIONS, _HALVINGS = 40, 10
_DIFFERENCE = 1e-4  # in a parameter's logarithm
# Of Newton's decrement. An estimate that runs off to infinity is by then smaller than its error.
_TOLERANCE = 1e-3
_RIDGE = 1e-3  # for parameters that the rows do not see, such as the tails of the clusters' effects


class Regression(NamedTuple):
    coefficients: Array
    coefficient_errors: Array
    log_parameters: Array  # the family's own, without those of a serial process
    log_parameter_errors: Array


class _Sums(NamedTuple):
    log_likelihood: float
    score: Array
    curvature: Array
    information: Array  # positive, but blind to how coefficients and parameters go together


def regress(design: Design) -> Regression | None:
    """None if Newton's method does not settle."""
    coefficients = initial_coefficients(design)[: design.structure.width]
    coefficients = coefficients[design.structure.unpenalised]
    size, constants = len(coefficients), initial_family(design)
    point = np.r_[coefficients, np.log(constants[: len(design.family.constant_places)])]

    def sums_at(point: Array) -> _Sums:
        parts = design.partitions().gather(partial(_sums, point[:size], point[size:]))
        return _Sums(*(np.sum(part, axis=0) for part in zip(*parts, strict=True)))

    sums = sums_at(point)
    for _ in range(_ITERATIONS):
        if (root := _root(sums, size)) is None:
            return None
        step = linalg.cho_solve((root, True), sums.score)
        if step @ sums.score < _TOLERANCE:
            inverse = linalg.solve_triangular(root, np.eye(len(point)), lower=True)
            errors = np.linalg.norm(inverse, axis=0)
            return Regression(point[:size], errors[:size], point[size:], errors[size:])
        step /= np.abs(step[size:]).max(initial=1)
        for _ in range(_HALVINGS):
            if (trial := sums_at(point + step)).log_likelihood > sums.log_likelihood:
                break
            step /= 2
        else:
            return None
        point, sums = point + step, trial
    return None


@np.errstate(all="ignore")
def _sums(coefficients: Array, log_parameters: Array, partition: Design) -> _Sums:
    columns, size = partition.once(free_columns), len(coefficients)
    predictor = partition.rows.offset + columns @ coefficients

    def scores(logs: Array) -> tuple[RowTerms, Array, Array]:
        terms = RowTerms(
            partition.family, partition.outcomes, predictor, np.exp(logs), partition.weights
        )
        by_row = terms.parameter_gradient * np.exp(logs)[:, None]
        return terms, by_row, np.r_[terms.score @ columns, by_row.sum(axis=1)]

    terms, by_row, score = scores(log_parameters)
    by_predictor = columns.reshape(len(terms.information), len(partition.y), size)

    def products(blocks: Array) -> Array:
        return columns.T @ np.einsum("kln,lnj->knj", blocks, by_predictor).reshape(columns.shape)

    information = linalg.block_diag(
        products(terms.information), (by_row / partition.weights) @ by_row.T
    )
    curvature = information.copy()
    if not partition.family.is_canonical:
        curvature[:size, :size] = products(terms.curvature)
    for place, change in enumerate(_DIFFERENCE * np.eye(len(log_parameters)), start=size):
        moved = scores(log_parameters + change)[2]
        curvature[place] = curvature[:, place] = (score - moved) / _DIFFERENCE
    return _Sums(terms.log_density.sum(), score, curvature, information)


def _root(sums: _Sums, size: int) -> Array | None:
    """Of the curvature or, far from the maximum where that is not positive, of the information."""
    if not np.isfinite([sums.log_likelihood, sums.score.sum(), sums.curvature.sum()]).all():
        return None
    ridge = np.diag(_RIDGE * (np.arange(len(sums.score)) >= size))
    for matrix in (sums.curvature, sums.information):
        try:
            return np.linalg.cholesky(matrix + ridge)
        except np.linalg.LinAlgError:
            continue
    return None

"""The true likelihood, for the blocked sampler's Metropolis steps."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.row_density import RowModel, row_scores, row_terms
from bayesmixed.families.kernels import DENSITY
from bayesmixed.families.records import Outcomes
from bayesmixed.numerics.products import add_product, add_transposed_product
from bayesmixed.sampling.blocked.records import Fitted, Rows, Sparse, Terms


class BatchRows(NamedTuple):
    model: RowModel
    places: Array
    codes: Array
    covariates: Array


@kernel
def row_times(matrix: Sparse, row: int, values: Array) -> float:
    total = 0.0
    for entry in range(np.uint64(matrix.starts[row]), np.uint64(matrix.starts[row + 1])):
        total += matrix.values[entry] * values[matrix.columns[entry]]
    return total


@kernel
def assign(target: Array, source: Array) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@kernel
def fit_rows(model: RowModel, predictor: Array, family: Array) -> Fitted:
    out, parameters = row_terms(model, model.outcomes, predictor, family)
    density = np.empty(len(model.weights))
    for row in range(len(density)):
        density[row] = out[DENSITY, row] * model.weights[row]
    return Fitted(predictor, density, row_scores(model, out, parameters))


@kernel
def gain(fitted: Fitted, trial: Fitted) -> float:
    total = 0.0
    for row in range(len(fitted.density)):
        total += trial.density[row] - fitted.density[row]
    return total


@kernel
def adopt(fitted: Fitted, trial: Fitted) -> None:
    assign(fitted.predictor, trial.predictor)
    assign(fitted.density, trial.density)
    assign(fitted.score, trial.score)


@kernel
def rows_of(rows: Rows, batch: Any, effects: int) -> BatchRows:
    every, first, stop = rows.by_batch, batch.first_row, batch.first_row + batch.rows
    predictors, outcomes = 1 + len(every.modelled_places), every.outcomes
    model = RowModel(
        every.kernel_address,
        every.link,
        Outcomes(
            outcomes.y[first:stop],
            outcomes.trials[first:stop],
            outcomes.precision[first:stop],
            outcomes.lower[first:stop],
            outcomes.upper[first:stop],
        ),
        every.weights[first:stop],
        every.held,
        every.constant_places,
        every.modelled_places,
    )
    first, stop, start = first * predictors, stop * predictors, batch.covariates_start
    covariates = rows.covariates[start : start + effects * (stop - first)]
    return BatchRows(
        model,
        rows.places[first:stop],
        rows.codes[first:stop],
        covariates.reshape(effects, stop - first),
    )


@kernel
def through_term(
    rows: Rows, terms: Terms, index: int, by_row: Array, effects: Array, back: bool
) -> None:
    """Add a term's effects to the rows or, going `back`, the rows' values to the effects."""
    term = terms.table[index]
    for place in range(term.first_batch, term.stop_batch):
        batch = terms.batches[place]
        in_batch, levels = rows_of(rows, batch, term.effects), terms.members[batch.first_level :]
        for effect in range(term.effects):
            covariate, values = in_batch.covariates[effect], effects[effect * term.levels :]
            for row in range(len(covariate)):
                if back:
                    values[levels[in_batch.codes[row]]] += (
                        covariate[row] * by_row[in_batch.places[row]]
                    )
                else:
                    by_row[in_batch.places[row]] += (
                        covariate[row] * values[levels[in_batch.codes[row]]]
                    )


@kernel
def moved_predictor(
    rows: Rows, terms: Terms, predictor: Array, dense: Array, sparse: Array
) -> Array:
    """After these changes in all coefficients."""
    moved, raw, matrix = predictor.copy(), np.zeros(len(rows.transform)), rows.raw
    add_product(raw, rows.transform, 0, dense)
    starts, columns, values = matrix
    for row in range(len(moved)):
        for entry in range(starts[row], starts[row + 1]):
            moved[row] += values[entry] * raw[columns[entry]]
    for index in range(len(terms.table)):
        through_term(rows, terms, index, moved, sparse[terms.table[index].start :], False)
    return moved


@kernel
def coefficient_slopes(rows: Rows, terms: Terms, score: Array, size: int) -> tuple[Array, Array]:
    """The log-likelihood's gradient in the dense and in the sparse coefficients."""
    raw, (starts, columns, values) = np.zeros(len(rows.transform)), rows.raw
    for row in range(len(score)):
        for entry in range(starts[row], starts[row + 1]):
            raw[columns[entry]] += values[entry] * score[row]
    dense, sparse = np.zeros(rows.transform.shape[1]), np.zeros(size)
    add_transposed_product(dense, rows.transform, 0, raw)
    for index in range(len(terms.table)):
        through_term(rows, terms, index, score, sparse[terms.table[index].start :], True)
    return dense, sparse

"""The rows' log-likelihood under any family, for other kernels."""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.families.kernels import DENSITY, FAMILY_KERNEL, PARAMETERS, SCORE
from bayesmixed.families.records import Outcomes
from bayesmixed.numerics.products import dot

_call = FAMILY_KERNEL.call


class RowModel(NamedTuple):
    """A family and its rows. It holds an address, so it serves only the process that made it."""

    kernel_address: int
    link: int
    outcomes: Outcomes
    weights: Array
    held: Array  # for each declared parameter, its value if it is held
    constant_places: Array
    modelled_places: Array

    def take(self, rows: Array) -> "RowModel":
        return self._replace(outcomes=self.outcomes.take(rows), weights=self.weights[rows])


def row_model(design: Design) -> RowModel:
    family = design.family
    return RowModel(
        FAMILY_KERNEL.address_of(family.kernel),
        family.link_code,
        design.outcomes,
        design.weights,
        np.array(
            [np.nan if parameter.held is None else parameter.held for parameter in family.declared]
        ),
        family.constant_places,
        family.modelled_places,
    )


@kernel
def row_parameters(model: RowModel, predictor: Array, constants: Array) -> Array:
    rows, modelled = len(model.weights), model.modelled_places
    parameters = np.empty((len(model.held), rows if len(modelled) else 1))
    for place in range(len(parameters)):
        for column in range(parameters.shape[1]):
            parameters[place, column] = model.held[place]
    for index in range(len(model.constant_places)):
        for column in range(parameters.shape[1]):
            parameters[model.constant_places[index], column] = constants[index]
    for index in range(len(modelled)):
        for row in range(rows):
            parameters[modelled[index], row] = np.exp(predictor[(index + 1) * rows + row])
    return parameters


@kernel
def row_terms(
    model: RowModel, outcomes: Outcomes, predictor: Array, constants: Array
) -> tuple[Array, Array]:
    """The family kernel's output, which is unweighted, and the parameters that it was given."""
    parameters, rows = row_parameters(model, predictor, constants), len(model.weights)
    out = np.empty((PARAMETERS + len(parameters), rows))
    _call(model.kernel_address, (out, outcomes, model.link, predictor[:rows], parameters))
    return out, parameters


@kernel
def row_scores(model: RowModel, out: Array, parameters: Array) -> Array:
    """From `row_terms`, the weighted slopes in all predictors."""
    weights, rows, modelled = model.weights, len(model.weights), model.modelled_places
    score = np.empty(rows * (1 + len(modelled)))
    for row in range(rows):
        score[row] = out[SCORE, row] * weights[row]
    for index in range(len(modelled)):
        values, slopes = parameters[modelled[index]], out[PARAMETERS + modelled[index]]
        for row in range(rows):
            score[(index + 1) * rows + row] = slopes[row] * values[row] * weights[row]
    return score


@kernel
def log_likelihood(
    model: RowModel, outcomes: Outcomes, predictor: Array, constants: Array, by_constants: Array
) -> tuple[float, Array]:
    """The log-likelihood and its gradient in the predictors; that in the constants is added."""
    out, parameters = row_terms(model, outcomes, predictor, constants)
    for index in range(len(model.constant_places)):
        by_constants[index] += dot(out[PARAMETERS + model.constant_places[index]], model.weights)
    return dot(out[DENSITY], model.weights), row_scores(model, out, parameters)

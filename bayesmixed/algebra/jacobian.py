"""The linear predictor, and its derivatives in the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmixed.algebra.weights import Weights, weighted
from bayesmixed.common import Array
from bayesmixed.design.banded import Matrix
from bayesmixed.design.rows import Rows
from bayesmixed.design.structure import Structure


@dataclass(frozen=True)
class Columns:
    """A matrix J with one column for each coefficient, whose group parts are never formed."""

    structure: Structure
    matrix: Matrix
    codes: tuple[Array, ...]
    covariates: tuple[Array, ...]
    multipliers: tuple[Array, ...]  # the covariates before the scaled curves multiplied in
    regions: tuple[Array, ...]

    def scaling(self, group: int, effect: int, coefficients: Array) -> Array:
        """What each row adds to the factor of a scaled curve."""
        effects = self.structure.effects_of(group, coefficients)
        return effects[effect, self.codes[group]] * self.multipliers[group][effect]

    def times(self, coefficients: Array) -> Array:
        result = self.matrix @ coefficients[: self.structure.width]
        for group, (codes, covariates) in enumerate(zip(self.codes, self.covariates, strict=True)):
            effects = self.structure.effects_of(group, coefficients)
            result += np.einsum("kn,kn->n", covariates, effects[:, codes])
        return result

    def transposed_times(self, values: Array) -> Array:
        result = np.empty(self.structure.size)
        result[: self.structure.width] = values @ self.matrix
        for group, span in enumerate(self.structure.spans):
            sums = [self.by_level(group, values * row) for row in self.covariates[group]]
            result[span] = np.concatenate(sums)
        return result

    def weighted(self, blocks: Weights) -> "Columns":
        """WJ."""
        covariates = tuple(weighted(blocks, own) for own in self.covariates)
        return replace(self, matrix=weighted(blocks, self.matrix.T).T, covariates=covariates)

    def by_weights(self, weights: Weights, response: Array) -> tuple["Columns", Array, Array]:
        """W times the columns and the response, with one weight a row left to multiply in."""
        if isinstance(weights, np.ndarray) and (weights.ndim == 1 or len(weights) == 1):
            return self, response, weights.ravel()
        return self.weighted(weights), weighted(weights, response), np.ones(len(response))

    def by_level(self, group: int, values: Array) -> Array:
        return np.bincount(self.codes[group], values, len(self.structure.groups[group].levels))


def given_curves(structure: Structure, rows: Rows, coefficients: Array) -> Columns:
    """The columns with the scaled curves as known covariates: the predictor is Jθ + offset."""
    covariates = [values.copy() for values in rows.covariates]
    for group, effect, span in structure.scalings:
        covariates[group][effect] *= rows.matrix[:, span] @ coefficients[span]
    return Columns(
        structure, rows.matrix, rows.codes, tuple(covariates), rows.covariates, rows.regions
    )


def predictor_at(structure: Structure, rows: Rows, coefficients: Array) -> Array:
    return rows.offset + given_curves(structure, rows, coefficients).times(coefficients)


def linearised(columns: Columns, coefficients: Array) -> Columns:
    """The predictor's derivatives: a scaled smooth's columns gain the factor 1 + b."""
    if not columns.structure.scalings:
        return columns
    matrix = columns.matrix.copy()
    for group, effect, span in columns.structure.scalings:
        scaling = columns.scaling(group, effect, coefficients)
        matrix[:, span] += columns.matrix[:, span] * scaling[:, None]
    return replace(columns, matrix=matrix)

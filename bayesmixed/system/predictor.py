"""The linear predictor, and its derivatives in the coefficients."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.structure import Rows, Structure


@dataclass(frozen=True)
class Columns:
    """A matrix J with one column for each coefficient, whose group parts are never formed."""

    structure: Structure
    matrix: Array
    codes: tuple[Array, ...]
    covariates: tuple[Array, ...]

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

    def by_level(self, group: int, values: Array) -> Array:
        return np.bincount(self.codes[group], values, len(self.structure.groups[group].levels))


def given_curves(structure: Structure, rows: Rows, coefficients: Array) -> Columns:
    """The columns with the scaled curves as known covariates: the predictor is Jθ + offset."""
    covariates = [values.copy() for values in rows.covariates]
    for group, effect, span in structure.scalings:
        covariates[group][effect] = rows.matrix[:, span] @ coefficients[span]
    return Columns(structure, rows.matrix, rows.codes, tuple(covariates))


def linearised(columns: Columns, coefficients: Array, known: list[Array] | None = None) -> Columns:
    """The predictor's derivatives: a scaled smooth's columns gain the factor 1 + b.

    `known` marks, for each grouping factor, the rows that have a b.
    """
    structure = columns.structure
    if not structure.scalings:
        return columns
    matrix = columns.matrix.copy()
    for group, effect, span in structure.scalings:
        scaling = structure.effects_of(group, coefficients)[effect, columns.codes[group]]
        scaling = scaling if known is None else scaling * known[group]
        matrix[:, span] += columns.matrix[:, span] * scaling[:, None]
    return Columns(structure, matrix, columns.codes, columns.covariates)

"""The predictor, and its derivatives in the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.banded import Matrix
from bayesmixed.design.rows import Rows
from bayesmixed.design.structure import Structure
from bayesmixed.predictors.protocol import ByEffect
from bayesmixed.residuals.weights import Weights, weighted


@dataclass(frozen=True)
class Columns:
    """A matrix J with one column for each coefficient, whose group parts are never formed."""

    structure: Structure
    matrix: Matrix
    codes: tuple[Array, ...]
    covariates: tuple[Array, ...]
    multipliers: tuple[Array, ...]  # the covariates as the data give them, before any are computed
    sparse_codes: tuple[Array, ...]

    def row_effects(self, coefficients: Array) -> ByEffect:
        """Each row's value of an effect."""
        effects_of = self.structure.effects_of
        return lambda group, effect: effects_of(group, coefficients)[effect, self.codes[group]]

    def times_multipliers(self, values: ByEffect) -> ByEffect:
        return lambda group, effect: values(group, effect) * self.multipliers[group][effect]

    def through_covariates(self, by_covariate: ByEffect) -> Array:
        """From a gradient in the computed covariates, that in the matrix's coefficients."""
        by_computed = self.times_multipliers(by_covariate)
        return self.structure.predictor_map.covariates_gradient(self.matrix, by_computed)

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

    def linearised(self, coefficients: Array) -> "Columns":
        """The predictor's derivatives, from `given_curves`."""
        effects = self.times_multipliers(self.row_effects(coefficients))
        matrix = self.structure.predictor_map.jacobian(self.matrix, effects)
        return self if matrix is self.matrix else replace(self, matrix=matrix)

    def by_weights(self, weights: Weights) -> tuple["Columns", Array]:
        """With W times the groups' covariates, but for one weight a row left to multiply in."""
        if isinstance(weights, np.ndarray) and (weights.ndim == 1 or len(weights) == 1):
            return self, weights.ravel()
        covariates = tuple(weighted(weights, covariate) for covariate in self.covariates)
        return replace(self, covariates=covariates), np.ones(len(self.matrix))

    def by_level(self, group: int, values: Array) -> Array:
        return np.bincount(self.codes[group], values, len(self.structure.groups[group].levels))


def given_curves(structure: Structure, rows: Rows, coefficients: Array) -> Columns:
    """The columns with the computed covariates taken as known: the predictor is Jγ + offset."""

    def curve(span: slice) -> Array:
        return rows.matrix[:, span] @ coefficients[span]

    covariates = tuple(
        np.array(structure.predictor_map.covariates(group, list(given), curve))
        for group, given in enumerate(rows.covariates)
    )
    return Columns(
        structure, rows.matrix, rows.codes, covariates, rows.covariates, rows.sparse_codes
    )

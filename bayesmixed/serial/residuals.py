"""The log-density of rows whose residuals are correlated, as `RowTerms` gives that of others.

With the standardised residuals e = (y − μ)/σ and the family's standard density h,

    ℓ = Σ log h(Fe) + Σ log Fᵢᵢ − Σ log σ.

So the rows' covariance is DRD, for their deviations D and the process's correlations R.
"""

from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import IDENTITY
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes
from bayesmixed.families.rows import parameter_matrix
from bayesmixed.serial import bands
from bayesmixed.serial.chain import Chain
from bayesmixed.serial.coupled import Coupled, Directions
from bayesmixed.serial.parameters import process_slopes, process_values
from bayesmixed.serial.process import Process


class ResidualTerms:
    def __init__(
        self, family: Family, outcomes: Outcomes, predictor: Array, constants: Array, chain: Chain
    ) -> None:
        self._family, self._chain, self._values = family, chain, process_values(family, constants)
        self._predictors = predictor.reshape(1 + len(family.modelled), -1)
        self.parameters = parameter_matrix(family, constants, self._predictors[1:])
        self.rates = np.sqrt(outcomes.precision) / self.parameters[0]
        mean, slope = family.unlinked(self._predictors[0])
        self.residuals, self._moves = (outcomes.y - mean) * self.rates, slope * self.rates
        self.process = Process(chain, self._values)
        self._path = self.process.filled(chain.sums(self.residuals[None]))
        (self.innovations,) = self.process.whitened(self._path)

        count, self._standard = len(self.innovations), self.parameters[:, :1].copy()
        self._standard[0] = 1
        self._outcomes = Outcomes(self.innovations, np.ones(count), np.ones(count))
        self._out = np.empty((PARAMETERS + len(self._standard), count))
        family.kernel(self._out, self._outcomes, IDENTITY, np.zeros(count), self._standard)

    def _by_rows(self, by_cells: Array) -> Array:
        return np.bincount(self._chain.owners, by_cells, len(self.residuals))

    @cached_property
    def log_density(self) -> Array:
        """Each row's, given the earlier ones of its series; but for the share of missing cells."""
        own = self._by_rows(self._out[DENSITY] + self.process.log_jacobians)
        return own - np.log(self.parameters[0])

    @cached_property
    def pulls(self) -> Array:
        """The negative slope in the standardised residuals."""
        return self.process.pulls(self._out[SCORE : SCORE + 1])[0]

    @cached_property
    def score(self) -> Array:
        both = self.pulls * self._moves, self.pulls * self.residuals - 1
        return np.concatenate(both[: len(self._predictors)])

    @cached_property
    def parameter_gradient(self) -> Array:
        by_sigma = (self.pulls * self.residuals - 1) / self.parameters[0]
        declared = [by_sigma, *map(self._by_rows, self._out[PARAMETERS + 1 :])]

        def at_this_path(process: Process) -> Array:
            return process.log_jacobians - self._out[SCORE] * process.whitened(self._path)[0]

        slopes = map(self._by_rows, process_slopes(at_this_path, self._chain, self._values))
        return np.array([*(declared[place] for place in self._family.constant_places), *slopes])

    def _coupled(self, by_cells: Array, blocks: Array, of_sigma: Array) -> Coupled:
        process, count = self.process, len(self._predictors)

        def between(values: Array) -> Array:
            return process.pulls(by_cells * process.innovations(values))

        def covariance(values: Array) -> Array:
            pulled = process.coloured(self._chain.sums(values / self._moves), transpose=True)
            return process.coloured(pulled / by_cells)[:, self._chain.cells] / self._moves

        loadings = np.array([self._moves, of_sigma][:count])
        return Coupled(self._chain, blocks[:count, :count], loadings, between, covariance)

    @cached_property
    def curvature(self) -> Coupled:
        mixed = self.pulls * self._moves
        bend = -mixed * (self._family.link == "log")
        blocks = np.array([[bend, mixed], [mixed, self.pulls * self.residuals]])
        return self._coupled(self._out[CURVATURE], blocks, self.residuals)

    def _positive(self, by_cells: Array) -> Coupled:
        """The information about log σ is that of independent rows, which is exact for a change
        that a whole series shares."""
        blocks = np.zeros((2, 2, len(self.residuals)))
        if self._family.modelled:
            entries = self._family.information(self._outcomes, by_cells, self._standard, by_cells)
            blocks[1, 1] = entries["sigma", "sigma"]
        return self._coupled(by_cells, blocks, blocks[0, 0])

    @cached_property
    def information(self) -> Coupled:
        return self._positive(self._out[INFORMATION])

    @property
    def weight(self) -> Coupled:
        return self.information

    node_weight = weight

    @property
    def safe_curvature(self) -> Coupled:
        centres, (score, curvature, expected) = 0 * self.innovations, self._out[SCORE:PARAMETERS]
        return self._positive(
            self._family.safe_curvature(self._outcomes, centres, score, curvature, expected)
        )

    def drawn_path(self, rng: np.random.Generator) -> Array:
        """The standardised residuals of all cells, with the missing ones drawn given the rest."""
        noise = rng.standard_normal(self._path.shape) * self._chain.missing
        return (self._path + bands.solve(self.process.missing_root, noise, True))[0]

    def own_determinant(self, part: str) -> float:
        return 0.0

    def tilt(self, leverage: Directions) -> Array:
        """The slope in each predictor of the trace of the information times the leverage."""
        count, (left, right) = len(self.residuals), leverage
        by_log_moves = 2 * np.sum(
            left[:, :count] * self.information.times(right)[:, :count], axis=0
        )
        both = by_log_moves * (self._family.link == "log"), -by_log_moves
        return np.concatenate(both[: len(self._predictors)])

    def independent_scores(self) -> tuple[Array, Array]:
        """Predictors by rows: the innovations' scores, and their variances."""
        score, variance = self._out[[SCORE, INFORMATION]][:, self._chain.cells]
        scores = np.array([score, score * self.innovations[self._chain.cells] - 1])
        variances = np.array([variance, self.information.blocks[-1, -1]])
        return scores[: len(self._predictors)], variances[: len(self._predictors)]

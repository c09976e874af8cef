"""Residuals that are correlated within their series.

With the standardised residuals e = (y − μ)/σ and the family's standard density h,

    ℓ = Σ log h(Fe) + Σ log Fᵢᵢ − Σ log σ.

So the rows' covariance is DRD, for their standard deviations D and the correlations R.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import IDENTITY
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes
from bayesmixed.families.row_terms import parameter_matrix
from bayesmixed.residuals import bands
from bayesmixed.residuals.independent import Observed
from bayesmixed.residuals.series import Series
from bayesmixed.residuals.weights import Coupled, Directions
from bayesmixed.residuals.whitening import log_jacobian


class Correlated(Series):
    factorises = False
    role = "residuals"

    def terms(self, rows: Observed, predictor: Array, parameters: Array) -> "CorrelatedTerms":
        return CorrelatedTerms(self, rows.family, rows.outcomes, predictor, parameters)

    def trace_gradient(
        self, rows: Observed, predictor: Array, parameters: Array, leverage: Any, shift: Any
    ) -> Array:
        by_band = self.terms(rows, predictor, parameters).trace_by_band(leverage, shift)
        return self.gradient(parameters, by_band)

    def is_orthogonal(self, family: Family) -> bool:
        return True

    @property
    def unobserved(self) -> dict[str, Array]:
        missing = np.flatnonzero(self.cells.missing)
        return {f"{self.correlation.name}_missing": missing} if len(missing) else {}

    def check_rows(self, family: Family, weights: Array) -> None:
        if repeats := len(self.cells.of_rows) - len(np.unique(self.cells.of_rows)):
            raise DataError(
                f"{repeats} row(s) repeat a time within their series, and {self.label} would make "
                "their residuals equal. Name all columns that tell the series apart, as in "
                "id:side, or average the repeats."
            )
        if (weights != 1).any():
            raise DataError(
                f"A weight repeats its row, which has no meaning within a series of {self.label}. "
                "If the weights say how precise the rows are, pass them as precision=."
            )
        if self.cells.missing.any() and len(family.declared) > 1:
            raise DataError(
                f"Student's t innovations cannot be integrated out over the gaps in {self.label}. "
                "Use the Gaussian family, ar() with p=1, or ou()."
            )

    def check_left_out(self, units: Array, call: str) -> None:
        if self.splits(units):
            raise ValueError(
                f"{call} must leave out whole series of {self.label}: name them, or a factor that "
                "holds them, as `by`. loo() without `by` scores each row given the rest of its "
                "series."
            )


def standard_form(family: Family, parameters: Any, centre: Any) -> Given:
    """The innovations' distribution: the family with a σ of 1, given its constant parameters."""
    shapes = family.all_parameters(parameters, [1.0] * len(family.modelled))[1:]
    return Given(centre, [1.0, *shapes])


class CorrelatedTerms:
    """What `RowTerms` is for independent rows."""

    def __init__(
        self, series: Series, family: Family, outcomes: Outcomes, predictor: Array, constants: Array
    ) -> None:
        self._series, self._cells, self._family = series, series.cells, family
        self._constants, self._predictors = constants, predictor.reshape(-1, len(outcomes.y))
        self.parameters = parameter_matrix(family, constants, self._predictors[1:])
        self._rates = np.sqrt(outcomes.precision) / self.parameters[0]
        mean, slope = family.unlinked(self._predictors[0])
        self._residuals, self._mean_slopes = (outcomes.y - mean) * self._rates, slope * self._rates
        self._whitener = series.whitener(constants)
        self._path = self._whitener.paths(self._residuals[None])
        (self._innovations,) = self._whitener.whitened(self._path)

        count, self._standard = self._cells.size, self.parameters[:, :1].copy()
        self._standard[0] = 1
        self._outcomes = Outcomes(self._innovations, np.ones(count), np.ones(count))
        self._out = np.empty((PARAMETERS + len(self._standard), count))
        family.kernel(self._out, self._outcomes, IDENTITY, np.zeros(count), self._standard)

    @cached_property
    def log_density(self) -> Array:
        """Each row's, given the earlier ones of its series; but for the part of missing cells."""
        by_cells = self._out[DENSITY] + self._whitener.log_jacobians
        return self._cells.by_rows(by_cells) - np.log(self.parameters[0])

    @cached_property
    def _residual_scores(self) -> Array:
        """The negative slope in the standardised residuals."""
        return self._whitener.to_rows(self._out[SCORE : SCORE + 1])[0]

    @cached_property
    def score(self) -> Array:
        scores = self._residual_scores
        both = scores * self._mean_slopes, scores * self._residuals - 1
        return np.concatenate(both[: len(self._predictors)])

    @cached_property
    def parameter_gradient(self) -> Array:
        """In one column, for all rows together."""
        by_declared = self._out[PARAMETERS:].sum(axis=1)
        by_declared[0] = np.sum((self._residual_scores * self._residuals - 1) / self.parameters[0])
        by_band = log_jacobian(self._cells, self._whitener.band)[1]
        bands.add_lagged_products(by_band, -1.0, self._out[SCORE : SCORE + 1], self._path)
        by_correlation = self._series.gradient(self._constants, by_band)
        return np.r_[by_declared[self._family.constant_places], by_correlation][:, None]

    def _coupled(self, by_cells: Array, blocks: Array, of_sigma: Array) -> Coupled:
        whitener, slopes, count = self._whitener, self._mean_slopes, len(self._predictors)
        return Coupled(
            self._series.codes,
            blocks[:count, :count],
            np.array([slopes, of_sigma][:count]),
            lambda values: whitener.to_rows(by_cells * whitener.innovations(values)),
            lambda values: whitener.covariance_times(values / slopes, 1 / by_cells) / slopes,
        )

    @cached_property
    def curvature(self) -> Coupled:
        mixed = self._residual_scores * self._mean_slopes
        bend = -mixed * (self._family.link == "log")
        blocks = np.array([[bend, mixed], [mixed, self._residual_scores * self._residuals]])
        return self._coupled(self._out[CURVATURE], blocks, self._residuals)

    def _positive(self, by_cells: Array) -> Coupled:
        """The information about log σ is that of independent rows, which is exact for a change
        that a whole series shares."""
        blocks = np.zeros((2, 2, len(self._residuals)))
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
        centres, (score, curvature, expected) = 0 * self._innovations, self._out[SCORE:PARAMETERS]
        return self._positive(
            self._family.safe_curvature(self._outcomes, centres, score, curvature, expected)
        )

    def series_determinant(self, part: str) -> float:
        return 0.0

    def trace_by_predictor(self, leverage: Directions, part: str, of_rows: Any) -> Array:
        """The gradient of the trace of the information times the leverage."""
        count, (left, right) = len(self._residuals), leverage
        by_log_slopes = 2 * np.sum(
            left[:, :count] * self.information.times(right)[:, :count], axis=0
        )
        both = by_log_slopes * (self._family.link == "log"), -by_log_slopes
        return np.concatenate(both[: len(self._predictors)])

    def trace_by_band(self, leverage: Directions, shift: Array | None) -> Array:
        """The gradient in F of that trace, plus the scores times `shift`. Missing cells minimise
        these forms, so that their movement does not count."""
        whitener, count = self._whitener, len(self._residuals)
        by_band = np.zeros(whitener.band.shape)

        def add(weights: Array, whitened: Array, other: Array) -> None:
            bands.add_lagged_products(by_band, 1.0, weights * whitener.whitened(whitened), other)

        left, right = (whitener.paths(side[:, :count] * self._mean_slopes) for side in leverage)
        add(self._out[INFORMATION], left, right)
        add(self._out[INFORMATION], right, left)
        if shift is not None:
            loadings = self.curvature.loadings
            path = whitener.paths((loadings * shift.reshape(loadings.shape)).sum(axis=0)[None])
            bands.add_lagged_products(by_band, 1.0, self._out[SCORE : SCORE + 1], path)
            add(self._out[CURVATURE], path, self._path)
        return by_band

    def independent_scores(self) -> tuple[Array, Array]:
        """Predictors by rows: the innovations' scores, and their variances."""
        score, variance = self._out[[SCORE, INFORMATION]][:, self._cells.of_rows]
        scores = np.array([score, score * self._innovations[self._cells.of_rows] - 1])
        variances = np.array([variance, self.information.blocks[-1, -1]])
        return scores[: len(self._predictors)], variances[: len(self._predictors)]

    def drawn_path(self, rng: np.random.Generator) -> Array:
        """The standardised residuals of all cells, with the missing ones drawn given the rest."""
        if not self._cells.missing.any():
            return self._path[0]
        noise = rng.standard_normal(self._path.shape) * self._cells.missing
        return (self._path + bands.solve(self._whitener.missing_root, noise, True))[0]

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Of each row's innovation, which are independent and uniform."""
        innovations = self._whitener.whitened(self.drawn_path(rng)[None])[0, self._cells.of_rows]
        return self._family.cdf(innovations, standard_form(self._family, self._constants, 0.0))

    def given_other_rows(self) -> Array:
        """The log-densities of Gaussian rows, each of which is normal given all others."""
        precisions = self._whitener.row_precisions()
        heights = self._rates * np.sqrt(precisions / (2 * np.pi))
        return np.log(heights) - self._residual_scores**2 / precisions / 2

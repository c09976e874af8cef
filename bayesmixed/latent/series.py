"""A latent series: a block with a banded precision, a correlation's over the square of its τ.

It is eliminated before the normal equations are formed. The series u sits at its mode given the
rest of the predictor, η, where P = Q + W is its precision. Then

    ℓ(η) = log p(y | η + u) − ½·uᵀQu

has the rows' scores, and the curvature W − WP⁻¹W. Laplace's approximation gains the term
½·log det P − ½·log det Q, and so is the same as if u were among the coefficients.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Parameter, StartingValue, sd_prior
from bayesmixed.latent.protocol import Block, Form
from bayesmixed.residuals import bands
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.independent import Observed
from bayesmixed.residuals.series import Series
from bayesmixed.residuals.weights import Coupled, Directions
from bayesmixed.residuals.whitening import Whitener

_MAX_STEPS = 200


class LatentSeries(Series, Block):
    """Its coefficients are its cells, which a posterior keeps after all others. It belongs to the
    mean's predictor, and τ is the last of the parameters."""

    role = "a latent process"

    @property
    def form(self) -> Form:
        return Form.BANDED

    @property
    def blocks(self) -> list[Any]:
        return [self]

    @property
    def name(self) -> str:
        """With which its variables' names begin."""
        return self.correlation.name

    @property
    def size(self) -> int:
        return self.cells.size

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self.correlation.parameters, Parameter(f"{self.name}_sd", moves_mean=True)]

    def starting_values(self, spread: float) -> list[StartingValue]:
        sd = StartingValue(0.4 * spread, sd_prior(spread), floor=0.02 * spread)
        return [*super().starting_values(spread), sd]

    def variance(self, parameters: Array) -> Array:
        """Of a cell. The parameters lie along the last axis."""
        return parameters[..., -1] ** 2

    def whitener(self, parameters: Array, cells: Cells | None = None) -> Whitener:
        unit = super().whitener(parameters, cells)
        return Whitener(unit.cells, unit.band / parameters[-1])

    def terms(self, rows: Observed, predictor: Array, parameters: Array) -> "LatentTerms":
        return LatentTerms(self, rows, predictor, parameters)

    def is_orthogonal(self, family: Family) -> bool:
        return False

    @property
    def obstacles(self) -> dict[str, str]:
        cause = "a latent process" if self.correlation.spec.time else "no time"
        return super().obstacles | self._fixed_rows(cause)

    def check_left_out(self, units: Array, call: str) -> None:
        raise ValueError(
            f"{call} cannot integrate the latent process of {self.label} out of the rows that it "
            "leaves out. loo() without `by` scores each row given the process."
        )


class LatentTerms:
    """What `RowTerms` is for independent rows. Those are its `rows`, with the series at `path`."""

    def __init__(
        self, series: LatentSeries, rows: Observed, predictor: Array, parameters: Array
    ) -> None:
        self._series, self._cells, self._count = series, series.cells, len(series.cells.of_rows)
        self._observed, self._predictor, self._parameters = rows, predictor, parameters
        self._whitener = series.whitener(parameters)
        self.path = np.zeros((1, series.size))
        self.rows = rows.row_terms(predictor, parameters)
        self._has_mode = self._find_mode()

    def with_path(self, path: Array | None = None) -> Array:
        """The predictors, with the series in the mean's."""
        by_rows = (self.path if path is None else path)[0, self._cells.of_rows]
        return self._predictor + np.pad(by_rows, (0, len(self._predictor) - self._count))

    def root(self, blocks: Array) -> Array:
        """Of P, under these weights of the rows."""
        return self._whitener.root(self._cells.sums(blocks[0, :1])[0])

    def _find_mode(self) -> bool:
        """Newton's method, halving steps, and to the last digit, since differences are taken."""
        value, last = self.rows.log_density.sum(), np.inf
        for _ in range(_MAX_STEPS if np.isfinite(value) else 0):
            try:
                root = self.root(self.rows.curvature)
            except np.linalg.LinAlgError:
                root = self.root(self.rows.safe_curvature)
            slope = self._cells.sums(self.rows.score[None, : self._count])
            slope -= self._whitener.precision_times(self.path)
            step = bands.solve_both(root, slope)
            decrement = float(np.vdot(slope, step))
            if decrement < 1e-26 * self._count or last <= decrement < 1e-8:
                return True
            last = decrement
            for _ in range(60):
                path = self.path + step
                rows = self._observed.row_terms(self.with_path(path), self._parameters)
                trial = rows.log_density.sum() - np.sum(self._whitener.whitened(path) ** 2) / 2
                if trial >= value - 1e-9 * (1 + 1e-3 * abs(value)):
                    break
                step /= 2
            else:
                break
            self.path, self.rows, value = path, rows, trial
        return False

    @cached_property
    def log_density(self) -> Array:
        log_prior = self._cells.by_rows(-(self._whitener.whitened(self.path)[0] ** 2) / 2)
        return self.rows.log_density + (log_prior if self._has_mode else np.nan)

    @property
    def score(self) -> Array:
        return self.rows.score

    @cached_property
    def parameter_gradient(self) -> Array:
        """In one column, for all rows together."""
        sd, innovations = self._parameters[-1], self._whitener.whitened(self.path)
        by_band = np.zeros(self._whitener.band.shape)
        bands.add_lagged_products(by_band, -1 / sd, innovations, self.path)
        by_correlation = self._series.gradient(self._parameters, by_band)
        by_family = self.rows.parameter_gradient.sum(axis=1)
        return np.r_[by_family, by_correlation, np.sum(innovations**2) / sd][:, None]

    def _coupled(self, blocks: Array) -> Coupled:
        root, cells = self.root(blocks), self._cells

        def between(values: Array) -> Array:
            """−P⁻¹, by rows."""
            return -bands.solve_both(root, cells.sums(values))[:, cells.of_rows]

        covariance = self._whitener.covariance_times
        return Coupled(cells.series_of_rows, blocks, blocks[0], between, covariance)

    @cached_property
    def curvature(self) -> Coupled:
        return self._coupled(self.rows.curvature)

    @cached_property
    def information(self) -> Coupled:
        return self._coupled(self.rows.information)

    @cached_property
    def weight(self) -> Coupled:
        return self._coupled(self.rows.weight)

    @cached_property
    def node_weight(self) -> Coupled:
        return self._coupled(self.rows.node_weight)

    @property
    def safe_curvature(self) -> Coupled:
        return self._coupled(self.rows.safe_curvature)

    def series_determinant(self, part: str) -> float:
        root = self.root(getattr(self.rows, part))
        return 2 * (bands.log_determinant(root) - bands.log_determinant(self._whitener.band))

    def row_leverage(self, leverage: Directions, part: str) -> Array:
        """Each row's covariances between its predictors, with the series in the mean's."""
        weights, sides = getattr(self, part), []
        for side in leverage:
            sides.append(moved := side.reshape(len(side), len(weights), self._count).copy())
            moved[:, 0] += weights.between(np.einsum("kn,akn->an", weights.loadings, moved))
        blocks, root = np.einsum("akn,aln->kln", *sides), self.root(weights.blocks)
        blocks[0, 0] += bands.inverse_band(root, len(root))[0, self._cells.of_rows]
        return blocks

    def trace_by_predictor(
        self, leverage: Directions, part: str, of_rows: Callable[[Array, Array], Array]
    ) -> Array:
        """The gradient of the trace of the named weights times the leverage, as the mode follows.
        `of_rows` gives that of independent rows, from their predictors and leverage."""
        slope = of_rows(self.with_path(), self.row_leverage(leverage, part))
        weights = self.curvature
        return slope + (weights.loadings * weights.between(slope[None, : self._count])).ravel()

    def with_covariance(self, times: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From the product with the predictors' covariance, to that with the series in them."""
        weights = self.weight

        def of_path(vector: Array) -> Array:
            product = -weights.between(vector[None, : self._count])[0]
            return np.pad(product, (0, len(vector) - self._count))

        def of_both(vector: Array) -> Array:
            change = times(vector - weights.blocks_times(of_path(vector)))
            return change + of_path(vector - weights.blocks_times(change))

        return of_both

    def path_draws(self, changes: Array, rng: np.random.Generator) -> Array:
        """From the normal approximation, one for each row of changes in the predictors."""
        blocks = self.rows.weight
        root, changes = self.root(blocks), changes.reshape(len(changes), *blocks.shape[1:])
        slopes = self._cells.sums(np.einsum("kn,akn->an", blocks[0], changes))
        noise = rng.standard_normal(slopes.shape)
        return self.path + bands.solve(root, noise - bands.solve(root, slopes, False), True)

    def independent_scores(self) -> tuple[Array, Array]:
        return self.rows.independent_scores()

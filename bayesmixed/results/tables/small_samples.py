"""The t distribution of any quantity's error, from the slopes of a fit's covariance.

A quantity's regression on the coefficients of the matrix's dense columns explains all of its
variance or, if clusters' own effects enter it, a part. That part moves as those coefficients'
covariance does. The rest moves with the dispersion alone, as it would for fixed effects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.products import quadratics
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.likelihood.record import CovarianceSlopes
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.results.tables.estimates import StudentT, inverse_chis

_LEAST_DF = 1.0
# The most by which a normal draw is stretched, and the fraction of draws that is stretched no
# further than the next. Beyond these, a few draws would overflow a link without moving an interval.
_MOST_STRETCH, _FAR_TAIL = 10.0, 0.005
_CHUNK_CELLS = 4 * 10**6
_VANISHED = 1e-4  # a coefficient's variance, relative to its excess, where its curve's is zero


@dataclass(frozen=True)
class SmallSample:
    covariance: AnyCovariance
    slopes: CovarianceSlopes | None

    def t(self, slopes: Array) -> StudentT:
        """From the slopes of the variances' logarithms, whose first axis is by errors, and ends
        in the relative excess."""
        if self.slopes is None:
            return StudentT()
        slopes, excess = slopes[:-1], slopes[-1].clip(0)
        df = 2 / np.sum(slopes**2, axis=0).clip(1e-12, 2 / _LEAST_DF)
        inflation = self.slopes.inflation + np.tensordot(self.slopes.bias, slopes, 1) + excess
        return StudentT(np.minimum(df, self.slopes.most_df), np.sqrt(inflation.clip(0)))

    def of_combinations(self, matrix: Any, span: slice, variance: Array) -> StudentT:
        """For the matrix times some coefficients."""
        if self._is_uniform:
            return self.t(self._scale)
        return self.t(self._log_slopes(matrix @ self._regression[span], variance))

    def of_effects(self, group: int, transform: Array, variance: Array) -> StudentT:
        """Levels by the combinations of their effects in the rows of `transform`."""
        if self._is_uniform:
            return self.t(self._scale)
        by_level = self.covariance.structure.effects_of(group, self._regression.T).T
        count = min(1 + variance.size * by_level.shape[2] // _CHUNK_CELLS, len(variance))
        slopes = [
            self._log_slopes(np.concatenate(transform @ regression), part.ravel())
            for regression, part in zip(
                np.array_split(by_level, count), np.array_split(variance, count), strict=True
            )
        ]
        return self.t(np.hstack(slopes).reshape(-1, *variance.shape))

    @cached_property
    def excess_directions(self) -> tuple[Array, Array]:
        """Of all coefficients; and the signs with which their outer products make the excess."""
        if self.slopes is None or not len(self.slopes.excess):
            return np.empty((0, self.covariance.structure.size)), np.empty(0)
        values, vectors = np.linalg.eigh(self.slopes.excess)
        kept = np.abs(values) > 1e-15 * np.abs(values).max()
        root = vectors[:, kept] * np.sqrt(np.abs(values[kept]))
        return (self._regression @ root).T, np.sign(values[kept])

    def of_slopes(self, directions: Array, slopes: Array, of_excess: Array) -> StudentT:
        """For quantities with these slopes along directions whose outer products add up to the
        covariance, and along `excess_directions`. The latter do not follow from the former: where a
        curve's variance is near zero, its slopes are lost in rounding, and its excess is large."""
        if self._is_uniform:
            return self.t(self._scale)
        dense = directions[:, self.covariance.structure.dense_columns]
        white = covariance_roots(dense.T @ dense)[1]
        regression = slopes.T @ (dense @ white) @ white.T
        excess = self.excess_directions[1] @ of_excess**2
        return self.t(self._log_slopes(regression, np.sum(slopes**2, axis=0), excess))

    def row_slopes(self, columns: Columns, variance: Array) -> Array:
        """For `t`, of some rows' predictor."""
        if self._is_uniform:
            return self._scale
        structure = self.covariance.structure
        regression = columns.matrix @ self._regression[: structure.width]
        for group, codes in enumerate(columns.codes):
            places = structure.places_of(group, codes)
            for covariate, place in zip(columns.covariates[group], places, strict=True):
                regression += covariate[:, None] * self._regression[place]
        return self._log_slopes(regression, variance)

    def with_noise(self, slopes: Array, variance: Array, noise: Array) -> StudentT:
        """For a quantity plus a new residual."""
        return self.t((slopes * variance + self._scale * noise) / (variance + noise))

    def with_t_tails(self, noise: Array) -> Array:
        """Normal draws of the coefficients' errors, stretched along each axis of the covariance by
        that axis's t. The axes are those that differ most in their degrees of freedom. The excess
        is drawn apart, since no stretch would give it to a curve whose variance is zero."""
        rest = self.noise_stretches(len(noise))
        if self._is_uniform:
            return noise * rest
        assert self.slopes is not None
        root, white = self._roots
        relative = white.T @ self.slopes.relative @ white
        axes = np.linalg.eigh(np.sum(relative @ relative, axis=0))[1]
        log_slopes = self._log_slopes((white @ axes).T, excess=np.zeros(len(axes)))
        stretches = self._stretches(log_slopes, len(noise))
        along = noise[:, self.covariance.structure.dense_columns] @ (white @ axes)
        noise = noise * rest + (along * (stretches - rest)) @ (self._regression @ root @ axes).T
        directions, signs = self.excess_directions
        added = directions[signs > 0]
        return noise + np.random.default_rng(1).standard_normal((len(noise), len(added))) @ added

    def noise_stretches(self, count: int) -> Array:
        """A column of draws of σ over its estimate; ones for a family that has none."""
        return self._stretches(self._scale, count)

    def _stretches(self, slopes: Array, count: int) -> Array:
        df, scale = self.t(slopes)
        factors = inverse_chis(np.asarray(df), count)
        most = np.quantile(factors, 1 - _FAR_TAIL, axis=0).clip(max=_MOST_STRETCH)
        return np.minimum(factors, most) * np.maximum(scale, 1)

    @property
    def _is_uniform(self) -> bool:
        """Whether all quantities have the same t."""
        return self.slopes is None or not len(self.slopes.working)

    @property
    def _scale(self) -> Array:
        return np.append([] if self.slopes is None else self.slopes.scale, 0.0)[:, None]

    @cached_property
    def _matrices(self) -> Array:
        """Those of the errors, and then the excess."""
        assert self.slopes is not None
        excess = self.slopes.excess if len(self.slopes.excess) else 0 * self.slopes.working
        return np.concatenate([self.slopes.relative, excess[None]])

    @cached_property
    def _dense(self) -> Array:
        return self.covariance.with_dense_columns(self.covariance.structure.dense_columns)

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        return covariance_roots(self._dense)

    @cached_property
    def _regression(self) -> Array:
        """Of all coefficients on the dense columns'."""
        white = self._roots[1]
        slopes = self.covariance.with_dense_columns(slice(None)) @ white @ white.T
        if self.slopes is not None and len(self.slopes.excess):
            # On these it is rounding noise, which their excess would multiply.
            slopes[:, self._dense.diagonal() <= _VANISHED * self.slopes.excess.diagonal()] = 0
        slopes[self.covariance.structure.dense_columns] = np.eye(len(white))
        return slopes

    def _log_slopes(
        self, regression: Array, variance: Array | float = 1.0, excess: Array | None = None
    ) -> Array:
        """Errors by quantities. Their `excess` follows from the regression, unless it is given."""
        assert self.slopes is not None
        relative = np.array([quadratics(regression, matrix) for matrix in self._matrices])
        if excess is not None:
            relative[-1] = excess
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            explained = np.minimum(quadratics(regression, self._dense) / variance, 1)
            relative[:-1] *= explained / quadratics(regression, self.slopes.working)
            relative[-1] /= variance
        return self._scale + np.where(np.isfinite(relative), relative, 0)

"""``(1 | gr(g, cov=A))``: effects of the covariance τ²A, as of relatives or of species on a tree.

With A = SSᵀ the effects are τ·S·w for independent w. So the block's columns are the rows of S.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.labels import find_levels, level_codes
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.latent.smooth import Draft, Smooth, Surroundings
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.graphs import Indicators
from bayesmixed.terms.mixed_form import SmoothBasis
from bayesmixed.terms.orientation import oriented

MAX_LEVELS = 4000
_ROUNDING = 1e-6  # relative to the largest entry or eigenvalue


@dataclass(frozen=True)
class KnownCovariance(Smooth):
    """Its levels are all of A's, so those without rows are predicted from their relatives."""

    example = "(1 | gr(g, cov=A))"
    reads = "covariances"
    few_rows_each = True

    root_mean_square: float = 1.0  # of the term over the fitted rows, for τ = 1

    @property
    def unit(self) -> float:
        return 1 / self.root_mean_square

    @classmethod
    def draft(cls, spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> Draft:
        name = f"The covariance {spec.options['cov']} of {spec.label}"
        levels, covariance = _read(around.look_up(cls.reads, spec, "cov"), name)
        codes, unknown = level_codes(evaluator.labels(spec.covariates[0]), levels)
        if unknown:
            raise DataError(
                f"{name} lacks the level(s) {listing(unknown)}. Add them to it, or drop their rows."
            )
        slopes = 1.0 if spec.by is None else evaluator.numbers(spec.by)
        weights = evaluator.fitted_weights / evaluator.fitted_weights.sum()
        information = np.bincount(codes, weights * slopes**2, len(levels))
        if not (mean_square := information @ covariance.diagonal()) > 0:
            raise DataError(f"{spec.label} is zero in every row. Remove the term.")
        basis = SmoothBasis.independent(
            Indicators(len(levels)), _root(covariance, information, name)
        )
        return cls(spec, basis, levels, root_mean_square=float(mean_square**0.5))


def _read(table: Any, name: str) -> tuple[tuple[Any, ...], Array]:
    """The levels, sorted, and the matrix in their order."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"{name} needs labels, since nothing else tells which row is which level. Pass "
            "pandas.DataFrame(matrix, index=levels, columns=levels)."
        )
    labels = [pd.Series(axis.to_numpy(object), dtype=object) for axis in table.axes]
    if labels[0].isna().any() or labels[1].isna().any():
        raise DataError(f"{name} has a missing label. Name each of its rows and columns.")
    levels = find_levels(labels[0], name)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{name} has {len(levels)} levels, above the limit of {MAX_LEVELS}. Keep only the rows "
            "and columns of those that you fit or predict."
        )
    rows, columns = (level_codes(axis, levels)[0] for axis in labels)
    if not sorted(rows) == sorted(columns) == list(range(len(levels))):
        raise DataError(f"{name} must have each level once in its index, and once in its columns.")
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    values = values[np.ix_(np.argsort(rows), np.argsort(columns))]
    if not np.isfinite(values).all():
        raise DataError(f"{name} has entries that are no finite numbers. Unrelated levels have 0.")
    if (gaps := np.abs(values - values.T)).max() > _ROUNDING * np.abs(values).max():
        first, second = (levels[k] for k in np.unravel_index(gaps.argmax(), gaps.shape))
        raise DataError(f"{name} is not symmetric: see {first} and {second}. Fill in both halves.")
    return levels, (values + values.T) / 2


def _root(covariance: Array, information: Array, name: str) -> Array:
    """An S whose columns are orthogonal over the rows, which is how the samplers mix best."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] < -_ROUNDING * values[-1]:
        raise DataError(
            f"{name} has the negative eigenvalue {values[0]:.3g}, so it is no covariance. If it "
            "holds distances or rounded numbers, pass the exact covariances."
        )
    kept = values > 1e-12 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    values, vectors = np.linalg.eigh(root.T @ (information[:, None] * root))
    return root @ oriented(values[::-1], vectors[:, ::-1], root, 1e-10, seed=3)

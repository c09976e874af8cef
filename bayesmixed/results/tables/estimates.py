"""Estimates with their standard errors and intervals."""

from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array
from bayesmixed.numerics.order_statistics import quantiles_by_row


class Table(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array

    def frame(self, index: Any = None) -> pd.DataFrame:
        return pd.DataFrame({name: np.ravel(v) for name, v in self._asdict().items()}, index=index)


def check_level(level: float, name: str = "level", example: float = 0.95) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, not {level!r}.")


class StudentT(NamedTuple):
    """The distribution of each estimate's error over its standard error.

    Where that would be narrower than the normal, as when a few studies happen to agree, the normal
    takes its place: estimating the variances cannot make a fit surer than knowing them would.
    """

    df: Array | float = np.inf
    scale: Array | float = 1.0

    def critical_values(self, level: float) -> Array:
        normal = special.ndtri((1 + level) / 2)
        if np.isinf(self.df).all():
            return np.maximum(self.scale, 1) * normal
        return np.maximum(self.scale * special.stdtrit(self.df, (1 + level) / 2), normal)

    def p_values(self, statistics: Array) -> Array:
        """Two-sided."""
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = special.stdtr(self.df, -np.abs(statistics) / self.scale)
        return 2 * np.maximum(tails, special.ndtr(-np.abs(statistics)))


def t_table(mean: Array, variance: Array, level: float, errors: StudentT) -> Table:
    check_level(level)
    se = np.sqrt(np.maximum(variance, 0))
    margin = errors.critical_values(level) * se
    return Table(mean, se, mean - margin, mean + margin)


def normal_table(mean: Array, variance: Array, level: float) -> Table:
    return t_table(mean, variance, level, StudentT())


def inverse_chis(df: Array, count: int) -> Array:
    """Draws by `df`: what multiplies normal draws to make them Student's. They are quantiles, in an
    order that is the same for each, and smooth enough in 1/df to be interpolated."""
    chances = (np.arange(count) * (np.sqrt(5) - 1) / 2 + 0.5 / count) % 1
    grid = np.unique(np.quantile(1 / df, np.linspace(0, 1, 7))).clip(1e-12)
    logs = np.log(special.chdtri(1 / grid, chances[:, None]) * grid) / -2
    weights = [np.interp(df**-0.5, grid**0.5, unit) for unit in np.eye(len(grid))]
    return np.exp(logs @ weights)


def draws_table(draws: Array, level: float) -> Table:
    """Mean, standard deviation and equal-tailed interval of draws along the first axis."""
    check_level(level)
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = quantiles_by_row(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), tails)
    return Table(draws.mean(axis=0), draws.std(axis=0, ddof=min(1, len(draws) - 1)), lower, upper)


def widened(table: Table, draws: Array, level: float, errors: StudentT | None = None) -> Table:
    """The band estimate ± c·se that holds the share `level` of whole drawn curves. Given the rows'
    `errors`, the draws are normal, and each row's c is the multivariate t's at its own df."""
    distances = np.abs(draws - table.estimate) / np.maximum(table.se, 1e-300) * (table.se > 0)
    largest = np.nan_to_num(distances).max(axis=1)
    critical = np.quantile(largest, level)
    if errors is not None and np.isfinite(errors.df).any():
        grid = np.unique(np.quantile(1 / errors.df, np.linspace(0, 1, 7))).clip(1e-12)
        of_grid = np.quantile(
            largest[:, None] * inverse_chis(1 / grid, len(largest)), level, axis=0
        )
        of_rows = errors.scale * np.exp(np.interp(1 / errors.df, grid, np.log(of_grid)))
        critical = np.maximum(np.maximum(of_rows, critical), errors.critical_values(level))
    margin = critical * table.se
    return table._replace(lower=table.estimate - margin, upper=table.estimate + margin)


def exponentiated(table: Table) -> Table:
    """The standard error is by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        estimate, _, lower, upper = np.exp(table)
        return Table(estimate, estimate * table.se, lower, upper)


def beside(covariates: dict[str, Any], table: Table, taken: Collection[str] = ()) -> pd.DataFrame:
    """A covariate that has the name of a column of results gets an underscore."""
    taken = {*Table._fields, *taken}
    named = {name + "_" * (name in taken): values for name, values in covariates.items()}
    return pd.DataFrame(named | table.frame().to_dict("series"))

"""Estimates with their standard errors and intervals."""

from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array


class Table(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array

    def frame(self, index: Any = None) -> pd.DataFrame:
        return pd.DataFrame({name: np.ravel(v) for name, v in self._asdict().items()}, index=index)


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def normal_table(mean: Array, variance: Array, level: float) -> Table:
    check_level(level)
    se = np.sqrt(np.maximum(variance, 0))
    margin = special.ndtri((1 + level) / 2) * se
    return Table(mean, se, mean - margin, mean + margin)


def draws_table(draws: Array, level: float) -> Table:
    """Mean, standard deviation and equal-tailed interval of draws along the first axis."""
    check_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Table(draws.mean(axis=0), draws.std(axis=0, ddof=min(1, len(draws) - 1)), lower, upper)


def widened(table: Table, draws: Array, level: float) -> Table:
    """The band estimate ± c·se that holds the share `level` of whole drawn curves."""
    distances = np.abs(draws - table.estimate) / np.maximum(table.se, 1e-300) * (table.se > 0)
    margin = np.quantile(np.nan_to_num(distances).max(axis=1), level) * table.se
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

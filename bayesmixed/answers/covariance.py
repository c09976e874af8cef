"""The covariance matrix of one series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import GRID, Covariates, crossed
from bayesmixed.common import Array, DataError, check_choice
from bayesmixed.data.labels import level_codes, levels_in_order
from bayesmixed.design.design import Design
from bayesmixed.design.frame import read_new_rows
from bayesmixed.design.rows import encode
from bayesmixed.design.series import one_series
from bayesmixed.families.records import Given
from bayesmixed.formula.records import covariate_columns
from bayesmixed.results.inference import Inference


def residual_covariance(inference: Inference, design: Design, at: Any) -> pd.DataFrame:
    if design.residuals.are_independent:
        raise ValueError(
            "The model's residuals are independent. Add a term such as us(visit | id) or "
            "ar(time, id). For random effects, use covariance()."
        )
    if not isinstance(at, Mapping | None):
        raise TypeError("`at` must be a dict, such as {'arm': 'drug'}.")
    structure, family = design.structure, design.family
    rows = _rows(design, dict(at or {}))
    series, count = one_series(design.residuals, rows, structure.learnt), len(rows)
    parameters = np.atleast_2d(inference.theta.family)
    sds = np.ones((len(parameters), count))
    if not design.banded_blocks:
        coefficients = np.atleast_2d(inference.result.coefficients)[:, : structure.width]
        of_sigma = encode(structure, rows, range(1, len(structure.predictors)), grouped=False)
        sigmas = [np.exp(part.offset + (part.matrix @ coefficients.T).T) for part in of_sigma]
        given = Given(0 * sds, family.all_parameters(parameters.T[:, :, None], sigmas))
        sds *= np.sqrt(family.variance(given))
    total = sum(
        series.whitener(values).covariance_times(np.eye(count)) * np.outer(sd, sd)
        for values, sd in zip(parameters, sds, strict=True)
    )
    labels = pd.Index(rows.iloc[:, 0])
    return pd.DataFrame(total / len(parameters), labels, labels.rename(None))


def _rows(design: Design, at: dict[str, Any]) -> pd.DataFrame:
    """One for each time, which is the first column, and with all that σ depends on."""
    covariates, clock = Covariates(design), design.residuals.clock
    if len(clock) != 1:
        raise ValueError(
            f"residual_covariance() needs one column of times in {design.residuals.label}."
        )
    (time,), frame = clock, covariates.frame
    others = [name for name in covariate_columns(design.structure.formulas[1:]) if name != time]
    for name in at:
        check_choice("column in `at`:", name, [time, *others])
    times = covariates.given(time, at[time]) if time in at else _fitted_times(covariates, time)
    rows = crossed(times, covariates.typical_row(others))
    for name in others:
        if name in at:
            if len(value := covariates.given(name, at[name])) > 1:
                raise ValueError(f"One matrix is for one value of {name}. Ask for each in turn.")
            rows[name] = value.iloc[0]
        elif (by_time := frame.groupby(time, observed=True)[name]).nunique().max() == 1:
            rows[name] = by_time.first().reindex(times).array
    return read_new_rows(design.structure, rows, rows.columns)


def _fitted_times(covariates: Covariates, name: str) -> pd.Series:
    times = covariates.levels(name)
    if len(times) > GRID:
        raise ValueError(
            f"{name} has {len(times)} values. Choose some: at={{{name!r}: [a, b, c]}}."
        )
    return times.iloc[_in_order(times)]


def _in_order(times: pd.Series) -> Array:
    """Their positions, in the order of time if their labels show that."""
    try:
        return np.argsort(level_codes(times, levels_in_order(times, "", ""))[0])
    except DataError:
        return np.arange(len(times))


def visits_in_order(design: Design) -> Array:
    """The places among the model's own visits of the rows of `residual_covariance`."""
    rows = _rows(design, {})
    return one_series(design.residuals, rows, design.structure.learnt).visit_places[1]

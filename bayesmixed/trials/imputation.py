"""Missing responses, drawn from the posterior given each patient's other visits."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, check_choice, listing, warn
from bayesmixed.data.labels import level_codes, levels_in_order
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows, read_columns
from bayesmixed.formula.records import covariate_columns, group_columns
from bayesmixed.results.inference import DrawsInference
from bayesmixed.trials.response_column import ResponseColumn, as_table, without_hidden
from bayesmixed.trials.simulation import drawn_responses


class Imputer:
    """Its draws are the same under every shift, so that results move smoothly with that."""

    def __init__(
        self,
        inference: DrawsInference,
        design: Design,
        count: int,
        reference: Any,
        data: Any,
        time: str | None,
        rng: np.random.Generator,
    ) -> None:
        design.require_rows("impute()")
        design.residuals.require("impute()")
        if (design.response.weights != 1).any():
            raise ValueError(
                "impute() draws one response a row, but a weighted row stands for several. Write "
                "repeated rows out."
            )
        if count > (most := len(inference.result.coefficients)):
            raise ValueError(f"Each imputation takes a draw of its own, and there are {most}.")
        self._design, self._column = design, ResponseColumn(design, "impute()")
        self._table = _with_absent_visits(design, _own_table(design, data), self._column.name)
        self._is_missing = self._table[self._column.name].isna().to_numpy()
        if not self._is_missing.any():
            raise DataError(
                f"No value of {self._column.name} is missing. Give each missed visit a row "
                "without one, and pass that table as data=."
            )
        needed = [name for name in design.frame if name != self._column.name]
        lacking = self._is_missing & ~complete_rows(read_columns(self._table, needed))
        if lacking.any():
            warn(
                f"{lacking.sum()} row(s) lack a covariate too, so their {self._column.name} "
                "stays missing."
            )
        self._is_missing = self._is_missing & ~lacking
        rows = self._table if reference is None else self._after_the_jump(reference, time)
        self._rows = rows[self._is_missing]
        self._draws, self._seed = inference.some_draws(count, rng), int(rng.integers(2**62))

    def tables(self, delta: Any) -> list[pd.DataFrame]:
        shifts = self._shifts(delta)
        if shifts.any() and self._design.family.is_nominal:
            raise ValueError("Unordered categories have no one predictor for delta to shift.")
        responses = drawn_responses(self._draws, self._design, self._rows, self._seed, shifts)
        table = without_hidden(self._table)
        return [self._column.filled(table, self._is_missing, values) for values in responses]

    def marks(self, level: Any) -> Array:
        """For the imputed rows that have a level, such as {"arm": "drug"}."""
        name, value = self._find(level)
        return level_codes(self._table[name][self._is_missing], (value,))[0] == 0

    def _shifts(self, delta: Any) -> Array:
        shifts = np.zeros(self._is_missing.sum())
        if isinstance(delta, Mapping):
            for key, value in delta.items():
                pairs = value.items() if isinstance(value, Mapping) else [(key, value)]
                for level, shift in pairs:
                    marks = self.marks({key: level} if isinstance(value, Mapping) else level)
                    shifts += marks * self._shifts(shift)
        elif callable(delta):
            shifts += np.asarray(delta(self._table[self._is_missing]), dtype=float)
        elif isinstance(delta, Real | np.ndarray):
            shifts += np.asarray(delta)
        else:
            raise TypeError(
                "delta must be a number, a dict such as {'arm': {'drug': 2}}, or a function of the "
                f"rows to be imputed, and not {delta!r}."
            )
        if not np.isfinite(shifts).all():
            raise ValueError("delta must be finite for every row to be imputed.")
        return shifts

    def _find(self, level: Any) -> tuple[str, Any]:
        """The column, and the level as the table has it. A bare label must be one covariate's."""
        if isinstance(level, Mapping):
            if len(level) != 1:
                raise ValueError(
                    f"Name one column and one level, such as {{'arm': 'drug'}}, not {level!r}."
                )
            ((name, level),) = level.items()
            check_choice("column", name, map(str, self._table))
            names: Any = [name]
        else:
            names = covariate_columns(self._design.structure.formulas)
        found = {}
        for name in names:
            values = self._table[name].dropna().drop_duplicates()
            if (matches := level_codes(values, (level,))[0] == 0).any():
                found[name] = values[matches].iloc[0]
        if len(found) != 1:
            cause = f"{listing(found)} each have" if found else f"None of {listing(names)} has"
            raise ValueError(
                f"{cause} the level {level!r}. Name it with its column, as in {{'arm': 'drug'}}."
            )
        return found.popitem()

    def _after_the_jump(self, reference: Any, time: str | None) -> pd.DataFrame:
        """With the reference's level in the rows after each patient's last observed visit."""
        design, table, (name, level) = self._design, self._table, self._find(reference)
        patient = _patient_columns(design)
        if name not in covariate_columns(design.structure.formulas):
            raise ValueError(
                f"{name} is not among the model's covariates, so a jump would change nothing."
            )
        if name in (*patient, *group_columns(design.structure.formulas)):
            raise ValueError(
                f"{name} helps to name the clusters. Give those a column of their own."
            )
        has_left = np.ones(len(table), dtype=bool)
        if patient:
            if not (clock := (time,) if time else design.residuals.clock):
                raise ValueError(
                    "A jump starts after a patient's last visit. Name the visits' column as time=."
                )
            times = read_columns(table, clock)[clock[0]]
            order = levels_in_order(times.dropna(), clock[0], "A jump to reference")
            places = level_codes(times.fillna(times.dropna().iloc[0]), order)[0]
            seen = np.where(table[self._column.name].notna(), places, -1)
            patients = table.groupby(patient, observed=True, dropna=False).ngroup().to_numpy()
            has_left = places > pd.Series(seen).groupby(patients).transform("max").to_numpy()
        return table.assign(**{name: table[name].mask(has_left, level)})


def _patient_columns(design: Design) -> list[str]:
    """Those of the series, or else of the grouping factor that has the most levels."""
    residuals, groups = design.residuals, design.structure.groups
    if not residuals.are_independent or not groups:
        return [name for name in residuals.columns if name not in residuals.clock]
    finest = max(groups, key=lambda group: group.level_count)
    return [name for factor in finest.spec.factors for name in factor.columns]


def _own_table(design: Design, data: Any) -> pd.DataFrame:
    if data is None:
        if design.tally.dropped and design.saved_rows is not None:
            raise ValueError(
                "A saved fit lacks its incomplete rows. Pass the whole table as data=."
            )
        return design.frame
    table = as_table(data)
    given, fitted = read_columns(table, design.frame), design.frame[design.usable]
    given = given[complete_rows(given)]
    ours, theirs = (
        np.sort(pd.util.hash_pandas_object(_plain(rows), index=False)) for rows in (given, fitted)
    )
    if not np.array_equal(ours, theirs):
        raise DataError(
            "The complete rows of `data` must be those that were fitted, since the imputations are "
            "conditioned on these. Fit the model to this table."
        )
    return table


def _plain(rows: pd.DataFrame) -> pd.DataFrame:
    """A column of whole numbers turns to floats once some are missing."""
    return rows.astype({name: float if rows[name].dtype.kind in "biuf" else str for name in rows})


def _with_absent_visits(design: Design, table: pd.DataFrame, response: str) -> pd.DataFrame:
    """With a row for each planned visit that a series lacks. That takes its other values from the
    series' or the visit's other rows, wherever those all agree."""
    patient, clock = _patient_columns(design), list(design.residuals.clock)
    if not (design.residuals.visits and patient):
        return table
    placed = table.dropna(subset=patient + clock)
    visits = placed[placed[response].notna()][clock].drop_duplicates()
    added = placed[patient].drop_duplicates().merge(visits, how="cross")
    is_there = pd.MultiIndex.from_frame(added).isin(
        pd.MultiIndex.from_frame(placed[patient + clock])
    )
    if (added := added[~is_there]).empty:
        return table
    for name in table.columns.difference([*patient, *clock, response], sort=False):
        for keys in (patient, clock):
            if (by_key := placed.groupby(keys, observed=True)[name]).nunique().max() <= 1:
                added = added.merge(by_key.first().reset_index(), how="left")
                break
    return pd.concat([table, added], ignore_index=True)

"""How steeply the predictions change with one covariate, by differences over a short step."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.means import Means
from bayesmixed.answers.table import Answer, answer, quantity_label
from bayesmixed.common import Array, warn
from bayesmixed.data.times import DAY
from bayesmixed.design.frame import read_new_rows
from bayesmixed.formula.functions import LOGICAL, MULTI_COLUMN, ROUNDING
from bayesmixed.formula.records import Expression
from bayesmixed.results.tables.evidence_columns import read_limits
from bayesmixed.results.tables.left_out import about_variable
from bayesmixed.terms.evaluate import Evaluator

_STEP = 1e-4  # of the width of the tenth of the fitted values in which a row lies
_SHORTER, _TRIES = 16, 6  # where a term bends too sharply for that step
_SETTLED = 1e-3  # the relative change in a term's slope at which a step is short enough


def slopes(means: Means, variable: Any, at: Any) -> Answer:
    if not isinstance(variable, str):
        raise TypeError("Give the name of one variable. Its values go into `at`.")
    means.check_name(variable)
    if means.covariates.has_levels(variable):
        raise ValueError(f"{variable} has levels, and so no slope. Use comparisons({variable!r}).")
    if variable in means.clock and not means.is_of_response:
        raise ValueError(
            "The hazard is constant within short intervals, so it has no slope in time. Use "
            "scale='response', or curve(derivative=1) for a smooth of time."
        )
    cells, question, spread = means.cells(at), means.question, means.spread
    quantities = means.at(cells, _Differences(means, variable), [variable])
    table = spread.table(quantities, question.level, question.simultaneous, "identity")
    table = about_variable(means.inference, variable, table)
    evidence = spread.evidence(quantities, question.simultaneous, read_limits(question.within))
    return answer(means, slope_label(means, variable), cells, table, evidence=evidence)


def slope_label(means: Means, variable: str) -> str:
    unit = ", per day" * (means.covariates.frame[variable].dtype.kind in "Mm")
    return f"Slope of {quantity_label(means)} in {variable}{unit}"


def _input_of(term: Expression) -> Expression:
    """The one number a row of which a basis such as poly() makes its columns."""
    is_basis = term.calls("cs", *MULTI_COLUMN)
    return _input_of(term.arguments[0]) if is_basis else term


class _Differences:
    """For each row, two near it. They stay within the fitted range, and on one side of a jump."""

    def __init__(self, means: Means, name: str) -> None:
        self._name, self._structure = name, means.design.structure
        self._origin = means.covariates.frame[name].min()
        distinct = np.unique(self._numbers(means.covariates.frame[name]))
        if len(distinct) < 2:
            raise ValueError(f"{name} has one value only in the fitted rows, and so no slope.")
        # Steps follow the values' density, since a long tail would make one step too long.
        self._tenths = np.quantile(distinct, np.linspace(0, 1, 11))
        covariates = [term for each in self._structure.formulas for term in each.covariates()]
        parts = {part for term in covariates for part in term.parts() if name in part.columns}
        jumps = [part for part in parts if part.calls(*LOGICAL, *ROUNDING, "remainder")]
        self._jumps = sorted(jumps, key=lambda jump: jump.label)
        fitted = Evaluator(means.covariates.frame, dict(self._structure.learnt))
        inputs = {_input_of(term) for term in covariates}
        # By each computed input of a term, the size of an ordinary slope of it.
        self._computed = {
            term: np.ptp(fitted.numbers(term)) / np.ptp(distinct)
            for term in sorted(inputs, key=lambda term: term.label)
            if term.kind == "call" and name in term.columns and not fitted.is_factor(term)
        }
        if self._jumps:
            warn(
                f"{self._jumps[0].label} changes in jumps, which a slope leaves out. To include "
                f"them, use comparisons({{{name!r}: [a, b]}})."
            )

    def __call__(self, rows: pd.DataFrame) -> list[tuple[pd.DataFrame, Array]]:
        rows = read_new_rows(self._structure, rows, rows.columns)
        x, tenths = self._numbers(rows[self._name]), self._tenths
        step = _STEP * np.diff(tenths)[np.searchsorted(tenths[1:-1], x)]
        at_start, at_end = (x >= tenths[0]) & (x - step < tenths[0]), np.abs(tenths[-1] - x) < step
        shifts = np.array([np.where(at_start, 0, -step), np.where(at_end, 0, step)])
        if self._jumps:
            sides = np.where(at_end, [[-2], [-1]], [[1], [2]])
            shifts = np.where(self._cross_a_jump(rows, shifts), sides * step, shifts)
        is_infinite = np.zeros(len(rows), dtype=bool)
        for term in self._computed:
            if set(term.columns) <= set(rows):
                shifts, unsettled = self._short_enough(term, rows, shifts)
                is_infinite |= unsettled
        below, above, width = self._sides(rows, shifts)
        width = np.where(is_infinite, np.nan, width)
        return [(below, -1 / width), (above, 1 / width)]

    def _sides(self, rows: pd.DataFrame, shifts: Array) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        below, above = (self._shifted(rows, side) for side in shifts)
        return below, above, self._numbers(above[self._name]) - self._numbers(below[self._name])

    def _short_enough(
        self, term: Expression, rows: pd.DataFrame, shifts: Array
    ) -> tuple[Array, Array]:
        """The shifts, shortened until the term's slope settles; and marks where it never does."""

        def slope(places: Array, steps: Array) -> Array:
            *sides, width = self._sides(rows.iloc[places], steps)
            learnt = self._structure.learnt
            below, above = (Evaluator(side, dict(learnt)).numbers(term) for side in sides)
            with np.errstate(divide="ignore", invalid="ignore"):
                return (above - below) / width

        shifts, places = shifts.copy(), np.arange(len(rows))
        for _ in range(_TRIES):
            rough, fine = (slope(places, shifts[:, places] / parts) for parts in (1, _SHORTER))
            # A step that leaves the term's domain, as that of a logarithm, is too long as well.
            is_settled = np.abs(fine - rough) <= _SETTLED * (np.abs(fine) + self._computed[term])
            if not len(places := places[~is_settled]):
                break
            shifts[:, places] /= _SHORTER
        if len(places):
            warn(
                f"{term.label} has no finite slope at {self._name} = "
                f"{rows[self._name].iloc[places[0]]}, so answers that include it are NaN. Choose "
                f"other values with `at`, or use comparisons({{{self._name!r}: [a, b]}})."
            )
        return shifts, np.isin(np.arange(len(rows)), places)

    def _numbers(self, values: pd.Series) -> Array:
        """Times count in days."""
        if values.dtype.kind in "Mm":
            return (values - self._origin).to_numpy() / DAY
        column = Expression(self._name, "column", self._name)
        return Evaluator(values.to_frame(), {}).numbers(column)

    def _shifted(self, rows: pd.DataFrame, shifts: Array) -> pd.DataFrame:
        values = rows[self._name]
        if values.dtype.kind in "Mm":
            moved = values + pd.to_timedelta(shifts, unit="D").round("us").as_unit("us")
            return rows.assign(**{self._name: moved})
        return rows.assign(**{self._name: values.astype(float) + shifts})

    def _cross_a_jump(self, rows: pd.DataFrame, shifts: Array) -> Array:
        learnt, crossing = self._structure.learnt, np.zeros(len(rows), dtype=bool)
        sides = [Evaluator(self._shifted(rows, shift), dict(learnt)) for shift in shifts]
        for jump in self._jumps:
            if not set(jump.columns) <= set(rows):
                continue  # in another predictor
            if jump.calls("remainder"):
                below, above = (np.floor_divide(*map(s.numbers, jump.arguments)) for s in sides)
            else:
                below, above = (side.labels(jump).to_numpy(dtype=object) for side in sides)
            crossing |= below != above
        return crossing

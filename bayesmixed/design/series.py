"""From a formula's serial term and the rows to the model's `Residuals`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.data.labels import level_codes
from bayesmixed.families.protocol import Family
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Expression, Formula, GroupSpec, SerialSpec
from bayesmixed.formula.serial import has_visit_sigmas
from bayesmixed.latent.grouping import group_labels
from bayesmixed.latent.series import LatentSeries
from bayesmixed.residuals.correlated import Correlated
from bayesmixed.residuals.independent import INDEPENDENT, Residuals
from bayesmixed.residuals.protocol import Correlation
from bayesmixed.residuals.series import Series
from bayesmixed.residuals.table import CORRELATIONS
from bayesmixed.residuals.times import POSITION
from bayesmixed.terms.evaluate import Evaluator


def series_class(spec: SerialSpec, family: Family) -> type[Series]:
    """A family that has no residual to correlate takes the series into its predictor."""
    has_one_predictor = not (family.is_hazard or family.is_nominal or family.has_gap_rows)
    if family.is_quasi or not has_one_predictor or family.clusters != "normal":
        raise FormulaError(
            f"The {family.name} family cannot have {spec.label}. "
            + (family.quasi_cure or "Random effects or fs() can tie a series' rows together.")
        )
    if not family.correlates_residuals:
        return LatentSeries
    if others := set(family.modelled) - {family.declared[0].name}:
        raise FormulaError(f"With {spec.label}, only sigma can have a formula, not {others.pop()}.")
    return Correlated


def check_visit_sigmas(formula: Formula, family: Family) -> None:
    if formula.serial and has_visit_sigmas(formula.serial) and not family.correlates_residuals:
        raise FormulaError(
            f"{formula.serial.label} gives each visit's residuals their own σ, and these "
            f"{family.name} rows have no residuals to correlate. Use (0 + visit | id), or a latent "
            "process such as unstr(visit, id) or ar1(visit | id)."
        )


def learn_series(formula: Formula, family: Family, evaluator: Evaluator) -> None:
    """Check the fitted rows' times, and note in the evaluator how to read them again."""
    if spec := formula.serial:
        series_class(spec, family)
        kind, series = CORRELATIONS[spec.kind], level_codes(_labels(spec, evaluator), ())[0]
        if record := kind.learn(spec, evaluator, series):
            record = evaluator.learnt.setdefault(f"values:{spec.label}", record)
        kind(spec, record).times(evaluator, series)


def residuals_of(
    formula: Formula,
    family: Family,
    learnt: dict[str, Any],
    frame: pd.DataFrame,
    usable: Array,
    source: Array,
) -> Residuals:
    """`usable` marks the observations, and `source` has that of each design row."""
    if not (spec := formula.serial):
        return INDEPENDENT
    correlation = CORRELATIONS[spec.kind](spec, tuple(learnt.get(f"values:{spec.label}", ())))
    series, times, levels = locate(correlation, frame[usable], learnt)
    cells = correlation.cells(series[source], times[source])
    return series_class(spec, family)(correlation, cells, series, times, levels)


def series_of(term: str, family: Family, codes: Array, times: Array) -> Series:
    """What a model would gain with this term, whose rows lie in these series at these times."""
    spec = parse_formula(f"response ~ {term}").serial
    assert spec is not None
    correlation = CORRELATIONS[spec.kind](spec)
    return series_class(spec, family)(correlation, correlation.cells(codes, times), codes, times)


def one_series(fitted: Residuals, rows: pd.DataFrame, learnt: dict[str, Any]) -> Series:
    """The same process, for these rows as a series of their own."""
    assert isinstance(fitted, Series)
    codes = np.zeros(len(rows), dtype=int)
    times = fitted.correlation.times(Evaluator(rows, dict(learnt)), codes)
    return replace(fitted, cells=fitted.correlation.cells(codes, times), codes=codes, times=times)


def locate(
    correlation: Correlation,
    rows: pd.DataFrame,
    learnt: dict[str, Any],
    levels: tuple[Any, ...] = (),
) -> tuple[Array, Array, tuple[Any, ...]]:
    """Each row's series, among the levels and then the new ones; its time; and all levels."""
    if not len(rows):
        return np.empty(0, dtype=int), np.empty(0), levels
    evaluator = Evaluator(rows, dict(learnt))
    series, unseen = level_codes(_labels(correlation.spec, evaluator), levels)
    return series, correlation.times(evaluator, series), (*levels, *unseen)


def _labels(spec: SerialSpec, evaluator: Evaluator) -> pd.Series:
    if not spec.factors:
        return pd.Series(np.zeros(len(evaluator.frame), dtype=int))
    return group_labels(GroupSpec(spec.label, spec.factors, ()), evaluator)


def coupling_term(formula: Formula) -> str:
    """Before there is a design: the label of any term that makes the rows' weights `Coupled`."""
    return formula.serial.label if formula.serial else ""


def with_split_series(formula: Formula, factor: Expression) -> Formula:
    """With a series for each level of a further factor."""
    spec = formula.serial
    return replace(formula, serial=spec and replace(spec, factors=(*spec.factors, factor)))


def needs_positions(formula: Formula) -> bool:
    """Whether a term goes by the order of the table's rows."""
    return formula.serial is not None and formula.serial.time is None


def with_positions(frame: pd.DataFrame, formula: Formula) -> pd.DataFrame:
    """Counted before any row is dropped, so that a dropped row leaves a gap."""
    assert formula.serial is not None
    is_named = frame[list(formula.serial.columns)].notna().all(axis="columns").to_numpy()
    series = pd.Series(np.nan, range(len(frame)))
    if is_named.any():
        evaluator = Evaluator(frame[is_named], {}, np.ones(is_named.sum()), in_branch=True)
        series[is_named] = pd.factorize(_labels(formula.serial, evaluator))[0]
    # A row that names no series belongs to the one that surrounds it, if any.
    series = series.ffill().where(series.ffill() == series.bfill(), -1)
    return frame.assign(**{POSITION: series.groupby(series).cumcount().to_numpy(dtype=float)})

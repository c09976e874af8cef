"""The rows to be predicted, read and encoded."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, listing, warn
from bayesmixed.data.tables import as_source
from bayesmixed.design.checks.estimability import any_marks
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows, read_new_rows
from bayesmixed.design.responses.thresholds import at_threshold, threshold_differences
from bayesmixed.design.responses.time_terms import clock_of, in_intervals, with_clock
from bayesmixed.design.responses.trials import UNNAMED_TRIALS
from bayesmixed.design.rows import Rows, encode
from bayesmixed.design.weights import known_precisions, precision_columns
from bayesmixed.families.censoring import entry_of
from bayesmixed.formula.records import covariate_columns, group_columns
from bayesmixed.formula.response import measured, trials_of
from bayesmixed.progress import ticker, tracked
from bayesmixed.results.prediction.series import Forecaster, forecaster
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.threads import blas_threads, in_threads

_CHUNK_CELLS = 2 * 10**6
_WITHOUT_GROUPS = (
    "To predict for no cluster in particular, pass groups='zero' or groups='marginal'. For a new "
    "cluster, with all the doubt about its own effects, give it a label that the fit has not seen."
)
_WITHOUT_TIME = "A hazard changes with time, so give each row one. For curves, use survival()."
_WITHOUT_TRIALS = "Give weights= as a column's name, so that new rows can bring their trials."
_WITHOUT_PRECISION = "This prediction depends on a row's precision, so give each row one."


class Chunk(NamedTuple):
    places: Array  # among all of the caller's rows
    rows: dict[int, Rows]  # by predictor
    differences: Array  # of each threshold's columns from the first one's
    trials: Array
    precision: Array
    forecaster: Forecaster

    def take(self, part: slice | Array) -> "Chunk":
        places, rows, differences, trials, precision, forecaster = self
        return Chunk(
            places[part],
            {index: encoded.take(part) for index, encoded in rows.items()},
            differences[:, part],
            trials[part],
            precision[part],
            forecaster,
        )


class Needs(NamedTuple):
    """What a prediction takes from the rows, beyond their covariates."""

    predictors: list[int]
    groups: bool
    effects: bool  # the covariates of the random effects
    trials: bool
    precision: bool
    threshold: int  # of an ordinal scale: the one at which the rows are encoded
    time: bool  # if the predictor is a hazard's
    series_seed: int | None  # for drawing the serial process; None if that has no bearing


class Targets:
    """The rows of some data, or of the fitted data, that can be predicted.

    A warning accounts for each complete row that cannot.
    """

    def __init__(self, design: Design, data: Any, needs: Needs) -> None:
        frame = read_targets(design, data, needs)
        complete = complete_rows(frame)
        self.entries = np.zeros(len(frame))  # from which a hazard's survival counts
        if design.family.is_hazard:
            self.entries = _read_entries(design, data, len(frame))
            complete &= ~np.isnan(self.entries)
        if data is None and not design.usable.all():
            # A row that the fit dropped may hold a level that has no coefficient.
            evaluator = Evaluator(frame[complete], dict(design.structure.learnt))
            unknown: dict[str, Array] = {}
            for predictor in (design.structure.predictors[index] for index in needs.predictors):
                unknown |= {
                    predictor.prefix + term: marks
                    for term, marks in predictor.unknown_levels(evaluator).items()
                }
            complete[complete] = _determined(unknown, complete.sum())
        self.frame, self.index = frame, frame.index
        if design.family.is_hazard:
            # A computed time follows from its columns, and is no covariate beside them.
            time = measured(design.structure.formula.response)
            self.frame = frame.drop(columns=list({time.label} - set(time.columns)))
        self.times = np.full(len(frame), np.nan)
        self.places = np.flatnonzero(complete)
        self.has_new_groups = False
        self.whole: Chunk | None = None
        if not complete.any():
            return
        frame = frame[complete]
        if design.family.is_hazard:
            frame = self._on_the_clock(design, frame)
        whole = _encode(design, frame, self.places, needs)
        if needs.series_seed is not None:
            whole.forecaster.place(data, needs.groups, needs.series_seed)
        self.has_new_groups = any(whole.rows[needs.predictors[0]].unseen)
        answerable = _defined(whole, frame.index)
        if data is not None or not design.usable.all():
            marks = design.undetermined(frame, needs.predictors, needs.effects)
            answerable &= _determined(marks, len(frame))
        self.whole = whole if answerable.all() else whole.take(answerable)
        self.places = self.whole.places

    def _on_the_clock(self, design: Design, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows' times, and move each row to the moment of its interval."""
        formula, family, learnt = design.structure.formula, design.family, design.structure.learnt
        self.times[self.places] = times = Evaluator(frame, dict(learnt)).numbers(clock_of(formula))
        return in_intervals(frame, family.timeline.interval_of(times), formula, family, learnt)

    def chunks(self, cells_a_row: int) -> Iterator[Chunk]:
        if self.whole is None:
            return
        size = max(_CHUNK_CELLS // cells_a_row, 1)
        for start in tracked(range(0, len(self.places), size), "Predicting"):
            yield self.whole.take(slice(start, start + size))

    def map(self, function: Callable[[Chunk], Any], cells_a_row: int) -> Iterator[Any]:
        """Its value for each chunk, in order. The first goes ahead of all others, so that it can
        prepare what they share."""
        if (whole := self.whole) is None or not len(self.places):
            return
        # Few rows go in smaller chunks, so that all cores get some.
        parts_of_a_chunk = 2 if len(self.places) * cells_a_row < 8 * _CHUNK_CELLS else 1
        size = max(_CHUNK_CELLS // cells_a_row // parts_of_a_chunk, 1)
        first, *others = (slice(start, start + size) for start in range(0, len(self.places), size))
        with ticker("Predicting", 1 + len(others)) as tick, blas_threads(0):
            for parts in ([first], others):
                for value in in_threads(lambda part: function(whole.take(part)), parts):
                    tick()
                    yield value


def read_targets(design: Design, data: Any, needs: Needs) -> pd.DataFrame:
    formula = design.structure.formula
    formulas = [design.structure.formulas[k] for k in needs.predictors]
    source = as_source(design.frame if data is None else data)
    names = covariate_columns(formulas) + group_columns(formulas) * needs.groups
    if needs.trials and formula.response.calls("cbind"):
        # In cbind(k, n - k), the trials do not depend on k.
        hits, misses = formula.response.arguments
        if hits.kind == "column" and hits.value in misses.columns and hits.value not in names:
            source = source.with_constant(hits.value, 0)
        names += trials_of(formula.response).columns
    only_groups = set(group_columns(formulas)) - set(covariate_columns(formulas))
    cures = dict.fromkeys(only_groups, _WITHOUT_GROUPS) | {UNNAMED_TRIALS: _WITHOUT_TRIALS}
    if needs.precision:
        precision = precision_columns(design.structure.precision, source)
        precision += formula.response.arguments[1].columns if formula.response.calls("se") else ()
        names, cures = names + precision, cures | dict.fromkeys(precision, _WITHOUT_PRECISION)
    if not design.family.is_hazard:
        return read_new_rows(design.structure, source, names, cures)
    structure, time = design.structure, measured(formula.response)
    names = tuple(name for name in names if name != time.label)
    if not needs.time:
        frame = read_new_rows(structure, source, names, cures)
        first = np.zeros(len(source.index), int)
        return in_intervals(frame, first, formula, design.family, structure.learnt)
    cures |= dict.fromkeys(time.columns, _WITHOUT_TIME)
    frame = read_new_rows(structure, source, names + time.columns, cures)
    return with_clock(frame, formula, structure.learnt)


def _read_entries(design: Design, data: Any, count: int) -> Array:
    """Rows that have no column for their start count from the origin."""
    structure, timeline = design.structure, design.family.timeline
    start = entry_of(structure.formula.response)
    source = as_source(design.frame if data is None else data)
    if not (start and timeline.counts_from_entry and set(start.columns) <= set(source.names)):
        return np.full(count, timeline.origin)
    frame = read_new_rows(structure, source, start.columns)
    entries, known = np.full(count, np.nan), complete_rows(frame)
    if known.any():
        entries[known] = Evaluator(frame[known], dict(structure.learnt)).numbers(start)
    return entries


def _encode(design: Design, frame: pd.DataFrame, places: Array, needs: Needs) -> Chunk:
    structure = design.structure
    rows = encode(structure, at_threshold(frame, needs.threshold), needs.predictors, needs.groups)
    for group, unseen in zip(structure.groups, rows[0].unseen, strict=True):
        if needs.groups and unseen:
            warn(
                f"{len(unseen)} level(s) of {group.name} were not in the fit "
                f"({listing(unseen, 4)}). Their effects are drawn from the population."
            )
    trials, evaluator = np.ones(len(frame)), Evaluator(frame, dict(structure.learnt))
    if needs.trials and structure.formula.response.calls("cbind"):
        trials = evaluator.numbers(trials_of(structure.formula.response))
    differences = np.empty((0, len(frame), 0))
    if design.family.is_ordinal and 0 in needs.predictors:
        differences = threshold_differences(structure, frame)
    if not needs.effects:
        rows = [
            part._replace(covariates=tuple(map(np.nan_to_num, part.covariates))) for part in rows
        ]
    precision = np.ones(len(frame))
    if needs.precision:
        precision = known_precisions(structure.formula.response, structure.precision, evaluator)
    return Chunk(
        places,
        dict(zip(needs.predictors, rows, strict=True)),
        differences,
        trials,
        precision,
        forecaster(design),
    )


def _defined(whole: Chunk, index: pd.Index) -> Array:
    finite = np.all([rows.are_finite() for rows in whole.rows.values()], axis=0)
    defined = finite & (whole.trials >= 0) & (whole.precision > 0)
    if not defined.all():
        warn(
            f"{(~defined).sum()} row(s), first at index {index[~defined][0]}, make a term of the "
            "formula infinite or undefined, as log(0) does. Their predictions are NaN."
        )
    return defined


def _determined(undetermined: dict[str, Array], count: int) -> Array:
    marks = any_marks(undetermined, count)
    if marks.any():
        warn(
            f"The fitted rows cannot determine {listing(undetermined)} for {marks.sum()} row(s), "
            "which fall in an empty cell, or vary what never varied on its own in the fit. Their "
            "predictions are NaN. Fit a simpler model, or data that include such rows."
        )
    return ~marks

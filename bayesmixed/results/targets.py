"""The rows to be predicted, read and encoded."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.estimability import any_marks
from bayesmixed.design.frame import complete_rows, read_new_rows
from bayesmixed.design.structure import Rows
from bayesmixed.design.tables import as_source
from bayesmixed.design.thresholds import at_threshold, threshold_differences
from bayesmixed.design.weights import precision_columns, precisions_of
from bayesmixed.progress import tracked
from bayesmixed.terms.evaluate import Evaluator

_CHUNK_CELLS = 2 * 10**6
_WITHOUT_GROUPS = (
    "To predict for no cluster in particular, pass groups='zero' or groups='marginal'."
)
_WITHOUT_PRECISION = "A new observation's spread depends on its precision, so give each row one."


class Chunk(NamedTuple):
    places: Array  # among all of the caller's rows
    rows: Rows
    differences: Array  # of each threshold's columns from the first one's
    trials: Array
    precision: Array

    def take(self, part: slice | Array) -> "Chunk":
        places, rows, differences, trials, precision = self
        return Chunk(
            places[part], rows.take(part), differences[:, part], trials[part], precision[part]
        )


class Needs(NamedTuple):
    """What a prediction takes from the rows, beyond their covariates."""

    groups: bool
    effects: bool  # the covariates of the random effects
    observation: bool  # the trials and the precision
    threshold: int


class Targets:
    """The rows of some data, or of the fitted data, that can be predicted.

    A warning accounts for each complete row that cannot.
    """

    def __init__(self, design: Design, data: Any, needs: Needs) -> None:
        frame = _read(design, data, needs)
        complete = complete_rows(frame)
        if data is None and not design.usable.all():
            # A row that the fit dropped may hold a level that has no coefficient.
            unknown = design.structure.unknown_levels(frame[complete])
            complete[complete] = _determined(unknown, complete.sum())
        self.index: pd.Index = frame.index
        self.places = np.flatnonzero(complete)
        self.has_new_groups = False
        self._whole = None
        if not complete.any():
            return
        frame = frame[complete]
        whole = _encode(design, frame, self.places, needs)
        self.has_new_groups = any(whole.rows.unseen)
        answerable = _defined(whole, frame.index)
        if data is not None or not design.usable.all():
            marks = design.estimability.undetermined(frame, needs.effects)
            answerable &= _determined(marks, len(frame))
        self._whole = whole if answerable.all() else whole.take(answerable)
        self.places = self._whole.places

    def chunks(self, cells_a_row: int) -> Iterator[Chunk]:
        if self._whole is None:
            return
        size = max(_CHUNK_CELLS // cells_a_row, 1)
        for start in tracked(range(0, len(self.places), size), "Predicting"):
            yield self._whole.take(slice(start, start + size))


def _read(design: Design, data: Any, needs: Needs) -> pd.DataFrame:
    formula = design.structure.formula
    source = as_source(design.frame if data is None else data)
    names = formula.covariate_columns() + formula.group_columns() * needs.groups
    if needs.observation and formula.response.calls("cbind"):
        # In cbind(k, n - k), the trials do not depend on k.
        hits, misses = formula.response.arguments
        if hits.kind == "column" and hits.value in misses.columns and hits.value not in names:
            source = source.with_constant(hits.value, 0)
        names += formula.response.columns
    only_groups = set(formula.group_columns()) - set(formula.covariate_columns())
    cures = dict.fromkeys(only_groups, _WITHOUT_GROUPS)
    if needs.observation:
        precision = precision_columns(design.structure.precision, source)
        names, cures = names + precision, cures | dict.fromkeys(precision, _WITHOUT_PRECISION)
    return read_new_rows(design.structure, source, names, cures)


def _encode(design: Design, frame: pd.DataFrame, places: Array, needs: Needs) -> Chunk:
    structure = design.structure
    rows = structure.rows(at_threshold(frame, needs.threshold), needs.groups)
    for group, unseen in zip(structure.groups, rows.unseen, strict=True):
        if needs.groups and unseen:
            warn(
                f"{len(unseen)} level(s) of {group.name} were not in the fit "
                f"({listing(unseen, 4)}). Their effects are drawn from the population."
            )
    trials = np.ones(len(frame))
    if needs.observation and structure.formula.response.calls("cbind"):
        evaluator = Evaluator(frame, dict(structure.learnt))
        counts = [evaluator.numbers(part) for part in structure.formula.response.arguments]
        trials = np.sum(counts, axis=0)
    differences = np.empty((0, len(frame), 0))
    if design.family.is_ordinal:
        differences = threshold_differences(structure, frame)
    if not needs.effects:
        rows = rows._replace(covariates=tuple(map(np.nan_to_num, rows.covariates)))
    precision = precisions_of(frame, structure.precision if needs.observation else None)
    return Chunk(places, rows, differences, trials, precision)


def _defined(whole: Chunk, index: pd.Index) -> Array:
    defined = whole.rows.are_finite() & (whole.trials >= 0) & (whole.precision > 0)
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

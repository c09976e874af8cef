"""The rows to be predicted, read and encoded."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.frame import as_frame, read_columns
from bayesmixed.design.ordinal import at_stage, stage_differences
from bayesmixed.design.structure import Rows
from bayesmixed.progress import tracked
from bayesmixed.terms.evaluate import Evaluator

_CHUNK_CELLS = 2 * 10**6
_WITHOUT_GROUPS = (
    "To predict for no cluster in particular, pass groups='zero' or groups='marginal'."
)


class Chunk(NamedTuple):
    places: Array  # among all of the caller's rows
    rows: Rows
    differences: Array  # of a sequential model's columns from its first stage's
    trials: Array


class Targets:
    """The complete rows of some data, or of the fitted data."""

    def __init__(
        self, design: Design, data: Any, grouped: bool, with_trials: bool, stage: int = 0
    ) -> None:
        structure, formula = design.structure, design.structure.formula
        table = design.frame if data is None else as_frame(data)
        names = formula.covariate_columns() + formula.group_columns() * grouped
        with_trials = with_trials and formula.response.calls("cbind")
        if with_trials:
            # In cbind(k, n - k), the trials do not depend on k.
            hits, misses = formula.response.arguments
            if hits.kind == "column" and hits.value in misses.columns and hits.value not in names:
                table = table.assign(**{hits.value: 0})
            names += formula.response.columns
        only_groups = set(formula.group_columns()) - set(formula.covariate_columns())
        frame = read_columns(table, names, dict.fromkeys(only_groups, _WITHOUT_GROUPS))
        complete = frame.notna().all(axis="columns").to_numpy(copy=True)
        if data is None and not design.usable.all():
            # A row that the fit dropped may hold a level that has no coefficient.
            complete[complete] = structure.knows_levels(frame[complete])
        self.index: pd.Index = frame.index
        self._whole = None
        if not complete.any():
            return
        frame = frame[complete]
        rows = structure.rows(at_stage(frame, stage), grouped)
        for group, unseen in zip(structure.groups, rows.unseen, strict=True):
            if grouped and unseen:
                warn(
                    f"{len(unseen)} level(s) of {group.name} were not in the fit "
                    f"({listing(unseen, 4)}). Their effects are drawn from the population."
                )
        trials = np.ones(len(frame))
        if with_trials:
            evaluator = Evaluator(frame, dict(structure.learnt))
            trials = np.sum(
                [evaluator.numbers(part) for part in formula.response.arguments], axis=0
            )
        differences = np.empty((0, len(frame), 0))
        if design.family.name == "sequential":
            differences = stage_differences(structure, frame)
        self._whole = Chunk(np.flatnonzero(complete), rows, differences, trials)

    def chunks(self, cells_a_row: int) -> Iterator[Chunk]:
        if self._whole is None:
            return
        size = max(_CHUNK_CELLS // cells_a_row, 1)
        places, rows, differences, trials = self._whole
        for start in tracked(range(0, len(places), size), "Predicting"):
            part = slice(start, start + size)
            yield Chunk(places[part], rows.take(part), differences[:, part], trials[part])

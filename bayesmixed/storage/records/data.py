"""The fitted rows, from which the design is built again.

What a file must not hold: anything of the rows that were not fitted.
pandas remembers the labels of rows that a filter has removed, among a column's categories and an
index's levels.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.build import check_series
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.structure import Structure
from bayesmixed.design.weights import precisions_of, read_response
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Response
from bayesmixed.formula.records import model_columns
from bayesmixed.formula.response import MARKS
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.terms.evaluate import Evaluator


@singledispatch
def rows_record(design: Design) -> Plain:
    """The keys that the rows add to a fit's record."""
    fitted = fitted_rows_only(design)
    data = {
        "table": table_record(fitted.frame),
        "used": fitted.usable,
        "response": fitted.response.y,
        "trials": fitted.response.trials,
        "weights": fitted.response.weights,
    }
    return {"data": data} | ({"saved_rows": design.fitted_rows} if design.tally.dropped else {})


def _rows_from(fit: Record, structure: Structure, family: Family) -> Design:
    require(not any(group.total_levels for group in structure.groups), "the levels are all there")
    design = _design_from(fit.record("data"), structure, family)
    if not fit.has("saved_rows"):
        return design
    marks = fit.flags("saved_rows", (None,))
    require(marks.sum() == len(design.frame) == design.tally.used, "the marks suit the rows")
    return replace(design, saved_rows=marks)


# By the one key of a fit's record that holds its rows, or what it has in their place.
ROW_READERS: dict[str, Callable[[Record, Structure, Family], Design]] = {"data": _rows_from}


def _design_from(record: Record, structure: Structure, family: Family) -> Design:
    frame = table_from(record.record("table"))
    usable = record.flags("used", (len(frame),))
    names = list(model_columns(structure.formulas))
    names += [] if structure.precision is None else [structure.precision]
    require(usable.any() and complete_rows(frame[names])[usable].all(), "used rows are complete")
    shape = (int(usable.sum()),)
    y, trials = record.floats("response", shape), record.floats("trials", shape)
    weights = record.floats("weights", shape)
    precision = precisions_of(frame[usable], structure.precision)
    amounts = np.array([trials, precision, weights])
    require((amounts > 0).all(), "trials, precisions and weights are positive")
    require(_is_possible(y, trials, family), "the response suits the family")

    response, expression = Response(y, trials, precision, weights), structure.formula.response
    if expression.calls(*MARKS) or family.is_hazard:
        evaluator = Evaluator(frame[usable], dict(structure.learnt))
        response = read_response(expression, family, evaluator, structure.precision, weights)
        require(np.allclose(response.y, y, 1e-9, 0), "the response is that of the table")
    design = Design.of(structure, family, frame, usable, response)
    require(np.isfinite(design.y).all(), "the response suits the family")
    # Compiled code takes a row's level as a position, unchecked.
    require(not any(design.rows.unseen), "each used row has one of the saved levels")
    require(design.rows.are_finite().all(), "the used rows' columns are finite")
    check_series(design)
    return design


def _is_possible(y: Array, trials: Array, family: Family) -> bool:
    if family.has_categories:
        return set(y.tolist()) <= set(range(len(family.categories)))
    if family.support == "binary":
        return bool(((y >= 0) & (y <= trials)).all())
    if family.support in ("positive", "unit"):
        return bool(((y > 0) & (y < family.ends[1])).all())
    return family.support in ("real", "survival") or bool((y >= 0).all())


def fitted_rows_only(design: Design) -> Design:
    frame = design.frame if design.usable.all() else design.frame[design.usable]
    return replace(design, frame=without_unused_labels(frame), usable=np.ones(len(frame), bool))


def without_unused_labels(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.set_axis(_used_index(frame.index))
    for name, values in frame.select_dtypes("category").items():
        frame[name] = values.array.remove_unused_categories()
    return frame


def _used_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    if not isinstance(index, pd.MultiIndex):
        return index
    levels, codes = [], []
    for labels, places in zip(index.levels, index.codes, strict=True):
        used = np.unique(places[places >= 0])
        levels.append(_used_index(labels if len(used) == len(labels) else labels[used]))
        codes.append(np.where(places >= 0, np.searchsorted(used, places), -1))
    return pd.MultiIndex(levels, codes, names=index.names, verify_integrity=False)

"""The fitted rows, from which the design is built again."""

from bayesmixed.common import Array
from bayesmixed.design.build import design_of_rows
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.response import Response
from bayesmixed.design.structure import Structure
from bayesmixed.families.table import Family
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.plain import Plain, Record, require


def data_record(design: Design) -> Plain:
    first = design.stage == 0  # a sequential model repeats a row for each stage
    return {
        "table": table_record(design.frame),
        "used": design.usable,
        "response": design.observed,
        "trials": design.trials[first],
        "weights": design.weights[first],
    }


def design_from(record: Record, structure: Structure, family: Family) -> Design:
    frame, formula = table_from(record.record("table")), structure.formula
    usable = record.flags("used", (len(frame),))
    names = [*formula.response.columns, *formula.covariate_columns(), *formula.group_columns()]
    require(usable.any() and complete_rows(frame[names])[usable].all(), "used rows are complete")
    shape = (int(usable.sum()),)
    y, trials = record.floats("response", shape), record.floats("trials", shape)
    weights = record.floats("weights", shape)
    require((trials > 0).all() and (weights > 0).all(), "trials and weights are positive")
    require(_is_possible(y, trials, family), "the response suits the family")

    design = design_of_rows(structure, family, frame, usable, Response(y, trials), weights)
    # Compiled code takes a row's level as a position, unchecked.
    require(not any(design.rows.unseen), "each used row has one of the saved levels")
    require(design.rows.are_finite().all(), "the used rows' columns are finite")
    return design


def _is_possible(y: Array, trials: Array, family: Family) -> bool:
    if family.is_ordinal:
        return set(y.tolist()) <= set(range(len(family.categories)))
    if family.support == "binary":
        return bool(((y >= 0) & (y <= trials)).all())
    if family.support == "positive":
        return bool((y > 0).all())
    return family.support == "real" or bool((y >= 0).all())

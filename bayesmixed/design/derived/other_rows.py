"""A design for other rows than the fitted ones, response included."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.tables import as_source
from bayesmixed.design.design import Design
from bayesmixed.design.frame import (
    complete_rows,
    read_new_rows,
)
from bayesmixed.design.responses.time_terms import with_clock
from bayesmixed.design.responses.trials import without_trials
from bayesmixed.design.weights import precision_columns, precisions_of, read_response
from bayesmixed.families.censoring import with_unused_ends_filled
from bayesmixed.terms.evaluate import Evaluator


def observed_design(design: Design, data: Any, weights: Array | None = None) -> Design:
    """Other complete rows, response included, under the fitted design's frozen terms."""
    structure, counts = design.structure, design.structure.formula.response
    source = as_source(data)
    is_computed = design.family.is_hazard and counts.label not in counts.columns
    made = structure.precision, counts.label if is_computed else None
    names = [name for name in design.frame if name not in made]
    names += precision_columns(structure.precision, source)
    frame = with_unused_ends_filled(read_new_rows(structure, source, names), counts)
    if is_computed:
        frame = with_clock(frame, structure.formula, structure.learnt)
    usable = complete_rows(frame) & ~without_trials(counts, frame)
    if structure.precision in frame:
        usable &= precisions_of(frame, structure.precision) != 0
    if not usable.any():
        raise DataError("None of the given rows is complete and has an observed response.")
    evaluator = Evaluator(frame[usable], dict(structure.learnt))
    weights = np.ones(usable.sum()) if weights is None else weights[usable]
    response = read_response(counts, design.family, evaluator, structure.precision, weights)
    found = Design.of(structure, design.family, frame, usable, response)
    found.residuals.check_rows(found.family, found.weights)
    if not (np.isfinite(found.y).all() and found.rows.are_finite().all()):
        raise DataError("Some of the given rows have infinite or undefined terms. Drop them.")
    if undetermined := design.undetermined(frame[usable]):
        raise DataError(
            f"The fitted rows cannot determine {listing(undetermined)} for some of the given "
            "rows, such as those in an empty cell. Drop them."
        )
    return found

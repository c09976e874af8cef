"""One row for each observation, where a family makes several of it."""

import numpy as np

from bayesmixed.design.clock import in_intervals
from bayesmixed.design.design import Design
from bayesmixed.design.rows import Rows, encode
from bayesmixed.design.thresholds import at_threshold
from bayesmixed.terms.summaries import quantiles


def observation_rows(design: Design, threshold: int | None = None) -> list[Rows]:
    """By predictor: all at the median time, and at this threshold or else at none."""
    structure, family, frame = design.structure, design.family, design.frame[design.usable]
    indexes = range(len(structure.predictors))
    if family.is_hazard:
        median = quantiles(design.response.y, design.response.weights, np.array([0.5]))[0]
        middle = np.full(len(frame), family.timeline.interval_of(median))
        frame = in_intervals(frame, middle, structure.formula, family, structure.learnt)
        return encode(structure, frame, indexes)
    if family.is_ordinal:
        return encode(
            structure,
            at_threshold(frame, family.stages if threshold is None else threshold),
            indexes,
        )
    return [design.rows_of(index) for index in indexes]

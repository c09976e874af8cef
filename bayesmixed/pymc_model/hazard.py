"""Times to an event in PyMC, given the log hazards of every row in every interval."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.pymc_model.variables import pm, pt


def by_interval(design: Design, predictor: Any) -> Any:
    return predictor.reshape((-1, design.family.intervals))


def hazard_density(design: Design, times: Any, log_hazards: Any) -> Any:
    """Of each row, times its weight."""
    timeline, response = design.family.timeline, design.response
    entry, exit, width, _, last = timeline.spells(response)
    at_risk = timeline.times_at_risk(times + (exit - response.y)) - timeline.times_at_risk(entry)
    at_end = log_hazards[np.arange(len(last)), last]
    if width.any():
        cell = np.where(width > 0, width, 1)
        grouped = pt.log(-pt.expm1(-cell * pt.exp(at_end))) - np.log(cell)
        at_end = pt.switch(width > 0, grouped, at_end)
    density = np.isnan(response.lower) * at_end - (at_risk * pt.exp(log_hazards)).sum(axis=1)
    return response.weights * density


def observe_times(name: str, design: Design, log_hazards: Any, times: Any, entry: Any) -> Any:
    timeline = design.family.timeline

    def draw(values: Array, entered: Array, rng: np.random.Generator, size: Any) -> Array:
        return timeline.time_to_event(np.exp(values), entered, rng)

    def logp(observed: Any, values: Any, _: Any) -> Any:
        return hazard_density(design, observed, values)

    entry = pt.constant(timeline.origin, dtype="float64") if entry is None else entry
    options = {"signature": "(k),()->()", "observed": times, "dims": "row"}
    return pm.CustomDist(name, log_hazards, entry, random=draw, logp=logp, **options)

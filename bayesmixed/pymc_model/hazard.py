"""Times to an event in PyMC, given the log hazards of every row in every interval."""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.pymc_model.variables import pm, pt


def by_interval(design: Design, predictor: Any) -> Any:
    return predictor.reshape((-1, len(design.family.breaks) - 1))


def hazard_density(design: Design, times: Any, log_hazards: Any) -> Any:
    """Of each row, times its weight."""
    family, response = design.family, design.response
    at_risk, passed = family.times_at_risk(times), times[:, None] > np.array(family.breaks[1:-1])
    if len(response.entry):
        at_risk = at_risk - family.times_at_risk(response.entry)
    at_end = log_hazards[np.arange(len(response.y)), passed.sum(axis=1)]
    density = np.isnan(response.lower) * at_end - (at_risk * pt.exp(log_hazards)).sum(axis=1)
    return response.weights * density


def observe_times(name: str, design: Design, log_hazards: Any, times: Any) -> Any:
    def draw(values: Array, rng: np.random.Generator, size: Any) -> Array:
        return design.family.time_to_event(np.exp(values), rng)

    logp = partial(hazard_density, design)
    options = {"signature": "(k)->()", "observed": times, "dims": "row"}
    return pm.CustomDist(name, log_hazards, random=draw, logp=logp, **options)

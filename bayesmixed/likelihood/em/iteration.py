"""Iterating EM's map, with Varadhan and Roland's squared extrapolation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.likelihood.search.optimise import Function

_MAX_CYCLES = 300
_SLACK = 0.1  # by which an extrapolation may lower the log-likelihood


class Step(NamedTuple):
    value: float  # the negative log-likelihood where it starts
    gain: float  # roughly, what is still to be gained from there
    end: Array


def iterate(
    step_from: Callable[[Array], Step], start: Array, tolerance: float
) -> tuple[Array, Step]:
    """The last point, and the step from it. Two steps show how fast EM converges, and a third
    starts from as far along their parabola as that suggests."""
    point, here, longest = start, step_from(start), 4.0
    if not np.isfinite(here.value):
        raise np.linalg.LinAlgError("The likelihood is not finite at the starting values.")
    for _ in range(_MAX_CYCLES):
        if here.gain < tolerance:
            break
        second = step_from(here.end)
        first, bend = here.end - point, second.end - 2 * here.end + point
        length = float(np.clip(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300), 1, longest))
        far = _tried(step_from, point + 2 * length * first + length**2 * bend)
        if (
            far is not None
            and far.value < second.value + _SLACK
            and (then := _tried(step_from, far.end))
        ):
            point, here, longest = far.end, then, longest * (4 if length == longest else 1)
        else:
            point, here, longest = here.end, second, max(length / 4, 1.0)
    return point, here


def _tried(step_from: Callable[[Array], Step], point: Array) -> Step | None:
    try:
        with np.errstate(all="ignore"):
            step = step_from(point)
    except np.linalg.LinAlgError:
        return None
    return step if np.isfinite(step.value) and np.isfinite(step.end).all() else None


def gradient_em(function: Function, complete: Array, tolerance: float) -> tuple[Array, Step]:
    """From zero, with one Newton step for each M-step (Lange). The coordinates must be those in
    which the observed information is about the identity; `complete` is the complete data's."""
    values, vectors = np.linalg.eigh(complete)
    # The complete data hold at least the information that is observed.
    inverse = vectors / np.abs(values).clip(1) @ vectors.T

    def step_from(point: Array) -> Step:
        value, slope = function(point)
        change = inverse @ slope
        return Step(value, slope @ slope / 2, point - change / max(np.linalg.norm(change), 1))

    return iterate(step_from, np.zeros(len(complete)), tolerance)

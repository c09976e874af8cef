"""The search for the variances that maximise an exact or a Laplace likelihood."""

import contextlib
from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.likelihood.objectives.initial import (
    initial_coefficients,
    off_plateaus,
    rival_starts,
)
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.search.axes import axes_at
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import Function, Minimum, creep, minimise
from bayesmixed.likelihood.search.scan import Interest, joint_restarts, single_restarts
from bayesmixed.progress import ticker

_MAX_ASCENTS = 50
_HIGHER = 1e-3  # closer log-likelihoods count as the same peak


@singledispatch
def make_objective(
    design: Design, restricted: bool, prior: NormalPrior | None, start: Array | None = None
) -> Objective:
    if design.is_linear_gaussian:
        return GaussianLikelihood.of(design, restricted, prior)
    start = initial_coefficients(design) if start is None else start
    return LaplaceLikelihood(design, restricted, prior, start)


class Search(NamedTuple):
    objective: Objective
    coordinates: Coordinates
    minimum: Minimum
    lower_peaks: tuple[Theta, ...] = ()  # those that the search came across

    @property
    def theta(self) -> Theta:
        return self.coordinates.theta(self.minimum.x)


def maximise(
    objective: Objective,
    progress: bool = True,
    start: Theta | None = None,
    rough: bool = False,
) -> Search:
    """The highest peak. See `minimise` for `rough`."""
    with ticker("Maximising the likelihood", None, progress) as tick:
        first = climb(objective, Coordinates(objective.design), start, tick, rough)
        first = _from_rival_starts(first, tick)
        best = _off_plateau(highest_peak(first, tick), tick)
        return best._replace(lower_peaks=first.lower_peaks + best.lower_peaks)


def _from_rival_starts(best: Search, tick: Callable[[], None]) -> Search:
    coordinates, lower = best.coordinates, []
    for coefficients, parameters in rival_starts(best.objective.design):
        objective = best.objective.afresh()
        assert isinstance(objective, LaplaceLikelihood)
        objective.restart(coefficients)
        start = coordinates.theta(coordinates.start()).replace(family=parameters)
        with contextlib.suppress(np.linalg.LinAlgError):
            other = climb(objective, coordinates, start, tick)
            if abs(other.minimum.value - best.minimum.value) > _HIGHER:
                best, other = sorted((best, other), key=lambda own: own.minimum.value)
                lower.append(other.theta)
    return best._replace(lower_peaks=tuple(lower))


def _off_plateau(search: Search, tick: Callable[[], None]) -> Search:
    """While the other variances are far off, a shape such as ν can run towards infinity. There the
    likelihood is flat, and the climb never finds its way back."""
    objective, coordinates, x = search.objective, search.coordinates, search.minimum.x.copy()
    nearest = off_plateaus(objective.design, search.theta.family)
    if np.array_equal(nearest, search.theta.family):
        return search
    x[: len(nearest)] = np.log(nearest)
    with contextlib.suppress(np.linalg.LinAlgError):
        if objective(coordinates.theta(x))[0] < search.minimum.value - _HIGHER:
            other = climb(objective, coordinates, coordinates.theta(x), tick)
            return other._replace(lower_peaks=search.lower_peaks)
    return search


def highest_peak(best: Search, tick: Callable[[], None] = lambda: None) -> Search:
    """Restart wherever a scan from the best peak so far suggests a higher one."""
    design, coordinates = best.objective.design, best.coordinates
    lower: list[Theta] = []
    for _ in range(_MAX_ASCENTS):
        here = best.theta
        axes = axes_at(design, here, best.objective.mode(here))
        restarts = [found.theta for found in single_restarts(design, here, axes, Interest())]
        for restart in [*restarts, *joint_restarts(design, here, axes)]:
            try:
                other = _restarted(best, restart, tick)
            except np.linalg.LinAlgError:
                continue
            if other.minimum.value < best.minimum.value - _HIGHER:
                lower, best = [*lower, here], other
                break
            if other.minimum.value > best.minimum.value + _HIGHER:
                lower.append(other.theta)
        else:
            break
    return Search(best.objective, coordinates, best.minimum, tuple(lower))


class Rounds:
    """The searches of a fitter that refits a working model until that stops changing."""

    def __init__(self) -> None:
        self._last: Search | None = None
        # One working model's higher peak may be another's lower one, so the moves are limited.
        self._moves_left = 3

    def search(self, design: Design, objective: Objective) -> Search:
        if self._last is None:
            self._last = maximise(objective, progress=False)
        else:
            self._last = climb(objective, Coordinates(design), self._last.theta)
        return self._last

    def at_highest_peak(self) -> bool:
        """Scan for a higher peak, from which the next search would start. After three scans,
        the last search is accepted as it is."""
        assert self._last is not None
        if not self._moves_left:
            return True
        last, self._last = self._last, highest_peak(self._last)
        self._moves_left -= 1
        return self._last.minimum is last.minimum


def _restarted(search: Search, restart: Theta, tick: Callable[[], None]) -> Search:
    coordinates, here, objective = search.coordinates, search.theta, search.objective.afresh()
    moved = coordinates.locate(restart.replace(family=here.family)) != coordinates.locate(here)
    function = in_coordinates(objective, coordinates, tick)
    x = creep(function, coordinates.locate(restart), coordinates.curvatures(), moved)
    return climb(objective, coordinates, coordinates.theta(x), tick)


def in_coordinates(
    objective: Objective, coordinates: Coordinates, tick: Callable[[], None]
) -> Function:
    def function(x: Array) -> tuple[float, Array]:
        tick()
        theta = coordinates.theta(x)
        value, gradient = objective(theta)
        return value, coordinates.gradient(x, theta, gradient)

    return function


def climb(
    objective: Objective,
    coordinates: Coordinates,
    start: Theta | None,
    tick: Callable[[], None] = lambda: None,
    rough: bool = False,
) -> Search:
    """A peak near the start."""
    function = in_coordinates(objective, coordinates, tick)
    x = coordinates.start() if start is None else coordinates.locate(start)
    minimum = minimise(function, x, coordinates.curvatures(), rough)
    structure = objective.design.structure
    if isinstance(objective, LaplaceLikelihood) and not structure.predictor_map.is_linear:
        theta = coordinates.theta(minimum.x)
        best = objective.mode(theta).coefficients
        for coefficients, start in structure.predictor_map.further_starts(structure, best, theta):
            objective.restart(coefficients)
            other = minimise(function, coordinates.locate(start), coordinates.curvatures())
            if other.value < minimum.value:
                minimum = other
                break
            objective.restart(best)
    return Search(objective, coordinates, minimum._replace(x=coordinates.snapped(minimum.x)))

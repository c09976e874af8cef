"""The search for the variances that maximise an exact or a Laplace likelihood."""

import contextlib
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.repeated import repeated_measures
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.likelihood.objectives.initial import (
    initial_coefficients,
)
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.objectives.repeated import RepeatedLikelihood
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.jointly import minimise_jointly
from bayesmixed.likelihood.search.optimise import Function, Minimum, bounded_steps, minimise
from bayesmixed.likelihood.search.starts import FROM_A_PEAK, HIGHER, STARTS, Source, Start
from bayesmixed.progress import ticker

_MAX_ASCENTS = 50
# A climb is on the slopes of a known peak once each variance is this near it, in its coordinate
# or else in standard errors, and the height is that of the peak's quadratic to within this share.
_NEAR, _NEAR_ERRORS, _QUADRATIC = 0.5, 1.5, 0.3


@singledispatch
def make_objective(
    design: Design, restricted: bool, prior: NormalPrior | None, start: Array | None = None
) -> Objective:
    if design.is_linear_gaussian:
        return GaussianLikelihood.of(design, restricted, prior)
    start = initial_coefficients(design) if start is None else start
    if measures := repeated_measures(design):
        return RepeatedLikelihood(design, measures, restricted, prior, start)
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
    sources: Sequence[Source] = STARTS,
) -> Search:
    """The highest peak. See `minimise` for `rough`."""
    with ticker("Maximising the likelihood", None, progress) as tick:
        first = climb(objective, Coordinates(objective.design), start, tick, rough)
        return highest_peak(first, tick, sources)


def highest_peak(
    best: Search, tick: Callable[[], None] = lambda: None, sources: Sequence[Source] = FROM_A_PEAK
) -> Search:
    """Climb from each of these starts, and ask again whenever that leads higher."""
    lower: list[Theta] = []
    for _ in range(_MAX_ASCENTS):
        before = best
        for source in sources:
            for start in source(before.objective, before.coordinates, before.minimum):
                with contextlib.suppress(np.linalg.LinAlgError, _BackAtPeak):
                    other = _climb_from(start, before, tick)
                    if abs(other.minimum.value - best.minimum.value) > HIGHER:
                        best, other = sorted((best, other), key=lambda peak: peak.minimum.value)
                        lower.append(other.theta)
                if best is not before and source in FROM_A_PEAK:
                    break  # its other starts were meant for the lower peak
            if best is not before:
                break
        else:
            break
        sources = [source for source in sources if source in FROM_A_PEAK]
    return best._replace(lower_peaks=tuple(lower))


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


class _BackAtPeak(Exception):
    """Ends a climb that could only reach the peak that it has left."""


def _climb_from(start: Start, peak: Search, tick: Callable[[], None]) -> Search:
    coordinates, here, objective = peak.coordinates, peak.theta, peak.objective.afresh()
    function = in_coordinates(objective, coordinates, tick)
    if start.coefficients is None:
        function = _watched(function, peak)
    else:  # the same variances may then have another mode
        assert isinstance(objective, LaplaceLikelihood)
        objective.restart(start.coefficients)
    x = coordinates.locate(start.theta)
    if start.is_gradual:
        moved = coordinates.locate(start.theta.replace(family=here.family)) != coordinates.locate(
            here
        )
        x = bounded_steps(function, x, coordinates.curvatures(), moved)
        x = coordinates.locate(coordinates.theta(x))
    # Only a higher peak is worth the Hessian that tests it.
    other = _searched(objective, coordinates, function, x, rough=True)
    if other.minimum.value > peak.minimum.value - HIGHER:
        return other
    return climb(objective, coordinates, other.theta, tick)


def _watched(function: Function, peak: Search) -> Function:
    coordinates, lowest = peak.coordinates, peak.minimum.value
    home = coordinates.locate(peak.theta, nearest=0)
    reach = np.clip(_NEAR_ERRORS * np.sqrt(peak.minimum.covariance.diagonal()), _NEAR, 2 * _NEAR)

    def watched(x: Array) -> tuple[float, Array]:
        value, gradient = function(x)
        step = np.where(coordinates.are_smooths, np.abs(x), x) - home
        # Under a quadratic, the height above the minimum is half the slope times the step.
        foreseen = np.where(coordinates.are_smooths, np.sign(x), 1) * gradient @ step / 2
        if (np.abs(step) < reach).all() and abs(value - lowest - foreseen) < _QUADRATIC * foreseen:
            raise _BackAtPeak
        return value, gradient

    return watched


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
    return _searched(objective, coordinates, function, x, rough)


def _searched(
    objective: Objective, coordinates: Coordinates, function: Function, x: Array, rough: bool
) -> Search:
    if isinstance(objective, RepeatedLikelihood):
        minimum = minimise_jointly(objective, coordinates, x, rough)
    else:
        minimum = minimise(function, x, coordinates.curvatures(), rough)
    return Search(objective, coordinates, minimum._replace(x=coordinates.snapped(minimum.x)))

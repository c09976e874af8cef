"""The modes of the variances' posterior that have mass, and whether draws have kept to them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.search.axes import axes_at
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import bounded_steps
from bayesmixed.likelihood.search.scan import Interest, single_restarts
from bayesmixed.sampling.kernels.hyper import log_hyperprior, pack, theta_at
from bayesmixed.sampling.start.point import (
    NEGLIGIBLE,
    Start,
    marginal_density,
    position_of,
    visible_sizes,
)

MAX_MODES = 8
_MAX_CLIMBS = 60
_SHALLOW = 1.5  # NUTS crosses such a valley unaided
_APART = 0.75  # in `visible_sizes`


class Modes(NamedTuple):
    starts: list[Start]  # the largest first
    masses: Array  # by Laplace's approximation; what they lack of 1 belongs to further modes


class _Mode(NamedTuple):
    start: Start
    log_mass: float


def find_modes(design: Design, start: Start) -> Modes:
    """The start itself, unless a scan or the likelihood's search points to another mode."""
    if start.population.is_discrete:
        return Modes([start], np.ones(1))
    coordinates = Coordinates(design)
    rivals = [position_of(coordinates, start.hyper, rival) for rival in start.rivals]
    rivals = [
        position
        for position in rivals
        if _divided(start, start.position, position, with_prior=False)
    ]
    pending = [(start, position) for position in (*rivals, *_suggestions(coordinates, start))]
    if not pending:
        return Modes([start], np.ones(1))

    home = _climbed(start, start.position)
    modes = [home]
    for _ in range(_MAX_CLIMBS):
        if not pending:
            break
        try:
            climbed = _climbed(*pending.pop(0))
        except np.linalg.LinAlgError:
            continue
        if climbed.log_mass < max(mode.log_mass for mode in modes) - NEGLIGIBLE:
            continue
        if all(_divided(start, mode.start.position, climbed.start.position) for mode in modes):
            modes.append(climbed)
            pending += [
                (climbed.start, position) for position in _suggestions(coordinates, climbed.start)
            ]

    modes.sort(key=lambda mode: -mode.log_mass)
    masses = special.softmax([mode.log_mass for mode in modes])
    kept = modes[: min(np.sum(masses > masses[0] * np.exp(-NEGLIGIBLE)), MAX_MODES)]
    if len(kept) == 1 and kept[0] is home:
        return Modes([start], masses[:1])
    return Modes([mode.start for mode in kept], masses[: len(kept)])


def _suggestions(coordinates: Coordinates, start: Start) -> list[Array]:
    def log_prior(theta: Theta) -> float:
        return log_hyperprior(position_of(coordinates, start.hyper, theta), start.hyper)[0]

    # The selection prior gives every doubtful term two modes, which its own jumps take care of.
    interest = Interest(NEGLIGIBLE + 2, _SHALLOW, None if start.select else log_prior)
    theta, fitted = theta_at(start.position, start.hyper), start.objective.design
    axes = axes_at(fitted, theta, start.objective.mode(theta))
    here = position_of(coordinates, start.hyper, theta)
    positions = [
        position_of(coordinates, start.hyper, restart.theta)
        for restart in single_restarts(fitted, theta, axes, interest)
    ]
    return [np.where(position == here, start.position, position) for position in positions]


def _climbed(origin: Start, position: Array) -> _Mode:
    """The mode nearest to θ, which has been moved away from the origin."""
    start = origin._replace(objective=origin.objective.afresh())
    density = marginal_density(start)
    # A parameter of the effects' distribution is not in the working model, so it stays.
    free = np.ones(len(position), dtype=bool)
    free[len(start.objective.design.parameters) : start.hyper.family_count] = False

    def depth(values: Array) -> tuple[float, Array]:
        point = position.copy()
        point[free] = values
        value, gradient = density(point)
        return -value, -gradient[free]

    moved = (
        np.abs(visible_sizes(origin, position) - visible_sizes(origin, origin.position)) > _APART
    )
    best = bounded_steps(depth, position[free], np.ones(free.sum()), moved[free])
    value, slope = depth(best)
    hessian = np.array([depth(best + step)[1] - slope for step in 1e-2 * np.eye(len(best))]) / 1e-2
    curvatures = np.linalg.eigvalsh(hessian + hessian.T).clip(0.04) / 2
    position = position.copy()
    position[free] = best
    return _Mode(start._replace(position=position), -value - np.log(curvatures).sum() / 2)


def _divided(start: Start, first: Array, second: Array, with_prior: bool = True) -> bool:
    """Whether a valley lies on the straight way between two points."""
    if np.abs(visible_sizes(start, first) - visible_sizes(start, second)).max() < _APART:
        return False
    density = marginal_density(start)
    points = np.linspace(first, second, 9)
    heights = np.array([density(point)[0] for point in points])
    if not with_prior:
        heights -= [log_hyperprior(point, start.hyper)[0] for point in points]
    return bool(heights.min() < min(heights[0], heights[-1]) - _SHALLOW)


def strayed(design: Design, start: Start, theta: Theta) -> bool:
    """Whether the draws have left the start behind, for somewhere far less probable."""
    if not len(start.position):
        return False
    packed = partial(pack, design.structure, start.hyper)
    try:
        positions = np.array([packed(theta[draw]) for draw in evenly_spaced(len(theta), 20)])
    except np.linalg.LinAlgError:
        return False  # correlations of ±1 but for rounding: no smooth's valley lies there
    distances = np.abs(visible_sizes(start, positions) - visible_sizes(start, start.position))
    if distances.min(axis=0).max() < _APART:
        return False
    density = marginal_density(start)
    # A typical draw lies half a unit below the mode for each parameter.
    typical = density(start.position)[0] - len(start.position) / 2
    return bool(max(density(position)[0] for position in positions[::2]) < typical - NEGLIGIBLE)

"""The list of starts from which a search may find a higher peak than the one that it has."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import (
    initial_coefficients,
    initial_family,
    off_plateaus,
)
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.search.axes import axes_at
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import Minimum
from bayesmixed.likelihood.search.scan import Interest, joint_restarts, single_restarts

HIGHER = 1e-3  # closer log-likelihoods count as the same peak


class Start(NamedTuple):
    theta: Theta
    coefficients: Array | None = None
    is_gradual: bool = False  # long steps from it could land back beyond the valley


Source = Callable[[Objective, Coordinates, Minimum], Iterator[Start]]


def of_family(objective: Objective, coordinates: Coordinates, _: Minimum) -> Iterator[Start]:
    """Its other accounts of the rows, such as many extra zeros. They owe nothing to a guess."""
    design, theta = objective.design, coordinates.theta(coordinates.start())
    structure, family, plain = design.structure, design.family, replace(design, guess=None)
    for name, initial in family.starting_values(design.sample).items():
        for rival in initial.rivals:
            coefficients, parameters = initial_coefficients(plain), initial_family(plain)
            if name in family.modelled:
                level = structure.constant & (structure.owners == 1 + family.modelled.index(name))
                coefficients[: structure.width] += level * np.log(rival / initial.start)
            else:
                parameters[design.parameter_names.index(name)] = rival
            yield Start(theta.replace(family=parameters), coefficients)


def of_map(objective: Objective, coordinates: Coordinates, peak: Minimum) -> Iterator[Start]:
    structure, theta = objective.design.structure, coordinates.theta(peak.x)
    if not structure.predictor_map.is_linear:
        best = objective.mode(theta).coefficients
        for coefficients, start in structure.predictor_map.further_starts(structure, best, theta):
            yield Start(start, coefficients)


def of_scan(
    objective: Objective, coordinates: Coordinates, peak: Minimum, jointly: bool = True
) -> Iterator[Start]:
    design, theta = objective.design, coordinates.theta(peak.x)
    axes = axes_at(design, theta, objective.mode(theta))
    singles = [restart.theta for restart in single_restarts(design, theta, axes, Interest())]
    errors = np.sqrt(peak.covariance.diagonal()[: len(theta.family)])
    for start in (*singles, *(joint_restarts(design, theta, axes, errors) if jointly else ())):
        yield Start(start, is_gradual=True)


def off_plateau(objective: Objective, coordinates: Coordinates, peak: Minimum) -> Iterator[Start]:
    """While the other variances are far off, a shape such as ν can run towards infinity. There the
    likelihood is flat, and the climb never finds its way back."""
    family = coordinates.theta(peak.x).family
    if not np.array_equal(nearest := off_plateaus(objective.design, family), family):
        theta = coordinates.theta(np.append(np.log(nearest), peak.x[len(family) :]))
        with contextlib.suppress(np.linalg.LinAlgError):
            if objective(theta)[0] < peak.value - HIGHER:
                yield Start(theta)


FROM_A_PEAK: tuple[Source, ...] = of_map, of_scan, off_plateau
STARTS: tuple[Source, ...] = of_family, *FROM_A_PEAK
ONE_AT_A_TIME: tuple[Source, ...] = (partial(of_scan, jointly=False),)

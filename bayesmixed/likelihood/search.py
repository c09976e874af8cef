"""The search for the variances that maximise an exact or a Laplace likelihood."""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.likelihood.initial import initial_coefficients
from bayesmixed.likelihood.laplace import LaplaceLikelihood
from bayesmixed.likelihood.objective import Objective
from bayesmixed.likelihood.optimise import Minimum, minimise
from bayesmixed.progress import ticker
from bayesmixed.system.factor import NormalPrior
from bayesmixed.system.variances import Variances


def make_objective(
    design: Design, restricted: bool, prior: NormalPrior | None, start: Array | None = None
) -> Objective:
    if design.family.is_linear and not design.structure.scalings:
        return GaussianLikelihood.of(design, restricted, prior)
    start = initial_coefficients(design) if start is None else start
    return LaplaceLikelihood(design, restricted, prior, start)


class Search(NamedTuple):
    objective: Objective
    coordinates: Coordinates
    minimum: Minimum

    @property
    def variances(self) -> Variances:
        return self.coordinates.variances(self.minimum.x)


def maximise(
    design: Design,
    objective: Objective,
    progress: bool = True,
    start: Variances | None = None,
    coordinates: Coordinates | None = None,
) -> Search:
    coordinates = coordinates or Coordinates(design)

    def function(x: Array) -> tuple[float, Array]:
        tick()
        variances = coordinates.variances(x)
        value, gradient = objective(variances)
        return value, coordinates.gradient(x, variances, gradient)

    x = coordinates.start() if start is None else coordinates.locate(start)
    with ticker("Maximising the likelihood", None, progress) as tick:
        minimum = minimise(function, x, coordinates.curvatures())
        if isinstance(objective, LaplaceLikelihood) and objective.structure.scalings:
            variances = coordinates.variances(minimum.x)
            found = objective.mode(variances).coefficients
            if (resized := _resized(objective.structure, found, variances)) is not None:
                objective.restart(resized[0])
                other = minimise(function, coordinates.locate(resized[1]), coordinates.curvatures())
                if other.value < minimum.value:
                    minimum = other
                else:
                    objective.restart(found)
    return Search(objective, coordinates, minimum._replace(x=coordinates.snapped(minimum.x)))


def _resized(
    structure: Structure, coefficients: Array, variances: Variances
) -> tuple[Array, Variances] | None:
    """The same clusters' curves with scalings that average zero, if they are far from that.

    A tiny curve of the wrong sign, with huge scalings, is a local maximum that a search can reach.
    """
    sizes = {span.start: 1.0 for _, _, span in structure.scalings}
    for group, effect, span in structure.scalings:
        sizes[span.start] += structure.effects_of(group, coefficients)[effect].mean()
    if all(abs(size - 1) < 0.3 for size in sizes.values()):
        return None
    factors, roots = np.ones(structure.size), variances.roots.copy()
    for group, effect, span in structure.scalings:
        factors[span] = sizes[span.start]
        roots[group, effect] /= sizes[span.start]
    growth = np.abs([factors[shrinkage.span.start] for shrinkage in structure.shrinkages])
    return coefficients * factors, Variances(variances.family, variances.smooth * growth, roots)

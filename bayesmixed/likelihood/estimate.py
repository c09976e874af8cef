"""REML and ML: find the best variances, and gather what a fit reports."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.likelihood.laplace import LaplaceLikelihood
from bayesmixed.likelihood.objective import Objective
from bayesmixed.likelihood.optimise import Minimum, minimise
from bayesmixed.progress import ticker
from bayesmixed.system.factor import NormalPrior
from bayesmixed.system.uncertainty import Covariance, degrees_of_freedom
from bayesmixed.system.variances import Variances, group_root


@dataclass(frozen=True)
class Estimate:
    """A fit as a mean and a covariance."""

    coefficients: Array
    covariance: Covariance
    variances: Variances
    family_errors: Array  # the standard errors of the family parameters' logarithms
    degrees_of_freedom: Array
    loglik: float
    converged: bool
    boundary: tuple[str, ...]  # the grouping factors whose covariance is singular
    method: str

    @property
    def problems(self) -> tuple[str, ...]:
        found = [
            f"Boundary fit: the effects of {name} have a variance of zero or a correlation of ±1, "
            "so the data support a simpler model. sample() carries that uncertainty along."
            for name in self.boundary
        ]
        if not self.converged:
            found.append(
                "The fit did not converge, so its numbers may be wrong. Simplify the model."
            )
        return tuple(found)


def make_objective(design: Design, restricted: bool, prior: NormalPrior | None) -> Objective:
    linear = GaussianLikelihood(design, restricted, prior)
    if not design.structure.scalings:
        return linear
    # Here the scalings' covariates are still zero, so this is the model without them.
    coordinates = Coordinates(design)
    unscaled = linear.mode(coordinates.variances(coordinates.start(np.array([design.spread / 2]))))
    return LaplaceLikelihood(design, restricted, prior, unscaled.coefficients)


def maximise(
    design: Design, objective: Objective, progress: bool = True
) -> tuple[Coordinates, Minimum]:
    coordinates = Coordinates(design)

    def function(x: Array) -> tuple[float, Array]:
        tick()
        variances = coordinates.variances(x)
        value, gradient = objective(variances)
        return value, coordinates.gradient(x, variances, gradient)

    start = coordinates.start(np.array([design.spread / 2]))
    with ticker("Maximising the likelihood", None, progress) as tick:
        minimum = minimise(function, start, coordinates.curvatures())
    deviations = minimum.x[coordinates.cuts[0] :]
    deviations[np.abs(deviations) < 1e-3] = 0
    return coordinates, minimum


def estimate(design: Design, restricted: bool) -> Estimate:
    structure = design.structure
    if (free := structure.unpenalised.sum()) >= len(design.y):
        raise DataError(
            f"The model has {free} unpenalised coefficients for {len(design.y)} rows, so the "
            "likelihood has no single maximum. Remove terms, or use sample()."
        )
    objective = make_objective(design, restricted, None)
    coordinates, minimum = maximise(design, objective)
    variances = coordinates.variances(minimum.x)
    mode = objective.mode(variances)
    covariance = Covariance.of(mode.factor)
    if structure.scalings:
        # A curve's size trades off against its scalings' variance, so that variance's
        # uncertainty belongs in the curve's.
        moved = [
            objective.mode(coordinates.variances(minimum.x + 0.02 * d)) for d in minimum.root.T
        ]
        slopes = [(other.coefficients - mode.coefficients) / 0.02 for other in moved]
        covariance = covariance.plus(np.reshape(slopes, (-1, structure.size)).T)

    loglik = -minimum.value
    if restricted:
        # lme4's flat prior is on the coefficients in the data's units.
        loglik += np.linalg.slogdet(structure.fixed.transform)[1]
    boundary = [
        group.name
        for index, group in enumerate(structure.groups)
        if not group_root(structure, variances.roots, index).diagonal().all()
    ]
    return Estimate(
        mode.coefficients,
        covariance,
        variances,
        np.linalg.norm(minimum.root[: len(variances.family)], axis=1),
        degrees_of_freedom(mode.factor),
        float(loglik),
        minimum.converged,
        tuple(boundary),
        ("REML" if restricted else "ML") + " (Laplace)" * bool(structure.scalings),
    )

"""A posterior's effective degrees of freedom."""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import (
    AnyEquations,
    AnyFactor,
    DenseSystem,
    System,
    choose_system,
    factorise,
    freedom,
    summed,
)
from bayesmixed.algebra.equations import reduced_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot, affordable_draws, stratified_draws
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.sums import Values, all_settled
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.record import Draws

_MANY = 2000  # levels of the largest factor


def mean_freedom(
    design: Design, priors: Priors, draws: Draws, objective: Objective | None = None
) -> Array:
    """Those of the model linearised at the mean, averaged over variance draws."""
    structure, theta, system = design.structure, draws.theta, choose_system(design)
    mean, middle = draws.coefficients.mean(axis=0), theta.mean()
    if draws.on_demand or design.rows_elsewhere:
        mean = mean[: structure.uneliminated_size]
    has_many = bool(structure.groups) and structure.groups[structure.order[-1]].level_count >= _MANY
    if isinstance(objective, GaussianLikelihood):  # which spares a pass over the rows
        equations, noise = objective.equations, 1.0
    else:
        of_partition = partial(_equations, mean, middle, system)
        equations = summed(design.partitions().then(of_partition), structure, lasting=not has_many)
        noise = middle.family[0] if design.family.has_noise else 1.0
    prior = system.prior_gram(priors.as_normal(structure.unpenalised))

    def factor_at(draw: Theta, equations: AnyEquations, noise: float) -> AnyFactor:
        scale = (noise / draw.family[0]) ** 2 if design.family.has_noise else 1.0
        return factorise(equations, PriorRoot.of(structure, draw), scale, prior)

    of_clusters = None
    if has_many and isinstance(system, DenseSystem):
        # Their variance hardly varies, so they are eliminated once.
        factor = factor_at(middle, equations, noise)
        assert isinstance(factor, Factor)
        terms = [term.group == structure.order[-1] for term in structure.random_terms]
        of_clusters = np.append(np.zeros(structure.width, dtype=bool), terms), freedom(factor)
        equations = reduced_equations(structure, factor.gram - prior)
        noise = middle.family[0] if design.family.has_noise else 1.0
    count = 10 if equations.takes_passes else affordable_draws(structure, 25)
    factors = (factor_at(draw, equations, noise) for draw in stratified_draws(theta, count))
    mean_of_draws = np.mean(list(map(freedom, factors)), axis=0)
    if of_clusters:
        mean_of_draws = np.where(*of_clusters, mean_of_draws)
    if structure.groups:
        mean_of_draws[-1] = draws.population.freedom(mean_of_draws[-1])
    return mean_of_draws


def _equations(mean: Array, theta: Theta, system: System, design: Design) -> Any:
    structure = design.structure
    if len(mean) < structure.size and not design.is_linear_gaussian:
        mean = np.append(mean, all_settled(design, Values.of(structure, mean, theta))[1])
    # A Gaussian's weights need no effects, and a latent process finds its own mode.
    mean = np.pad(mean, (0, structure.size))[: structure.size]
    columns = design.columns(mean)
    weights = design.terms(design.rows.offset + columns.times(mean), theta.family).weight
    return system.equations(columns.linearised(mean), weights)

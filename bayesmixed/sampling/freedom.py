"""A posterior's effective degrees of freedom."""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import System, choose_system, factorise, freedom, summed
from bayesmixed.algebra.prior_root import PriorRoot, affordable_draws, stratified_draws
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.record import Draws


def mean_freedom(
    design: Design, priors: Priors, draws: Draws, objective: Objective | None = None
) -> Array:
    """Those of the model linearised at the mean, averaged over variance draws."""
    structure, theta, system = design.structure, draws.theta, choose_system(design)
    mean, family = draws.coefficients.mean(axis=0), theta.family.mean(axis=0)
    if isinstance(objective, GaussianLikelihood):  # which spares a pass over the rows
        equations, family = objective.equations, np.ones(1)
    else:
        of_partition = partial(_equations, mean, family, system)
        equations = summed(design.partitions().then(of_partition), structure)
    count = 10 if equations.takes_passes else affordable_draws(structure, 25)
    prior = system.prior_gram(priors.as_normal(structure.unpenalised))
    freedoms = []
    for draw in stratified_draws(theta, count):
        root = PriorRoot.of(structure, draw)
        scale = (family[0] / draw.family[0]) ** 2 if design.family.has_noise else 1.0
        freedoms.append(freedom(factorise(equations, root, scale, prior)))
    mean_of_draws = np.mean(freedoms, axis=0)
    if structure.groups:
        mean_of_draws[-1] = draws.population.freedom(mean_of_draws[-1])
    return mean_of_draws


def _equations(mean: Array, family: Array, system: System, design: Design) -> Any:
    # A Gaussian's weights need no effects, and a latent process finds its own mode.
    mean = np.pad(mean, (0, design.structure.size))[: design.structure.size]
    columns = design.columns(mean)
    weights = design.terms(design.rows.offset + columns.times(mean), family).weight
    return system.equations(columns.linearised(mean), weights)

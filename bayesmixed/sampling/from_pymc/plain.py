"""The plain sampler: NUTS on the PyMC model as it is written."""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.interop.free_variables import free_variables, starting_points
from bayesmixed.interop.imports import import_quietly
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.student import StudentClusters
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.build import build_pymc
from bayesmixed.pymc_model.prior_groups import without_rows
from bayesmixed.pymc_model.variables import known_as
from bayesmixed.sampling.chains.nuts import Chains, nuts_plan, run_nutpie
from bayesmixed.sampling.from_pymc.trace import Trace, read_draws
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.protocol import Plan, Problem
from bayesmixed.sampling.record import Draws
from bayesmixed.sampling.start.point import Start


def pymc_point(
    design: Design, priors: Priors, start: Start, position: Array, coefficients: Array, model: Any
) -> dict[str, Array]:
    """The values of the PyMC model's free variables at θ and the coefficients."""
    structure, population = design.structure, start.population
    coefficients = np.pad(coefficients, (0, design.draw_size - len(coefficients)))
    if isinstance(population, MassPoints):
        population = starting_points(design, population)
    elif design.population.weighs_clusters:
        population = StudentClusters(np.ones(len(structure.groups[structure.order[-1]].levels)))

    def effects(term: RandomTerm) -> tuple[Array, Array]:
        drawn = structure.effects_of(term.group, coefficients[None, : structure.size])
        return np.arange(len(term.grouping.levels)), drawn[:, term.effects]

    theta = theta_at(position, start.hyper)[None]
    population = population.by_draw(lambda values: values[None])
    variables = free_variables(design, priors, coefficients[None], theta, population, effects)
    point = {free.name: free.values[0] for free in variables}
    point |= {name: np.zeros(len(cells)) for name, cells in design.residuals.unobserved.items()}
    return {variable.name: np.asarray(point[known_as(variable)]) for variable in model.free_RVs}


def plain_plan(problem: Problem, start: Start) -> Plan:
    design, priors, settings, _ = problem
    model = build_pymc(design, priors, sum_out=True)
    mode = start.objective.mode(theta_at(start.position, start.hyper))
    point = pymc_point(design, priors, start, start.position, mode.coefficients, model)
    # A jitter of ±1 means nothing to a coefficient in the data's units.
    unitless = {
        variable
        for variable in model.free_RVs
        if model.rvs_to_transforms[variable] is not None or variable.name.endswith("_z")
    }
    compiled = import_quietly("nutpie").compile_pymc_model(
        model, initial_points=point, jitter_rvs=unitless, var_names=without_rows(design, model)
    )

    def finish(chains: Chains) -> Draws:
        return read_draws(design, Trace(chains.points), chains.statistics, settings)

    return nuts_plan(partial(run_nutpie, compiled), finish, start, settings)

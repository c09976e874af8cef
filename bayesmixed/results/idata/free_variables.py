"""The PyMC model's free variables as a dataset, so that PyMC can take up a fit's draws."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.interop.free_variables import Free, free_variables
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels
from bayesmixed.interop.names import axis_name, owners_of
from bayesmixed.priors.record import Priors
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.linear_predictor import drawn_predictor
from bayesmixed.sampling.record import MAX_KEPT


def free_dataset(
    inference: DrawsInference, design: Design, priors: Priors, with_noise: bool = True
) -> Any:
    """Without `with_noise`, only the variables that have priors of their own.

    Where a factor's effects are too many, its first level stands for all. PyMC would draw a
    missing variable from its prior, but one of the wrong length is an error.
    """
    structure, result = inference.structure, inference.result
    chains, draws = result.shape

    def effects(term: RandomTerm) -> tuple[Array, Array]:
        is_few = len(result.coefficients) * np.prod(term.grouping.shape) <= MAX_KEPT
        is_whole = (
            with_noise and (is_few or design.population.is_discrete) and inference.keeps(term.group)
        )
        levels = np.arange(len(term.grouping.levels) if is_whole else 1)
        return levels, inference.level_draws(term.group, levels)[:, term.effects]

    drawn = result.coefficients, result.theta, result.population
    kept = [
        free
        for free in free_variables(
            design, priors, *drawn, effects, most_sparse=MAX_KEPT * with_noise
        )
        if with_noise or free.has_own_prior
    ]
    for name, cells in design.residuals.unobserved.items() if with_noise else ():
        kept.append(_missing_residuals(inference, design, name, cells))
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    if with_noise:
        # PyMC 5 takes a variable from the draws only if they have the labels of all its levels.
        for name, random_term in zip(
            owners_of(structure).random_terms, structure.random_terms, strict=True
        ):
            coords[axis_name(name, "level")] = level_labels(random_term.grouping.levels)
    variables = {}
    for variable in _as_in_pymc(design, priors, kept):
        values = variable.values.reshape(chains, draws, *variable.values.shape[1:])
        if variable.has_own_prior:  # the others are large, and need no copy
            values = values.copy()
        variables[variable.name] = ("chain", "draw", *variable.dims), values
        coords |= {dim: level_labels(labels) for dim, labels in variable.dims.items()}
    return import_quietly("xarray").Dataset(variables, coords)


def _as_in_pymc(design: Design, priors: Priors, variables: list[Free]) -> list[Free]:
    """Names that may have had to give way are looked up, at the cost of importing PyMC."""
    if all(free.is_plain for free in variables):
        return variables
    from bayesmixed.pymc_model.prior_groups import free_names

    names = free_names(design, priors)
    return [free._replace(name=names[free.name]) for free in variables]


def _missing_residuals(
    inference: DrawsInference, design: Design, name: str, missing: Array
) -> Free:
    """The samplers integrate out the residuals at the times that a series skips."""
    rng = np.random.default_rng(0)
    centres = drawn_predictor(inference, design.rows, 0).centre
    values = [
        design.terms(centre, constants).drawn_path(rng)[missing]
        for centre, constants in zip(centres, inference.theta.family, strict=True)
    ]
    return Free(name, np.array(values), {f"{name}_dim_0": range(len(missing))}, False)

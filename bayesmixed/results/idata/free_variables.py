"""The PyMC model's free variables as a dataset, so that PyMC can take up a fit's draws."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import Share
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

    def effects(share: Share) -> tuple[Array, Array]:
        is_few = len(result.coefficients) * np.prod(share.own.shape) <= MAX_KEPT
        is_whole = (
            with_noise
            and (is_few or design.population.is_discrete)
            and inference.keeps(share.group)
        )
        levels = np.arange(len(share.own.levels) if is_whole else 1)
        return levels, inference.level_draws(share.group, levels)[:, share.effects]

    drawn = result.coefficients, result.theta, result.population
    found = [
        own
        for own in free_variables(
            design, priors, *drawn, effects, most_sparse=MAX_KEPT * with_noise
        )
        if with_noise or own.has_own_prior
    ]
    for name, cells in design.residuals.unobserved.items() if with_noise else ():
        found.append(_missing_residuals(inference, design, name, cells))
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    if with_noise:
        # PyMC 5 takes a variable from the draws only if they have the labels of all its levels.
        for name, share in zip(owners_of(structure).shares, structure.shares, strict=True):
            coords[axis_name(name, "level")] = level_labels(share.own.levels)
    variables = {}
    for own in _as_in_pymc(design, priors, found):
        values = own.values.reshape(chains, draws, *own.values.shape[1:])
        variables[own.name] = ("chain", "draw", *own.dims), values.copy()
        coords |= {dim: level_labels(labels) for dim, labels in own.dims.items()}
    return import_quietly("xarray").Dataset(variables, coords)


def _as_in_pymc(design: Design, priors: Priors, found: list[Free]) -> list[Free]:
    """Names that may have had to give way are looked up, at the cost of importing PyMC."""
    if all(own.is_plain for own in found):
        return found
    from bayesmixed.pymc_model.prior_groups import free_names

    names = free_names(design, priors)
    return [own._replace(name=names[own.name]) for own in found]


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

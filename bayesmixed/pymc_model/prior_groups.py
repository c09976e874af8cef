"""The groups of an `idata` that come from the PyMC model's priors."""

from typing import Any

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.names import response_name, row_names
from bayesmixed.interop.versions import dataset
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.build import build_pymc
from bayesmixed.pymc_model.variables import known_as, pm, pt


def without_rows(design: Design, model: Any) -> list[str]:
    """The names of the model's unobserved variables, but for those that grow with the rows."""
    left_out = row_names(design).all
    return [variable.name for variable in model.unobserved_RVs if variable.name not in left_out]


def sample_prior(
    design: Design, priors: Priors, draws: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The groups ``prior``, ``prior_predictive`` and ``observed_data``, named as in `idata`."""
    if design.family.has_gap_rows:
        raise ValueError(
            "Draws from the priors cannot keep the thresholds of a cumulative model with cs() in "
            "order. Draw from the model without cs(), or from family='sequential'."
        )
    with build_pymc(design, priors) as model:
        response = model.observed_RVs[0].name
        wanted = [*without_rows(design, model), response]
        drawn = pm.sample_prior_predictive(draws, var_names=wanted, random_seed=rng)
    return {"prior": dataset(drawn, "prior")} | {
        group: dataset(drawn, group).rename({response: response_name(design)})
        for group in ("prior_predictive", "observed_data")
    }


def log_priors(design: Design, priors: Priors, draws: Any) -> Any:
    """For a dataset of free variables that includes all on which their priors depend."""
    model, vectorised = build_pymc(design, priors), import_quietly("pytensor.graph").vectorize_graph
    given = {
        variable: pt.as_tensor(draws[variable.name].values)
        for variable in model.free_RVs
        if variable.name in draws
    }
    densities = {}
    for variable, values in given.items():
        value = variable.type()
        density = vectorised(pm.logp(variable, value), given | {value: values})
        dims = draws[variable.name].dims[: density.ndim]
        densities[variable.name] = dims, density.eval(mode="FAST_COMPILE")
    return import_quietly("xarray").Dataset(densities, draws.coords)


def free_names(design: Design, priors: Priors) -> dict[str, str]:
    """Each free variable's name, by the one that it would have if nothing were in the way."""
    return {known_as(variable): variable.name for variable in build_pymc(design, priors).free_RVs}

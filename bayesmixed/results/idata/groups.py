"""The groups that `add_groups` makes."""

from typing import Any

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import is_tallied
from bayesmixed.formula.records import covariate_columns, group_columns
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import plain_array, row_labels
from bayesmixed.interop.names import distinct, response_name, row_names, safe, unused
from bayesmixed.priors.record import Priors
from bayesmixed.results.densities.leave_one_out import COPIES, loo_densities
from bayesmixed.results.densities.pointwise import obstacle_to_row_densities
from bayesmixed.results.idata.datasets import by_draw, typed
from bayesmixed.results.idata.free_variables import free_dataset
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.table import predict_draws

GROUPS = ("log_likelihood", "posterior_predictive", "prior", "log_prior", "constant_data", "mean")
WITHOUT_LIKELIHOOD = ("log_prior", "constant_data")


def usual_groups(inference: DrawsInference, design: Design) -> list[str]:
    """The mean is left out, since its rows would swamp a summary of the posterior."""
    left_out = ["mean", *["log_likelihood"] * bool(obstacle_to_row_densities(design))]
    known = GROUPS if inference.has_likelihood else WITHOUT_LIKELIHOOD
    return [group for group in known if group not in left_out]


def further_groups(
    inference: DrawsInference, design: Design, priors: Priors, group: str, seed: int
) -> dict[str, Any]:
    if group == "constant_data":
        return _covariates(design)
    if group == "mean":
        return {"posterior": _means(inference, design, seed)} | _covariates(design)
    if group in ("prior", "log_prior"):
        from bayesmixed.pymc_model.prior_groups import log_priors, sample_prior  # imports PyMC

        if group == "log_prior":
            return {
                group: log_priors(design, priors, free_dataset(inference, design, priors, False))
            }
        if any(smooth.sparse_prior for smooth in design.structure.smooths):
            design = design.with_structure(design.structure.as_modelled())
        drawn = sample_prior(design, priors, 500, np.random.default_rng(seed))
        return {name: values for name, values in drawn.items() if name.startswith("prior")}
    if group == "log_likelihood":
        values = loo_densities(inference, design, seed)
        if is_tallied(design):
            name, labels = unused(response_name(design), [COPIES]), np.arange(values.shape[1])
            return {group: by_draw(inference, name, values, COPIES, labels)}
    else:
        request = Request("response", "conditional", "observation", 0.95, seed)
        values = typed(design, _at_fitted_rows(inference, design, request))
    return {group: by_draw(inference, response_name(design), values, "row", row_labels(design))}


def _at_fitted_rows(inference: DrawsInference, design: Design, request: Request) -> np.ndarray:
    drawn = predict_draws(inference, design, design.frame[design.usable], request)
    return np.require(drawn.to_numpy().T, requirements="W")


def _means(inference: DrawsInference, design: Design, seed: int) -> Any:
    """``mu``, in the units of the observed response, and each modelled parameter."""
    family, extension = design.family, inference.result.extension
    if family.has_categories or family.is_hazard:
        raise ValueError(f"The {family.name} family has chances, and no mean. Use predict_draws().")
    names = [unused("mu", extension.variables if extension else ()), *row_names(design).parameters]
    parts = []
    for predictor, name in enumerate(names):
        request = Request("response", "conditional", "mean", 0.95, seed, predictor)
        values = _at_fitted_rows(inference, design, request)
        values *= 1 if predictor else design.response.trials
        parts.append(by_draw(inference, name, values, "row", row_labels(design)))
    return import_quietly("xarray").merge(parts, compat="override", join="exact")


def _covariates(design: Design) -> dict[str, Any]:
    formulas, frame = design.structure.formulas, design.frame[design.usable]
    columns = [
        name for name in frame if name in (*covariate_columns(formulas), *group_columns(formulas))
    ]
    names = distinct(["row", *map(safe, columns)])[1:]
    variables = {
        name: ("row", plain_array(frame[column]))
        for name, column in zip(names, columns, strict=True)
    }
    dataset = import_quietly("xarray").Dataset(variables, {"row": row_labels(design)})
    return {"constant_data": dataset} if variables else {}

"""A copy of a PyMC model, on other rows."""

from typing import Any

from bayesmixed.design.design import Design
from bayesmixed.interop.imports import import_quietly
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.inputs import Inputs, fitted_inputs
from bayesmixed.pymc_model.observation import AT_RISK
from bayesmixed.pymc_model.populations import effects_in_pymc
from bayesmixed.pymc_model.variables import pm


def require_ours(design: Design, model: Any) -> None:
    if isinstance(model, pm.Model):
        shapes = {name: variable.type.shape[1:] for name, variable in model.named_vars.items()}
        ours = fitted_inputs(design).of_predictors
        if all(shapes.get(name) == values.shape[1:] for name, values in ours.items()):
            return
    raise TypeError("The first argument must be a PyMC model from this model's to_pymc().")


def on_new_rows(design: Design, priors: Priors, model: Any, inputs: Inputs, labels: Any) -> Any:
    arrays = inputs.of_predictors | inputs.of_response
    copy = _copied(model)
    with copy:
        drawn: dict[str, Any] = {}
        for index, term in enumerate(design.structure.random_terms):
            if levels := inputs.unseen[term.group]:
                drawn |= effects_in_pymc(design, priors).new_levels(index, levels)
    if drawn:
        copy = pm.do(copy, drawn)
        for name in drawn:  # it stood for one level, and is now of several
            del copy.named_vars_to_dims[name]
    copy.set_dim("row", len(labels), labels)
    if design.family.is_hazard:
        count = len(labels) * design.family.intervals
        copy.set_dim(AT_RISK, count, range(count))
    for name in arrays.keys() & copy.named_vars.keys():
        # pm.set_data would take the unknown response for one that is to be imputed.
        copy[name].set_value(arrays[name].astype(copy[name].dtype))
    return copy


def _copied(model: Any) -> Any:
    """PyMC refuses to copy a model that has initial values. A prediction needs none."""
    given = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(given)
    try:
        return import_quietly("pymc.model.fgraph").clone_model(model)
    finally:
        model.rvs_to_initial_values = given

"""A posterior from the draws that a user took of the PyMC model, extended or not."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design
from bayesmixed.interop.bases import are_alike, refuse_basis, require_same_bases
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.names import encoded, owners_of, part, row_names
from bayesmixed.interop.versions import NUTPIE_STATISTICS, groups_of
from bayesmixed.latent.protocol import Form
from bayesmixed.likelihood.failure import explained
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.build import build_pymc
from bayesmixed.pymc_model.inputs import fitted_inputs
from bayesmixed.sampling.freedom import mean_freedom
from bayesmixed.sampling.from_pymc.trace import Trace, read_draws
from bayesmixed.sampling.record import Extension, Posterior, Settings


def brought_back(
    design: Design, priors: Priors, trace: Any, likelihood: bool | None
) -> tuple[Posterior, dict[str, Any]]:
    """With the trace's groups that the fit's `idata` is to keep."""
    xarray, groups = import_quietly("xarray"), groups_of(trace)
    if not {"chain", "draw"} <= set(getattr(groups.get("posterior"), "dims", ())):
        raise TypeError(
            "from_idata() takes what pm.sample() returns: an InferenceData or a DataTree whose "
            "group 'posterior' has the dimensions 'chain' and 'draw'."
        )
    posterior = groups.pop("posterior")
    constant, observed = (
        groups.get(group, xarray.Dataset()) for group in ("constant_data", "observed_data")
    )
    _require_same_rows(design, constant)
    model, drawn = build_pymc(design, priors), Trace(posterior, constant, observed)
    if drawn.shape[1] < 4:
        raise DataError(f"Each chain has {drawn.shape[1]} draw(s), too few to check. Draw more.")
    response = model.observed_RVs[0].name
    is_same = response not in observed or np.array_equal(observed[response], design.response.y)
    if likelihood is None:
        is_ours = posterior.attrs.get("likelihood") == "own"  # as a fit's `idata` says
        likelihood = (is_ours or row_names(design).loglik in posterior) and is_same
    elif likelihood and not is_same:
        raise DataError(
            f"The draws are given other values of {response} than this model's, so its likelihood "
            "is not theirs. Leave likelihood=True out."
        )
    ours = {
        *model.named_vars,
        *(part(name, "walk") for name in owners_of(design.structure).terms.values()),
    }
    ours |= {part(term, "sd") for term in owners_of(design.structure).random_terms}
    further = any(name not in ours for name in observed.data_vars)
    extension = Extension(*_users_variables(posterior, ours), bool(likelihood), further)

    settings = Settings(drawn.shape[1], 0, drawn.shape[0], True, np.random.default_rng(0))
    draws = read_draws(
        design, drawn, _statistics(groups.get("sample_stats", {}), drawn.shape), settings
    )
    require_same_bases(design.structure, posterior.attrs)
    _require_same_curves(design, posterior)
    freedom = np.full(design.structure.width + len(design.structure.random_terms), np.nan)
    if likelihood:
        with explained(design, has_priors=True):
            freedom = mean_freedom(design, priors, draws)
    if "constant_data" in groups:
        groups["constant_data"] = constant.drop_vars(
            [n for n in constant if n.startswith(encoded(""))]
        )
    result = Posterior(*draws, freedom, "PyMC", settings.chains, extension)
    return result, _renumbered(groups, posterior)


def sampling_seconds(trace: Any) -> float:
    """Zero if the sampler has not said."""
    seconds = (group.attrs.get("sampling_time", 0) for group in groups_of(trace).values())
    return float(max(seconds))


def _require_same_rows(design: Design, constant: Any) -> None:
    """Not every sampler keeps the model's data, so this finds the fault only where it shows."""
    for name, ours in fitted_inputs(design).of_predictors.items():
        if name not in constant:
            continue
        if constant[name].shape != ours.shape or not np.allclose(constant[name], ours, atol=1e-6):
            raise DataError(
                f"The draws were taken on other rows or another basis than this model's: {name!r} "
                "differs. Call from_idata() on the model whose to_pymc() was sampled, in the "
                "release that made it."
            )


def _require_same_curves(design: Design, posterior: Any) -> None:
    """PyMC's draws have no marks of their bases, but mostly have the curves at the fitted rows."""
    structure, first = design.structure, posterior.isel(chain=0, draw=0)
    names, inputs = owners_of(structure).terms, fitted_inputs(design).of_predictors
    for smooth, curve in zip(structure.smooths, row_names(design).curves, strict=True):
        coefficients = part(name := names[smooth.label], "coef")
        if smooth.form is Form.DIAGONAL and curve in first and coefficients in first:
            ours = inputs[encoded(name)] @ first[coefficients].values
            theirs = first[curve].values.ravel()
            if ours.shape != theirs.shape or not are_alike(ours, theirs):
                refuse_basis(smooth.label)


def _users_variables(
    posterior: Any, ours: Collection[str]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """PyMC ends the names of transformed variables with two underscores."""
    variables = {}
    labels: dict[str, Array] = {}
    for name, variable in posterior.data_vars.items():
        if name not in ours and not name.endswith("__") and {"chain", "draw"} <= set(variable.dims):
            ordered = variable.transpose("chain", "draw", ...)
            variables[name] = (
                ordered.dims[2:],
                ordered.values.reshape(-1, *ordered.shape[2:]).copy(),
            )
            labels |= {dim: ordered[dim].values for dim in ordered.dims[2:]}
    return variables, labels


def _statistics(recorded: Any, shape: tuple[int, int]) -> dict[str, Array]:
    """Under our names. With several step methods, a transition is as bad as its worst step."""
    statistics = {}
    for name, in_nutpie in NUTPIE_STATISTICS.items():
        if known := [key for key in (name, in_nutpie) if key in recorded]:
            values = recorded[known[0]].transpose("chain", "draw", ...).values
            if values.shape[:2] != shape:
                raise DataError(
                    "The groups 'posterior' and 'sample_stats' hold different draws, so the "
                    "divergences cannot be counted. Thin the whole trace, with its sel()."
                )
            statistics[name] = values.reshape(*shape, -1).max(axis=2)
    return statistics


def _renumbered(groups: dict[str, Any], posterior: Any) -> dict[str, Any]:
    """Copies, whose chains and draws count from zero as the fit's do."""
    numbers = {name: np.arange(posterior.sizes[name]) for name in ("chain", "draw")}
    renumbered = {}
    for name, group in groups.items():
        is_alike = all(dim in group.coords and group[dim].equals(posterior[dim]) for dim in numbers)
        if group.data_vars:
            renumbered[name] = group.copy(deep=True).assign_coords(numbers if is_alike else {})
    return renumbered

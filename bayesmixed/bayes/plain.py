"""The plain sampler: NUTS on the PyMC model as it is written."""

from typing import Any

import numpy as np

from bayesmixed.bayes.compat import import_quietly
from bayesmixed.bayes.hyper import unpack
from bayesmixed.bayes.names import part
from bayesmixed.bayes.nuts import Draws, Settings, run
from bayesmixed.bayes.priors import Priors
from bayesmixed.bayes.pymc_model import build_pymc
from bayesmixed.bayes.start import Start
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.system.variances import Variances, group_root, roots_shape


def pymc_point(
    design: Design, priors: Priors, start: Start, theta: Array, coefficients: Array, model: Any
) -> dict[str, Array]:
    """The values of the PyMC model's free variables at θ and the coefficients."""
    structure, fixed = design.structure, design.structure.fixed
    variances = unpack(theta, start.hyper)
    point: dict[str, Array] = dict(zip(design.family.parameters, variances.family, strict=True))

    def set_vector(name: str, labels: Any, values: Array) -> None:
        point[name] = values
        point.update(
            {part(name, k.replace("/", "÷")): v for k, v in zip(labels, values, strict=True)}
        )

    combinations = priors.combinations[: fixed.size, : fixed.size]
    set_vector("beta_raw", fixed.labels, combinations @ coefficients[: fixed.size])
    for smooth, tau in zip(structure.smooths, variances.smooth, strict=True):
        point[part(smooth.label, "sd")] = tau
        point[part(smooth.label, "trend")] = coefficients[smooth.trend]
        point[part(smooth.label, "z")] = coefficients[smooth.penalised] / tau
    for index, group in enumerate(structure.groups):
        root = group_root(structure, variances.roots, index)
        for role in ("sd", "centred_sd"):
            set_vector(part(group.name, role), group.effects, np.linalg.norm(root, axis=1))
        logits = theta[[start.hyper.places[index, i, j] for i, j in group.pairs]]
        point[part(group.name, "partial")] = 1 / (1 + np.exp(-logits))
        effects = structure.effects_of(index, coefficients)
        point[part(group.name, "z")] = np.linalg.solve(root, effects).T
    return {variable.name: np.asarray(point[variable.name]) for variable in model.free_RVs}


def sample_plain(design: Design, priors: Priors, start: Start, settings: Settings) -> Draws:
    model = build_pymc(design, priors, "mixed")
    mode = start.objective.mode(unpack(start.theta, start.hyper))
    point = pymc_point(design, priors, start, start.theta, mode.coefficients, model)
    # A jitter of ±1 means nothing to a coefficient in the data's units.
    unitless = {
        variable
        for variable in model.free_RVs
        if model.rvs_to_transforms[variable] is not None or variable.name.endswith("_z")
    }
    compiled = import_quietly("nutpie").compile_pymc_model(
        model, initial_points=point, jitter_rvs=unitless
    )
    posterior, statistics = run(compiled, settings)
    return Draws(*read_posterior(design, posterior), statistics)


def read_posterior(design: Design, posterior: Any) -> tuple[Array, Variances]:
    """The PyMC model's draws, as the other samplers give them."""
    structure, fixed = design.structure, design.structure.fixed
    count = posterior.sizes["chain"] * posterior.sizes["draw"]

    def values(name: str) -> Array:
        return posterior[name].values.reshape(count, *posterior[name].shape[2:])

    def stacked(names: Any) -> Array:
        return np.reshape([values(name) for name in names], (-1, count)).T

    coefficients = np.empty((count, structure.size))
    if fixed.size:
        coefficients[:, : fixed.size] = np.linalg.solve(fixed.transform, values("beta").T).T
    for smooth in structure.smooths:
        coefficients[:, smooth.span] = values(part(smooth.label, "coef"))
    roots = np.zeros((count, *roots_shape(structure)))
    for index, group in enumerate(structure.groups):
        to_internal = np.linalg.inv(group.transform)
        effects = to_internal @ values(part(group.name, "effects")).transpose(0, 2, 1)
        coefficients[:, structure.spans[index]] = effects.reshape(count, -1)
        group_root(structure, roots, index)[:] = to_internal @ values(part(group.name, "root"))
    deviations = stacked(part(smooth.label, "sd") for smooth in structure.smooths)
    return coefficients, Variances(stacked(design.family.parameters), deviations, roots)

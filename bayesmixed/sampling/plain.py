"""The plain sampler: NUTS on the PyMC model as it is written."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, draw_categories
from bayesmixed.design.design import Design
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.names import distinct, owners_of, part, safe
from bayesmixed.likelihood.mass_points import State, expectation
from bayesmixed.likelihood.record import Mixture
from bayesmixed.priors.record import Priors
from bayesmixed.progress import tracked
from bayesmixed.pymc_model.build import build_pymc
from bayesmixed.pymc_model.variables import known_as
from bayesmixed.sampling.hyper import unpack
from bayesmixed.sampling.nuts import run
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start import Start
from bayesmixed.system.variances import PriorRoot, Variances, group_root, roots_shape


def pymc_point(
    design: Design, priors: Priors, start: Start, theta: Array, coefficients: Array, model: Any
) -> dict[str, Array]:
    """The values of the PyMC model's free variables at θ and the coefficients."""
    structure, fixed = design.structure, design.structure.fixed
    variances, owners = unpack(theta, start.hyper), owners_of(structure)
    point: dict[str, Array] = dict(
        zip(map(safe, design.family.parameters), variances.family, strict=True)
    )

    def set_vector(name: str, labels: Any, values: Array) -> None:
        point[name] = values
        point.update({part(name, k): v for k, v in zip(labels, values, strict=True)})

    deviations = PriorRoot.of(structure, variances).deviations
    standardised = coefficients[: structure.width] / deviations
    free = np.flatnonzero(structure.unpenalised[: fixed.size])
    combinations = priors.combinations[: len(free), : len(free)]
    labels = np.array(distinct(fixed.labels))
    set_vector("beta_raw", labels[free], combinations @ coefficients[free])
    for (label, span, _), tau in zip(structure.shrinkages, variances.smooth, strict=True):
        name = owners.terms[label]
        point[part(name, "sd")], point[part(name, "z")] = tau, standardised[span]
    for smooth in structure.smooths:
        name = owners.terms[smooth.label]
        point[part(name, "trend")] = standardised[smooth.trend]
        point[part(name, "z")] = standardised[smooth.penalised]
    for index, (name, group) in enumerate(zip(owners.groups, structure.groups, strict=True)):
        root = group_root(structure, variances.roots, index)
        leaders = group.leaders
        for role in ("sd", "sd_raw"):
            set_vector(
                part(name, role),
                np.array(group.effects)[leaders],
                np.linalg.norm(root, axis=1)[leaders],
            )
        logits = theta[[start.hyper.places[index, i, j] for i, j in group.pairs]]
        point[part(name, "partial")] = 1 / (1 + np.exp(-logits))
        effects = structure.effects_of(index, coefficients)
        point[part(name, "z")] = np.linalg.solve(root, effects).T
        point[part(name, "weight")] = np.ones(len(group.levels))
        if start.mixture is not None:
            point[part(name, "gap")] = np.diff(start.mixture.locations).clip(
                design.spread / 10, 4 * design.spread
            )
            point[part(name, "mass")] = 0.9 * start.mixture.masses + 0.1 / structure.mass_points
    return {variable.name: np.asarray(point[known_as(variable)]) for variable in model.free_RVs}


def sample_plain(design: Design, priors: Priors, start: Start, settings: Settings) -> Draws:
    model = build_pymc(design, priors, "mixed", sum_out=True)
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
    posterior, statistics = run(compiled, start, settings)
    return _read_posterior(design, priors, posterior, statistics, settings)


def _read_posterior(
    design: Design, priors: Priors, posterior: Any, statistics: dict[str, Array], settings: Settings
) -> Draws:
    """The PyMC model's draws, as the other samplers give them."""
    structure, fixed = design.structure, design.structure.fixed
    count, owners = posterior.sizes["chain"] * posterior.sizes["draw"], owners_of(structure)

    def values(name: str) -> Array:
        return posterior[name].values.reshape(count, *posterior[name].shape[2:])

    def stacked(names: Any) -> Array:
        return np.reshape([values(name) for name in names], (-1, count)).T

    coefficients = np.empty((count, structure.size))
    if fixed.size:
        coefficients[:, : fixed.size] = values("beta_standardised")
    for smooth in structure.smooths:
        coefficients[:, smooth.span] = values(part(owners.terms[smooth.label], "coef"))
    deviations = stacked(part(owners.terms[term.label], "sd") for term in structure.shrinkages)
    roots = np.zeros((count, *roots_shape(structure)))
    variances = Variances(stacked(map(safe, design.family.parameters)), deviations, roots)
    if structure.mass_points:
        name = owners.groups[0]
        locations, masses = values(part(name, "location")), values(part(name, "mass"))
        matrix, effects = np.split(coefficients, [structure.width], axis=1)
        memberships = np.zeros((effects.shape[1], structure.mass_points))
        for draw in tracked(range(count), "Drawing classes", settings.progress):
            state = State(
                matrix[draw], variances.family[draw].copy(), locations[draw], masses[draw]
            )
            chances = expectation(design, state)[1].T
            memberships += chances / count
            effects[draw] = locations[draw, draw_categories(chances, settings.rng)]
        mixture = Mixture(locations, masses, memberships)
        roots[:, 0, 0, 0] = mixture.deviation
        return Draws(coefficients, variances, statistics, None, mixture)

    weights = None
    for index, (name, group) in enumerate(zip(owners.groups, structure.groups, strict=True)):
        to_internal = np.linalg.inv(group.transform)
        effects = to_internal @ values(part(name, "effects")).transpose(0, 2, 1)
        if part(name, "weight") in posterior:
            weights = values(part(name, "weight"))
            effects /= np.sqrt(weights)[:, None]
        coefficients[:, structure.spans[index]] = effects.reshape(count, -1)
        group_root(structure, roots, index)[:] = to_internal @ values(part(name, "root"))
    return Draws(coefficients, variances, statistics, weights)

"""The plain sampler: NUTS on the PyMC model as it is written."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import as_chance
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.names import distinct, owners_of, part, safe
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.build import build_pymc, free_coefficients
from bayesmixed.pymc_model.populations import effects_in_pymc
from bayesmixed.pymc_model.variables import known_as
from bayesmixed.sampling.hyper import unpack
from bayesmixed.sampling.nuts import run
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start import Start
from bayesmixed.system.variances import PriorRoot, Variances, roots_shape, share_root


def pymc_point(
    design: Design, priors: Priors, start: Start, theta: Array, coefficients: Array, model: Any
) -> dict[str, Array]:
    """The values of the PyMC model's free variables at θ and the coefficients."""
    structure = design.structure
    variances, owners = unpack(theta, start.hyper), owners_of(structure)
    point: dict[str, Array] = {}
    for constant, value in zip(design.family.constants, variances.family, strict=True):
        point[safe(constant.name)] = constant.shown(value)
        point[part(constant.name, "raw")] = as_chance(value)

    def set_vector(name: str, labels: Any, values: Array) -> None:
        point[name] = values
        point.update({part(name, k): v for k, v in zip(labels, values, strict=True)})

    deviations = PriorRoot.of(structure, variances).deviations
    standardised = coefficients[: structure.width] / deviations
    for index, predictor in enumerate(structure.predictors):
        free, places = free_coefficients(structure, index)
        own = coefficients[structure.fixed_spans[index]][free]
        labels = np.array(distinct(predictor.fixed.labels))[free]
        set_vector(f"{predictor.prefix}beta_raw", labels, priors.combinations[places, places] @ own)
    for (label, span, _), tau in zip(structure.shrinkages, variances.smooth, strict=True):
        name = owners.terms[label]
        point[part(name, "sd")], point[part(name, "z")] = tau, standardised[span]
    for smooth in structure.smooths:
        name = owners.terms[smooth.label]
        point[part(name, "trend")] = standardised[smooth.trend]
        point[part(name, "z")] = standardised[smooth.penalised]
    for name, share in zip(owners.shares, structure.shares, strict=True):
        root, group = share_root(variances.roots, share), share.own
        labels, deviations = np.array(group.effects), np.linalg.norm(root, axis=1)
        for role in ("sd", "sd_raw"):
            set_vector(part(name, role), labels[group.leaders], deviations[group.leaders])
        in_theta = share_root(start.hyper.places, share)
        logits = theta[[in_theta[pair] for pair in group.pairs]]
        point[part(name, "partial")] = 1 / (1 + np.exp(-logits))
        effects = structure.effects_of(share.group, coefficients)[share.effects]
        point[part(name, "z")] = np.linalg.solve(root, effects).T
    if design.family.further:
        path = coefficients[structure.size :]
        point[part(structure.serial.kind, "process")] = np.pad(
            path, (0, design.latent_size - len(path))
        )
        point["ar_missing"] = np.zeros(int(design.chain.missing.sum()))
    point |= effects_in_pymc(design, priors).start(start.population)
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
    structure = design.structure
    count, owners = posterior.sizes["chain"] * posterior.sizes["draw"], owners_of(structure)

    def values(name: str) -> Array:
        return posterior[name].values.reshape(count, *posterior[name].shape[2:])

    def stacked(names: Any) -> Array:
        return np.reshape([values(name) for name in names], (-1, count)).T

    coefficients = np.empty((count, structure.size))
    for predictor, span in zip(structure.predictors, structure.fixed_spans, strict=True):
        if predictor.fixed.size:
            coefficients[:, span] = values(f"{predictor.prefix}beta_standardised")
    for smooth in structure.smooths:
        coefficients[:, smooth.span] = values(part(owners.terms[smooth.label], "coef"))
    deviations = stacked(part(owners.terms[term.label], "sd") for term in structure.shrinkages)
    roots = np.zeros((count, *roots_shape(structure)))
    constants = stacked(map(safe, design.family.parameters))
    for column, own in zip(constants.T, design.family.constants, strict=True):
        column[:] = own.unshown(column)
    variances = Variances(constants, deviations, roots)
    effects = effects_in_pymc(design, priors)
    population = effects.read(values, coefficients, variances, settings.rng, settings.progress)
    if design.latent_size:
        coefficients = np.hstack([coefficients, values(part(structure.serial.kind, "process"))])
    return Draws(coefficients, variances, statistics, population)

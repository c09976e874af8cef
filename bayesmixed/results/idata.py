"""A posterior as labelled datasets, in the data's units."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.design.thresholds import threshold_maps
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels, row_labels
from bayesmixed.interop.names import owners_of, pair_labels, part, response_name
from bayesmixed.priors.record import Priors
from bayesmixed.results.inference import DrawsInference, deviations_and_correlations, reporting
from bayesmixed.results.pointwise import row_densities
from bayesmixed.results.prediction import predict_draws
from bayesmixed.results.requests import Request
from bayesmixed.serial.parameters import coefficients_of


def posterior_dataset(
    inference: DrawsInference, design: Design, most_levels: int | None = None
) -> Any:
    """Effects that are too many to keep are left out, unless `most_levels` bounds their number."""
    structure, result = inference.structure, inference.result
    chains, draws = result.statistics["diverging"].shape
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    owners = owners_of(structure)

    def add(
        name: str, values: Array, dims: dict[str, Any] | None = None, copy: bool = True
    ) -> None:
        if values.size:
            shaped = values.reshape(chains, draws, *values.shape[1:])
            variables[name] = ("chain", "draw", *(dims or {})), shaped.copy() if copy else shaped
            coords.update({dim: level_labels(labels) for dim, labels in (dims or {}).items()})

    family = design.family
    for own, span in zip(structure.predictors, structure.fixed_spans, strict=True):
        shown = ~own.fixed.thresholds
        values = result.coefficients[:, span] @ own.fixed.transform[shown].T
        labels = np.array(own.fixed.labels)[shown].tolist()
        add(f"{own.prefix}beta", values, {f"{own.prefix}coefficient": labels})
    if family.is_ordinal:
        add(
            "threshold",
            inference.threshold_draws(*threshold_maps(structure, family)),
            {"cut": family.threshold_labels},
        )
    constants = list(zip(family.parameters, family.shown(result.variances.family).T, strict=True))
    constants += coefficients_of(family, result.variances.family.T).items()
    for name, values in constants[len(family.constant_places) * family.is_ordinal :]:
        add(name, values)
    if design.latent_size:
        name, cells = (
            structure.serial.kind,
            evenly_spaced(design.latent_size, most_levels or design.latent_size),
        )
        add(
            part(name, "process"),
            result.coefficients[:, structure.size + cells],
            {part(name, "cell"): cells},
            copy=False,
        )
    for role, (values, dimension, labels) in result.population.own_variables().items():
        name = owners.shares[structure.order[-1]]
        add(part(name, role), values, {part(name, dimension): labels})
    for name, share in zip(owners.shares, structure.shares, strict=True):
        deviations, correlations = deviations_and_correlations(result.variances.roots, share)
        group = share.own
        add(part(name, "sd"), deviations, {part(name, "effect"): list(group.effects)})
        pairs = pair_labels(group.effects, group.pairs)
        add(part(name, "corr"), correlations, {part(name, "pair"): pairs})
    for shrinkage, tau in zip(structure.shrinkages, result.variances.smooth.T, strict=True):
        add(part(owners.terms[shrinkage.label], "sd"), tau)
    for smooth in structure.smooths:
        name = owners.terms[smooth.label]
        basis = np.arange(smooth.basis.size)
        if most_levels is not None and smooth.basis.field is not None:
            basis = evenly_spaced(len(basis), most_levels)
        values = result.coefficients[:, smooth.start + basis]
        add(part(name, "coef"), values, {part(name, "basis"): basis}, copy=False)
    for name, share in zip(owners.shares, structure.shares, strict=True):
        index, group = share.group, share.own
        levels = np.arange(len(group.levels))
        if most_levels is not None:
            levels = evenly_spaced(len(levels), most_levels)
        elif not inference.keeps(index):
            continue
        by_level = {part(name, "level"): [group.levels[k] for k in levels]}
        effects = (reporting(structure, share) @ inference.level_draws(index, levels)).transpose(
            0, 2, 1
        )
        add(
            part(name, "effects"),
            effects,
            by_level | {part(name, "effect"): list(group.effects)},
            copy=False,  # the largest array by far, and a new one already
        )
        if (weights := inference.population_of(index).weights_of(levels)) is not None:
            add(part(name, "weight"), weights, by_level)
    attributes = {"inference_library": "bayesmixed", "sampler": result.sampler}
    return import_quietly("xarray").Dataset(variables, coords, attributes)


def by_draw(
    inference: DrawsInference, name: str, values: Array, dimension: str, labels: Any
) -> Any:
    """A dataset of one vector a draw."""
    chains, draws = inference.result.statistics["diverging"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), dimension: labels}
    return import_quietly("xarray").Dataset(
        {name: (tuple(coords), values.reshape(chains, draws, -1))}, coords
    )


def basic_groups(inference: DrawsInference, design: Design) -> dict[str, Any]:
    xarray, posterior = import_quietly("xarray"), posterior_dataset(inference, design)
    statistics = {k: (("chain", "draw"), v.copy()) for k, v in inference.result.statistics.items()}
    observed = {response_name(design): ("row", _typed(design, design.response.y.copy()))}
    return {
        "posterior": posterior,
        "sample_stats": xarray.Dataset(statistics, {k: posterior[k] for k in ("chain", "draw")}),
        "observed_data": xarray.Dataset(observed, {"row": row_labels(design)}),
    }


def _typed(design: Design, values: Array) -> Array:
    """ArviZ tells discrete responses by their type."""
    return values if design.family.is_continuous else values.astype(int)


def further_groups(
    inference: DrawsInference, design: Design, priors: Priors, group: str, seed: int
) -> dict[str, Any]:
    if group == "prior":
        from bayesmixed.pymc_model.build import sample_prior  # imports PyMC

        drawn = sample_prior(design, priors, 500, np.random.default_rng(seed))
        return {name: values for name, values in drawn.items() if name.startswith("prior")}
    if group == "log_likelihood":
        values = row_densities(inference, design, seed)
    else:
        request = Request("response", "conditional", "observation", 0.95, seed)
        drawn = predict_draws(inference, design, design.frame[design.usable], request)
        values = _typed(design, np.require(drawn.to_numpy().T, requirements="W"))
    return {group: by_draw(inference, response_name(design), values, "row", row_labels(design))}

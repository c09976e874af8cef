"""A posterior as labelled datasets, in the data's units."""

from functools import singledispatch
from typing import Any

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import threshold_maps
from bayesmixed.families.records import all_shown
from bayesmixed.interop.bases import basis_marks
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels, row_labels
from bayesmixed.interop.names import (
    axis_name,
    basis_axis,
    owners_of,
    pair_labels,
    part,
    response_name,
)
from bayesmixed.latent.protocol import Form
from bayesmixed.priors.record import Priors
from bayesmixed.results.idata.free_variables import free_dataset
from bayesmixed.results.inference import DrawsInference, sds_and_correlations


def posterior_dataset(
    inference: DrawsInference, design: Design, most_levels: int | None = None
) -> Any:
    attributes: dict[str, Any] = {
        "inference_library": "bayesmixed",
        "sampler": inference.result.sampler,
    }
    attributes["likelihood"] = "own" if inference.has_likelihood else "replaced"
    attributes |= basis_marks(inference.structure)
    return import_quietly("xarray").Dataset(
        *posterior_variables(inference, design, most_levels), attributes
    )


def posterior_variables(
    inference: DrawsInference, design: Design, most_levels: int | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each one's dimensions and draws, and each dimension's labels. Effects that are too many to
    keep are left out, unless `most_levels` bounds their number."""
    structure, result = inference.structure, inference.result
    chains, draws = result.shape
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
    for predictor, span in zip(structure.predictors, structure.fixed_spans, strict=True):
        shown = ~predictor.fixed.thresholds
        values = result.coefficients[:, span] @ predictor.fixed.transform[shown].T
        labels = np.array(predictor.fixed.labels)[shown].tolist()
        add(f"{predictor.prefix}beta", values, {f"{predictor.prefix}coefficient": labels})
    if family.is_ordinal:
        add(
            "threshold",
            inference.threshold_draws(*threshold_maps(structure, family, len(design.parameters))),
            {"cut": family.threshold_labels},
        )
    shown = all_shown(design.parameters, result.theta.family)
    constants = list(zip(design.parameter_names, shown.T, strict=True))
    constants += design.residuals.derived(result.theta.family.T).items()
    # The thresholds above stand for an ordinal family's own constants.
    for name, values in constants[len(family.constant_places) * family.is_ordinal :]:
        add(name, values)
    for block in design.banded_blocks:
        name, cells = block.name, evenly_spaced(block.size, most_levels or block.size)
        add(
            part(name, "process"),
            result.coefficients[:, structure.size + cells],
            {part(name, "cell"): cells},
            copy=False,
        )
    for largest in structure.order[-1:]:
        for role, (values, axes) in result.population.variables(structure.groups[largest]).items():
            name = owners.random_terms[largest]
            add(part(name, role), values, {axis_name(name, axis): axes[axis] for axis in axes})
    for name, term in zip(owners.random_terms, structure.random_terms, strict=True):
        sds, correlations = sds_and_correlations(result.theta.roots, term)
        group = term.grouping
        add(part(name, "sd"), sds, {axis_name(name, "effect"): list(group.effects)})
        pairs = pair_labels(group.effects, group.pairs)
        add(part(name, "corr"), correlations, {axis_name(name, "pair"): pairs})
    for entry, values in zip(structure.hyperparameters, result.theta.penalty.T, strict=True):
        add(owners.of(entry), values)
    for smooth in structure.smooths:
        name, values = owners.terms[smooth.label], result.coefficients[:, smooth.span]
        if most_levels is None:
            values = smooth.basis.by_level(values)
        basis = np.arange(values.shape[1])
        if most_levels is not None and smooth.form is Form.SPARSE:
            basis = evenly_spaced(len(basis), most_levels)
        axis = basis_axis(name, len(basis), 1 if most_levels else len(structure.smooths))
        add(part(name, "coef"), values[:, basis], {axis: basis}, copy=False)
    for name, term in zip(owners.random_terms, structure.random_terms, strict=True):
        index, group = term.group, term.grouping
        if not len(levels := group.listed_levels):
            continue
        if most_levels is not None:
            levels = evenly_spaced(len(levels), most_levels)
        elif not inference.keeps(index):
            continue
        by_level = {axis_name(name, "level"): [group.levels[k] for k in levels]}
        effects = (
            structure.groups[term.group].as_shown(term.effects)
            @ inference.level_draws(index, levels)
        ).transpose(0, 2, 1)
        add(
            part(name, "effects"),
            effects,
            by_level | {axis_name(name, "effect"): list(group.effects)},
            copy=False,  # the largest array by far, and a new one already
        )
        if (weights := inference.population_of(index).weights_of(levels)) is not None:
            add(part(name, "weight"), weights, by_level)
    if (extension := result.extension) is not None:
        for name, (dims, values) in extension.variables.items():
            labels = [extension.labels[dim] for dim in dims]
            if most_levels is not None:
                kept = [evenly_spaced(len(label), most_levels) for label in labels]
                values = values[np.ix_(np.arange(len(values)), *kept)]
                labels = [label[places] for label, places in zip(labels, kept, strict=True)]
                dims = tuple(part(name, dim) for dim in dims)
            variables[name] = (
                ("chain", "draw", *dims),
                values.reshape(chains, draws, *values.shape[1:]).copy(),
            )
            coords |= dict(zip(dims, labels, strict=True))
    return variables, coords


def by_draw(
    inference: DrawsInference, name: str, values: Array, dimension: str, labels: Any
) -> Any:
    """A dataset of one vector a draw."""
    chains, draws = inference.result.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), dimension: labels}
    return import_quietly("xarray").Dataset(
        {name: (tuple(coords), values.reshape(chains, draws, -1))}, coords
    )


def typed(design: Design, values: Array) -> Array:
    """ArviZ tells discrete responses by their type."""
    return values if design.family.is_continuous else values.astype(int)


def basic_groups(inference: DrawsInference, design: Design, priors: Priors) -> dict[str, Any]:
    """What the tables report comes first in the posterior, and then what only PyMC needs."""
    xarray, posterior = import_quietly("xarray"), posterior_dataset(inference, design)
    free, observed = row_datasets(design, inference, priors)
    posterior = posterior.assign({name: free[name] for name in free if name not in posterior})
    posterior = posterior.assign_coords(
        {k: free[k] for k in free.coords if k not in posterior.coords}
    )
    statistics = {k: (("chain", "draw"), v.copy()) for k, v in inference.result.statistics.items()}
    labels = {name: posterior[name] for name in ("chain", "draw")}
    return {"posterior": posterior, "sample_stats": xarray.Dataset(statistics, labels)} | observed


@singledispatch
def row_datasets(
    design: Design, inference: DrawsInference, priors: Priors
) -> tuple[Any, dict[str, Any]]:
    """The PyMC model's free variables and, if its likelihood was sampled, the observed data."""
    response = {response_name(design): ("row", typed(design, design.response.y.copy()))}
    observed = import_quietly("xarray").Dataset(response, {"row": row_labels(design)})
    groups = {"observed_data": observed} if inference.has_likelihood else {}
    return free_dataset(inference, design, priors), groups

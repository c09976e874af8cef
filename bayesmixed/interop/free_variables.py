"""The values of the PyMC model's free variables, given draws of the coefficients and variances.

PyMC computes all else from these, and draws from the prior any that a posterior lacks.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.structure import Structure
from bayesmixed.families.records import as_chance
from bayesmixed.interop.names import (
    axis_name,
    distinct,
    owners_of,
    pair_labels,
    part,
    position_axis,
    safe,
)
from bayesmixed.latent.protocol import Form
from bayesmixed.latent.theta import Theta
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import Population
from bayesmixed.priors.distribution import Prior
from bayesmixed.priors.record import Priors

# For a random term: the levels that are kept, and their draws by effects by levels.
Effects = Callable[[RandomTerm], tuple[Array, Array]]


class Free(NamedTuple):
    name: str
    values: Array  # with the draws along the first axis
    dims: dict[str, Any]  # the other axes' labels
    has_own_prior: bool = True  # else it is one of many whose spread is a parameter
    is_plain: bool = True  # else PyMC may know it by another name


def free_coefficients(structure: Structure, predictor: int) -> tuple[Array, slice]:
    """A predictor's unpenalised parametric columns among its own, and among all such priors."""
    span = structure.fixed_spans[predictor]
    columns = np.flatnonzero(structure.unpenalised[span])
    before = structure.unpenalised[: span.start].sum()
    return columns, slice(before, before + len(columns))


def partial_chances(roots: Array, pairs: list[tuple[int, int]]) -> Array:
    """(1 + ρ)/2 for each canonical partial correlation ρ of lower triangular roots."""
    partials = [
        _over(roots[..., i, j], np.linalg.norm(roots[..., i, j:], axis=-1)) for i, j in pairs
    ]
    return (1 + np.stack(partials, axis=-1)) / 2


def starting_points(design: Design, fitted: MassPoints) -> MassPoints:
    """A fit's points, moved apart and off the boundary."""
    spread = design.spreads[design.structure.random_terms[0].predictor]
    locations = fitted.locations
    if locations.shape[1] == 1:
        gaps = np.diff(locations[:, 0]).clip(spread / 10, 4 * spread)
        locations = np.cumsum(np.r_[0, gaps])[:, None]
    else:
        reach = 5 * spread / design.structure.groups[0].spreads
        locations = locations.clip(-reach, reach)
    masses = 0.9 * fitted.masses + 0.1 / len(fitted.masses)
    return replace(fitted, locations=locations - masses @ locations, masses=masses)


def free_variables(
    design: Design,
    priors: Priors,
    coefficients: Array,
    theta: Theta,
    population: Population,
    effects: Effects,
    most_sparse: float | None = None,
) -> Iterator[Free]:
    """With `most_sparse`, they are for the model in which blocks keep their sparse precision.
    Of such a block with more numbers than that, one level stands for all."""
    structure, owners = design.structure, owners_of(design.structure)
    coefficients = structure.predictor_map.unconstrained(coefficients)
    for constant, values in zip(design.parameters, theta.family.T, strict=True):
        if constant.kind == "correlation":
            yield Free(part(constant.name, "raw"), as_chance(values), {})
        else:
            yield Free(safe(constant.name), constant.shown(values), {})
    for entry, values in zip(structure.hyperparameters, theta.penalty.T, strict=True):
        yield Free(owners.of(entry), values, {})
    for index in range(len(structure.predictors)):
        yield from _of_parametric(structure, priors, index, coefficients, theta.penalty)
    yield from _of_smooths(structure, coefficients, theta.penalty, most_sparse)
    for index, term in enumerate(structure.random_terms):
        name, (levels, drawn) = owners.random_terms[index], effects(term)
        is_whole = len(levels) == len(term.grouping.levels)
        by_level = {
            axis_name(name, "level" if is_whole else "first_level"): [
                term.grouping.levels[k] for k in levels
            ]
        }
        of_term = population if term.group == structure.order[-1] else Population()
        if isinstance(of_term, MassPoints):
            yield from _of_points(name, term, of_term, drawn, by_level)
        else:
            roots = term.root_of(theta.roots)
            weights = of_term.weights_of(levels)
            yield from _of_effects(name, term, priors.sds[index], roots, drawn, weights, by_level)
    for block in design.banded_blocks:
        path = coefficients[:, structure.size :]
        by_cell = {part(block.name, "cell"): range(block.size)}
        yield Free(part(block.name, "process"), path, by_cell, has_own_prior=False)


def _over(values: Array, scales: Array) -> Array:
    """An sd that has been fixed at zero leaves the noise open."""
    return values / np.where(scales > 0, scales, 1)


def _by_position(values: Array) -> dict[str, Any]:
    return {position_axis(values.shape[1]): range(values.shape[1])}


def _vector(
    name: str, priors: list[Prior], values: Array, dimension: str, labels: Any
) -> list[Free]:
    """Entries whose priors are of different kinds are separate variables."""
    if len({prior.name for prior in priors}) == 1:
        return [Free(name, values, {dimension: labels})]
    entries = zip(labels, values.T, strict=True)
    return [Free(part(name, label), entry, {}, is_plain=False) for label, entry in entries]


def _standardised(structure: Structure, coefficients: Array, taus: Array, span: slice) -> Array:
    """Over their prior sds, if they are penalised."""
    precisions = taus.clip(1e-100) ** -2 @ structure.penalties[:, span]
    return coefficients[:, span] * np.sqrt(precisions + structure.unpenalised[span])


def _of_parametric(
    structure: Structure, priors: Priors, index: int, coefficients: Array, taus: Array
) -> Iterator[Free]:
    predictor, span = structure.predictors[index], structure.fixed_spans[index]
    labels = np.array(distinct(predictor.fixed.labels))
    free, places = free_coefficients(structure, index)
    if len(free):
        name, of_free = f"{predictor.prefix}beta_raw", priors.coefficients[places]
        values = coefficients[:, span.start + free] @ priors.combinations[places, places].T
        yield from _vector(name, of_free, values, axis_name(name, "column"), labels[free].tolist())
    names = owners_of(structure).terms
    for label, selected, *_ in structure.hyperparameters:
        if span.start <= selected.start < span.stop:
            name = part(names[label], "z")
            noise = _standardised(structure, coefficients, taus, selected)
            yield Free(name, noise, _by_position(noise), has_own_prior=False)


def _of_smooths(
    structure: Structure, coefficients: Array, taus: Array, most_sparse: float | None
) -> Iterator[Free]:
    names = owners_of(structure).terms
    for smooth in structure.smooths:
        name, basis = names[smooth.label], smooth.basis
        if basis.free:
            trend = _standardised(structure, coefficients, taus, smooth.trend)
            yield Free(part(name, "trend"), trend, _by_position(trend), not structure.select)
        if basis.size == basis.free:
            continue
        is_sparse = smooth.form is Form.SPARSE or most_sparse is not None
        prior = smooth.sparse_prior if is_sparse else None
        if prior and most_sparse is not None and len(taus) * prior.size > most_sparse:
            first = _standardised(
                structure, coefficients, taus, slice(smooth.start, smooth.start + 1)
            )
            yield Free(
                part(name, "z"), first, {axis_name(name, "first_region"): [0]}, has_own_prior=False
            )
            continue
        noise = _standardised(structure, coefficients, taus, smooth.penalised)
        noise = _over(noise, smooth.relative_sds(taus.T[structure.shapes_of(smooth), :, None]))
        if prior:
            noise = prior.to_noise(basis.by_level(noise))
        yield Free(part(name, "z"), noise, _by_position(noise), has_own_prior=False)


def _of_effects(
    name: str,
    term: RandomTerm,
    priors: list[Prior],
    roots: Array,
    effects: Array,
    weights: Array | None,
    by_level: dict[str, Any],
) -> list[Free]:
    group, leaders = term.grouping, term.grouping.leaders
    is_direct = group.ties == leaders and not group.is_centred
    variables = _vector(
        part(name, "sd" if is_direct else "sd_raw"),
        [priors[leader] for leader in leaders],
        np.linalg.norm(roots, axis=2)[:, leaders],
        axis_name(name, "effect" if is_direct else "variance"),
        [group.effects[leader] for leader in leaders],
    )
    if group.pairs:
        by_pair = {axis_name(name, "pair"): pair_labels(group.effects, group.pairs)}
        variables.append(Free(part(name, "partial"), partial_chances(roots, group.pairs), by_pair))
    noise = np.empty(effects.shape)
    for k in range(len(group.effects)):
        earlier = np.einsum("sj,sjl->sl", roots[:, k, :k], noise[:, :k])
        noise[:, k] = _over(effects[:, k] - earlier, roots[:, k, k, None])
    if weights is not None:
        variables.append(Free(part(name, "weight"), weights, by_level, has_own_prior=False))
        noise *= np.sqrt(weights)[:, None]
    dims = by_level | {axis_name(name, "effect"): list(group.effects)}
    return [*variables, Free(part(name, "z"), noise.transpose(0, 2, 1), dims, has_own_prior=False)]


def _of_points(
    name: str, term: RandomTerm, points: MassPoints, effects: Array, by_level: dict[str, Any]
) -> list[Free]:
    by_step = {axis_name(name, "step"): range(len(points.labels) - 1)}
    apart = Free(part(name, "gap"), np.diff(points.locations[..., 0]), by_step)
    if len(labels := term.grouping.effects) > 1:
        contrasts = linalg.helmert(len(points.labels)) @ points.locations
        apart = Free(
            part(name, "contrast"), contrasts, by_step | {axis_name(name, "effect"): labels}
        )
    return [
        Free(part(name, "mass"), points.masses, {axis_name(name, "point"): points.labels}),
        apart,
        Free(part(name, "class"), points.classes_of(effects), by_level, has_own_prior=False),
    ]

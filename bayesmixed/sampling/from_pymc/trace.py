"""The draws of the PyMC model, as the other samplers give them.

They are read from the variables that are reported, which are the ones that reach the response.
"""

from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, draw_categories, listing
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.responses.thresholds import threshold_maps
from bayesmixed.interop.labels import level_labels
from bayesmixed.interop.names import owners_of, pair_labels, part, safe
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.quadrature.mass_points import State, expectation
from bayesmixed.numerics.matrices import lower_root
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.progress import tracked
from bayesmixed.sampling.record import Draws, Settings


class Trace:
    """A posterior dataset, with the datasets of what ``pm.do`` and ``pm.observe`` have fixed."""

    def __init__(self, posterior: Any, *fixed: Any) -> None:
        self.shape = posterior.sizes["chain"], posterior.sizes["draw"]
        self.count = self.shape[0] * self.shape[1]
        self._variables = {
            name: group[name] for group in (*fixed, posterior) for name in group.data_vars
        }

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def values(self, name: str, *labels: Any) -> Array:
        """Draws by the axes with these labels."""
        if name not in self:
            raise DataError(
                f"The draws lack {name!r}. They must be of this model's to_pymc(). If var_names= "
                "left it out, add it with pm.compute_deterministics()."
            )
        variable, sizes = self._variables[name], tuple(map(len, labels))
        dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
        if len(dims) == variable.ndim and variable.size == 1 and not labels:
            variable, dims = variable.squeeze(drop=True), []  # as PyMC stores a fixed number
        if tuple(variable.sizes[dim] for dim in dims) != sizes:
            raise DataError(
                f"The draws of {name!r} have the shape {variable.shape}, where this model has "
                f"{sizes} for each. They must be of this model's to_pymc()."
            )
        for dim, expected in zip(dims, labels, strict=True):
            given = list(map(str, variable[dim].values.tolist()))
            is_unlabelled = dim.startswith(f"{name}_dim_") or dim not in variable.coords
            if not is_unlabelled and given != list(map(str, level_labels(expected))):
                raise DataError(
                    f"The draws of {name!r} are for {listing(given, 4)}, where this model has "
                    f"{listing(expected, 4)}. They must be of this model's to_pymc()."
                )
        values = variable.transpose("chain", "draw", *dims, missing_dims="ignore").values
        if not np.isfinite(values).all():
            raise DataError(f"Some draws of {name!r} are not finite. Sample again.")
        return (
            np.broadcast_to(values, (*self.shape, *sizes)).reshape(self.count, *sizes).astype(float)
        )


def read_draws(
    design: Design, trace: Trace, statistics: dict[str, Array], settings: Settings
) -> Draws:
    structure, family, owners = design.structure, design.family, owners_of(design.structure)
    coefficients = np.zeros((trace.count, structure.size))
    constants = np.zeros((trace.count, len(design.parameters)))
    # An ordinal family's gaps come first, and are read from the reported thresholds below.
    gaps = len(family.constant_places) * family.is_ordinal
    for index, parameter in list(enumerate(design.parameters))[gaps:]:
        constants[:, index] = parameter.unshown(trace.values(safe(parameter.name)))
    for index, span in enumerate(structure.fixed_spans):
        coefficients[:, span], between = _parametric(design, index, trace)
        constants[:, : between.shape[1]] = between
    for smooth in structure.smooths:
        if size := smooth.basis.size:
            name = part(owners.terms[smooth.label], "coef")
            coefficients[:, smooth.span] = trace.values(name, range(size))
    taus = [trace.values(owners.of(entry)) for entry in structure.hyperparameters]
    theta = Theta.joined(
        constants,
        np.reshape(taus, (-1, trace.count)).T.copy(),
        np.zeros((trace.count, *structure.roots_shape)),
    )
    population: Population = NORMAL
    if design.population.is_discrete:
        population = _points(design, trace, coefficients, theta, settings)
    else:
        for name, term in zip(owners.random_terms, structure.random_terms, strict=True):
            to_internal = np.linalg.inv(term.grouping.transform)
            group = term.grouping
            own_effects = term.effects
            effects = trace.values(part(name, "effects"), group.levels, group.effects)
            structure.effects_of(term.group, coefficients)[:, own_effects] = (
                to_internal @ effects.transpose(0, 2, 1)
            )
            theta.roots[:, term.group, own_effects, own_effects] = _roots(name, term, trace)
    if design.population.weighs_clusters:
        largest = structure.order[-1]
        name = part(owners.random_terms[largest], "weight")
        levels = structure.groups[largest].levels
        population = StudentClusters(trace.values(name, levels))
    for block in design.banded_blocks:
        path = trace.values(part(block.name, "process"), range(block.size))
        coefficients = np.hstack([coefficients, path])
    return Draws(coefficients, theta, statistics, population)


def _parametric(design: Design, index: int, trace: Trace) -> tuple[Array, Array]:
    """A predictor's standardised coefficients, and any gaps between its thresholds."""
    predictor, family = design.structure.predictors[index], design.family
    shown = ~predictor.fixed.thresholds
    matrix, reported = predictor.fixed.transform[shown], np.empty((trace.count, 0))
    if shown.any():
        reported = trace.values(
            f"{predictor.prefix}beta", np.array(predictor.fixed.labels)[shown].tolist()
        )
    if not shown.all():
        by_coefficients, by_constants = threshold_maps(
            design.structure, family, len(design.parameters)
        )
        by_both = np.hstack([by_coefficients, by_constants[:, : len(family.constant_places)]])
        matrix = np.vstack([np.pad(matrix, ((0, 0), (0, len(family.constant_places)))), by_both])
        reported = np.hstack([reported, trace.values("threshold", family.threshold_labels)])
    if len(matrix) == matrix.shape[1]:
        solved = np.linalg.solve(matrix, reported.T).T if len(matrix) else reported
    else:  # equidistant thresholds repeat each other
        scales = np.linalg.norm(matrix, axis=1, keepdims=True)
        solved = np.linalg.lstsq(matrix / scales, reported.T / scales, rcond=0)[0].T
    return solved[:, : predictor.fixed.size], solved[:, predictor.fixed.size :]


def _roots(name: str, term: RandomTerm, trace: Trace) -> Array:
    """Lower triangular, and for the effects as the fitters see them."""
    group, size = term.grouping, len(term.grouping.effects)
    if part(name, "root") in trace:
        reported = trace.values(part(name, "root"), group.effects, range(size))
    else:
        correlations = np.tile(np.eye(size), (trace.count, 1, 1))
        if group.pairs:
            later, earlier = np.transpose(group.pairs)
            pairs = trace.values(part(name, "corr"), pair_labels(group.effects, group.pairs))
            correlations[:, later, earlier] = correlations[:, earlier, later] = pairs
        values, vectors = np.linalg.eigh(correlations)
        sds = trace.values(part(name, "sd"), group.effects)
        reported = sds[:, :, None] * vectors * np.sqrt(values.clip(0))[:, None]
    return lower_root(np.linalg.inv(group.transform) @ reported)


def _points(
    design: Design, trace: Trace, coefficients: Array, theta: Theta, settings: Settings
) -> MassPoints:
    """Fills in the effects and their covariance."""
    (name,), (group,) = owners_of(design.structure).random_terms, design.structure.groups
    labels = range(1, group.spec.mass_points + 1)
    axes = [labels, group.effects] if len(group.effects) > 1 else [labels]
    shown = trace.values(part(name, "location"), *axes).reshape(trace.count, len(labels), -1)
    to_fitted, structure = np.linalg.inv(group.transform), design.structure
    locations, masses = shown @ to_fitted.T, trace.values(part(name, "mass"), labels)
    matrix, effects = coefficients[:, : structure.width], structure.effects_of(0, coefficients)
    points = MassPoints(locations, masses, np.zeros((len(group.levels), len(labels))))
    if part(name, "effects") in trace:
        shown = trace.values(part(name, "effects"), group.levels, group.effects)
        effects[:] = to_fitted @ shown.transpose(0, 2, 1)
        points.memberships[:] = np.eye(len(labels))[points.classes_of(effects)].mean(axis=0)
    else:  # the classes were summed out
        for draw in tracked(range(len(matrix)), "Drawing classes", settings.progress):
            state = State(matrix[draw], theta.family[draw], locations[draw], masses[draw])
            chances = expectation(design, state)[1].T
            points.memberships[:] += chances / len(matrix)
            effects[draw] = locations[draw, draw_categories(chances, settings.rng)].T
    theta.roots[:, 0] = points.root
    return points

"""New clusters joining a fit through a few of their rows, with the population left as it is."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import DataError, draw_categories
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import observed_design
from bayesmixed.results.densities.integrals import cluster_integrals
from bayesmixed.results.inference import DrawsInference, Inference
from bayesmixed.results.prediction.series import forecaster
from bayesmixed.sampling.record import MAX_STORED


def with_new_clusters(
    inference: Inference, design: Design, given: Any, seed: int
) -> tuple[DrawsInference, Design]:
    old, observed = design.structure, observed_design(design, given)
    new = [index for index, unseen in enumerate(observed.rows.unseen) if unseen]
    design = forecaster(design).with_given(observed)
    if design.given is not None and not old.groups:
        return inference.t_draws, design
    if len(new) != 1 or (observed.rows.codes[new[0]] < len(old.groups[new[0]].levels)).any():
        raise DataError(
            "Every row of `given` must belong to a level that the fit never saw, all of one "
            "grouping factor. To add rows to a known cluster, fit again."
        )
    (index,), draws, rng = new, inference.t_draws, np.random.default_rng(seed)
    effects, weights = [], []
    for integral in cluster_integrals(draws, observed, index, rng, random_points=True):
        chosen = draw_categories(integral.chances.T, rng)
        effects.append(integral.effects[chosen, np.arange(len(chosen))].T)
        weights.append(integral.weights)

    result, groups = draws.result, list(old.groups)
    groups[index] = replace(
        groups[index], levels=(*groups[index].levels, *observed.rows.unseen[index])
    )
    structure = old.with_more_levels(tuple(groups))
    if len(effects) * structure.size > MAX_STORED:
        raise ValueError(f"With `given`, draws times coefficients are limited to {MAX_STORED:.0e}.")
    coefficients = np.empty((len(effects), structure.size))
    coefficients[:, : old.width] = result.coefficients[:, : old.width]
    for group, span in enumerate(structure.spans):
        known = draws.level_draws(group, np.arange(len(old.groups[group].levels)))
        coefficients[:, span] = np.concatenate(
            [known, *[np.array(effects)] * (group == index)], axis=2
        ).reshape(len(effects), -1)
    result = replace(result, coefficients=coefficients, on_demand=None)
    if index == old.order[-1]:
        result = replace(result, population=result.population.with_new_levels(np.array(weights)))
    return DrawsInference(structure, result), replace(design, structure=structure)

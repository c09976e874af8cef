"""The densities from which leave-one-out scores are made: one for each written-out row.

An effect that belongs to one row is known through that row alone. Given the effect, the row would
predict itself, and importance sampling cannot undo that. So the effect is integrated out.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import copies, copy_weights
from bayesmixed.design.responses.transformed import scored_response
from bayesmixed.likelihood.expansion.parts import cluster_codes
from bayesmixed.progress import tracked
from bayesmixed.residuals.independent import INDEPENDENT
from bayesmixed.results.densities.integrals import unit_densities
from bayesmixed.results.densities.modes import ClusterIntegrator
from bayesmixed.results.densities.pointwise import check_cells, latent_paths, row_densities
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.linear_predictor import drawn_predictor

COPIES = "observation"  # the dimension of tallied rows, written out


def loo_densities(
    inference: DrawsInference, design: Design, seed: int, observations: Array | None = None
) -> Array:
    """Draws by written-out rows, on the scale of the response's column. Independent rows may be
    limited to some `observations`, whose positions rise."""
    lone, log_jacobian = design.once(_lone_observations), design.once(scored_response).log_jacobian
    if observations is not None:
        lone, log_jacobian = lone[:, observations], log_jacobian[observations]
        design = design.of_rows(np.isin(np.arange(len(design.response.y)), observations))
    rows = copies(design)
    check_cells(len(inference.result.coefficients), len(rows))
    if design.banded_blocks:
        densities = _over_latent_cells(inference, design, seed)
    else:
        densities = _over_lone_effects(inference, design, seed, lone)
    weights = copy_weights(design)
    densities *= weights / design.response.weights
    densities += weights * log_jacobian
    return densities if len(rows) == len(weights) else densities[:, rows]


def row_chunks(design: Design, size: int) -> list[Array]:
    """Of about so many design rows. Each cluster's lie together, so its effects are drawn once."""
    order = np.argsort(cluster_codes(design)[design.leading], kind="stable")
    return list(map(np.sort, np.array_split(order, min(-(-len(design.y) // size), len(order)))))


def _lone_observations(design: Design) -> Array:
    """Grouping factors by observations."""
    marks = [_is_alone(design, codes[design.leading]) for codes in design.rows.codes]
    return np.reshape(marks, (-1, len(design.leading))).astype(bool)


def _is_alone(design: Design, codes: Array) -> Array:
    """Marks the observations that have their level or cell to themselves."""
    return np.bincount(codes, np.ceil(design.response.weights.round(6)))[codes] <= 1


def _over_lone_effects(
    inference: DrawsInference, design: Design, seed: int, is_alone: Array
) -> Array:
    """A row that is alone in the levels of several factors has the largest one integrated out."""
    densities = row_densities(inference, design, seed)
    is_left = np.ones(len(design.response.y), dtype=bool)
    for group in reversed(design.structure.order):
        if (lone := is_left & is_alone[group]).any():
            units = np.arange(lone.sum())
            densities[:, lone] = unit_densities(
                inference, design.of_rows(lone), units, [group], seed
            )
            is_left &= ~lone
    return densities


def _over_latent_cells(inference: DrawsInference, design: Design, seed: int) -> Array:
    """Given the other cells, a cell of the process is normal."""
    (block,), count = design.banded_blocks, len(design.y)
    cells = block.cells.of_rows
    check_cells(len(inference.result.coefficients), count)
    lone = _is_alone(design, cells[design.leading])[design.source]
    centres = drawn_predictor(inference, design.rows, seed).centre
    paths = latent_paths(inference, design)
    independent = replace(design, residuals=INDEPENDENT)
    codes = np.tile(design.source, len(design.structure.predictors))
    rows = ClusterIntegrator(independent, codes, 1, False, False, np.random.default_rng(seed))
    densities = np.empty((len(centres), len(design.response.y)))
    for draw in tracked(range(len(centres)), "Integrating the process out"):
        parameters, path = inference.theta.family[draw].copy(), paths[draw]
        whitener = block.whitener(parameters)
        precisions = whitener.cell_precisions()
        shifts = whitener.precision_times(path[None])[0] / precisions
        centres[draw, :count] += path[cells] - lone * shifts[cells]
        sds = np.pad(lone / np.sqrt(precisions)[cells], (0, len(codes) - count))
        rows.move_to(centres[draw], sds[None], np.eye(1), parameters, np.ones(count))
        densities[draw] = rows.over_normal().log_density
    return densities

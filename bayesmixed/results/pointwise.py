"""The density of each observed row under each draw."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.linear_predictor import drawn_predictor

MAX_POINTWISE = 3 * 10**8


def check_cells(draws: int, rows: int) -> None:
    if draws * rows > MAX_POINTWISE:
        raise ValueError(
            f"Draws times rows are {draws * rows:.1e} numbers, above the limit of "
            f"{MAX_POINTWISE:.0e}. Use fewer draws, or fewer rows at a time."
        )


def _log_density(
    design: Design, predictor: Array, parameters: Array, precision: Any = 1.0
) -> Array:
    trials = design.trials * precision
    density = design.family.terms(design.y, trials, predictor, parameters).log_density
    return design.weights * (density + design.family.base_measure(design.y, trials))


def row_densities(inference: DrawsInference, design: Design, seed: int) -> Array:
    """Draws by the data's rows, given their clusters' effects; a weight multiplies its row's."""
    check_cells(len(inference.result.coefficients), len(design.y))
    predictor = drawn_predictor(inference, design.rows, seed)
    precisions = np.broadcast_to(predictor.precision, predictor.centre.shape)
    densities = np.empty((len(predictor.centre), len(design.observed)))
    for draw in tracked(range(len(densities)), "Evaluating the rows"):
        parameters = inference.variances.family[draw].copy()
        by_row = _log_density(design, predictor.centre[draw], parameters, precisions[draw])
        densities[draw] = np.bincount(design.source, by_row)
    return densities

"""The density of each observed row under each draw."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes
from bayesmixed.families.rows import RowTerms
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


def log_densities(family: Family, outcomes: Outcomes, predictor: Array, parameters: Array) -> Array:
    """Whole, and unweighted."""
    density = RowTerms(family, outcomes, predictor, parameters).log_density
    return density + family.base_measure(outcomes)


def row_densities(inference: DrawsInference, design: Design, seed: int) -> Array:
    """Draws by the data's rows, given their clusters' effects; a weight multiplies its row's."""
    check_cells(len(inference.result.coefficients), len(design.y))
    predictor = drawn_predictor(inference, design.rows, seed)
    precisions = np.broadcast_to(predictor.precision, (len(predictor.centre), len(design.y)))
    densities = np.empty((len(predictor.centre), len(design.response.y)))
    for draw in tracked(range(len(densities)), "Evaluating the rows"):
        parameters = inference.variances.family[draw].copy()
        outcomes = design.outcomes._replace(precision=design.outcomes.precision * precisions[draw])
        by_row = log_densities(design.family, outcomes, predictor.centre[draw], parameters)
        densities[draw] = np.bincount(design.source, design.weights * by_row)
    return densities

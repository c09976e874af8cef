"""The density of each observed row under each draw."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import RowModel, row_model, row_terms
from bayesmixed.families.kernels import DENSITY
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.linear_predictor import Linear, drawn_predictor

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


def latent_paths(inference: DrawsInference, design: Design) -> Array:
    """Draws by cells: a posterior's, or else from the normal approximation given the
    coefficients. A lone draw, which is an estimate, gets the mode."""
    coefficients, size = inference.result.coefficients, design.structure.size
    if coefficients.shape[1] > size:
        return coefficients[:, size:]
    check_cells(len(coefficients), len(design.rows.offset))
    centres = drawn_predictor(inference, design.rows, 0).centre
    terms = design.terms(mean := centres.mean(axis=0), np.median(inference.theta.family, axis=0))
    if len(centres) == 1:
        return terms.path
    return terms.path_draws(centres - mean, np.random.default_rng(1))


def obstacle_to_row_densities(design: Design) -> str | None:
    if design.residuals.factorises or len(design.family.declared) == 1:
        return None
    return (
        f"With t innovations, a row of {design.residuals.label} has no density of closed form "
        "given its neighbours. Leave out whole series, with loo(by=)."
    )


def row_densities(inference: DrawsInference, design: Design, seed: int) -> Array:
    """Draws by the data's rows, given their clusters' effects and the rest of their series. A
    weight multiplies its row's."""
    check_cells(len(inference.result.coefficients), len(design.y))
    if obstacle := obstacle_to_row_densities(design):
        raise ValueError(obstacle)
    predictor = fitted_predictor(inference, design, seed)
    if design.residuals.factorises and predictor.precision.shape == (1, 1):
        given = np.ascontiguousarray(predictor.centre), np.array(inference.theta.family, order="C")
        densities = _summed_densities(row_model(design), *given, design.source.astype(np.int64))
        densities += np.bincount(
            design.source, design.weights * design.family.base_measure(design.outcomes)
        )
        return densities
    precisions = np.broadcast_to(predictor.precision, (len(predictor.centre), len(design.y)))
    densities = np.empty((len(predictor.centre), len(design.response.y)))
    for draw in tracked(range(len(densities)), "Evaluating the rows"):
        parameters = inference.theta.family[draw].copy()
        if not design.residuals.factorises:
            densities[draw] = design.terms(predictor.centre[draw], parameters).given_other_rows()
            continue
        outcomes = design.outcomes._replace(precision=design.outcomes.precision * precisions[draw])
        by_row = log_densities(design.family, outcomes, predictor.centre[draw], parameters)
        densities[draw] = np.bincount(design.source, design.weights * by_row)
    return densities


@kernel
def _summed_densities(model: RowModel, predictors: Array, family: Array, source: Array) -> Array:
    """Draws by observations, without the base measure."""
    densities = np.zeros((len(predictors), source[-1] + 1))
    for draw in range(len(predictors)):
        of_rows = row_terms(model, model.outcomes, predictors[draw], family[draw])[0][DENSITY]
        for row in range(len(source)):
            densities[draw, np.uint64(source[row])] += model.weights[row] * of_rows[row]
    return densities


def fitted_predictor(inference: DrawsInference, design: Design, seed: int) -> Linear:
    """At the design's rows, with any banded block."""
    linear = drawn_predictor(inference, design.rows, seed)
    for block in design.banded_blocks:
        linear.centre[:, : len(design.y)] += latent_paths(inference, design)[:, block.cells.of_rows]
    return linear

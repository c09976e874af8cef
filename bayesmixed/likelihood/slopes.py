"""How the rows' weights and scores move, by central differences."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.rows import STEP


def _step(design: Design, part: str) -> float:
    """The curvature in a parameter's predictor is itself a difference, with fewer digits."""
    return 30 * STEP if part == "curvature" and design.family.modelled else STEP


def weight_tilt(
    design: Design, predictor: Array, parameters: Array, leverage: Array, part: str = "weight"
) -> Array:
    """The slope in each predictor of Σ leverage·W, with W the named part of the rows' terms."""
    family, predictors = design.family, predictor.reshape(len(leverage), -1)
    width = design.spread
    if family.deviation_place is not None:
        values = family.all_parameters(parameters, np.exp(predictors[1:]))
        width = values[family.deviation_place] / np.sqrt(design.outcomes.precision)
    slopes = np.empty(predictors.shape)
    for index, direction in enumerate(np.eye(len(predictors))[:, :, None]):
        step = _step(design, part) * (1.0 if index else width)
        above, below = (
            getattr(design.terms((predictors + move * direction).ravel(), parameters), part)
            for move in (step, -step)
        )
        slopes[index] = np.einsum("kln,kln->n", leverage, above - below) / (2 * step)
    return slopes.ravel()


class ParameterSlopes:
    """The slopes in one constant parameter of the rows' scores, and of the named weights."""

    def __init__(
        self, design: Design, predictor: Array, parameters: Array, index: int, part: str = "weight"
    ) -> None:
        move = _step(design, part) * parameters * (np.arange(len(parameters)) == index)
        above, below = (design.terms(predictor, parameters + own) for own in (move, -move))
        self.score = (above.score - below.score) / (2 * move[index])
        self.weight = (getattr(above, part) - getattr(below, part)) / (2 * move[index])

"""How the rows' weights and scores move, by central differences."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.rows import STEP, RowTerms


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
        step = STEP * (1.0 if index else width)
        above, below = (
            getattr(design.terms((predictors + move * direction).ravel(), parameters), part)
            for move in (step, -step)
        )
        slopes[index] = np.einsum("kln,kln->n", leverage, above - below) / (2 * step)
    return slopes.ravel()


class ParameterSlopes:
    """The slopes of the rows' terms in one constant parameter."""

    def __init__(self, design: Design, predictor: Array, parameters: Array, index: int) -> None:
        move = STEP * parameters * (np.arange(len(parameters)) == index)
        self._above: RowTerms = design.terms(predictor, parameters + move)
        self._below: RowTerms = design.terms(predictor, parameters - move)
        self._width = 2 * move[index]

    @property
    def score(self) -> Array:
        return (self._above.score - self._below.score) / self._width

    @property
    def weight(self) -> Array:
        return (self._above.weight - self._below.weight) / self._width

    @property
    def information(self) -> Array:
        return (self._above.information - self._below.information) / self._width

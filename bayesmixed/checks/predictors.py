"""The rows' predictors at draws that are as near to the posterior as a fit allows.

A likelihood fit has a normal approximation around its mode. Where clusters hold little information
the posterior is skewed, and such draws would, for one thing, expect too few zeros. So they are
shifted by m to where the log posterior's slope averages zero, as in variational inference. With the
rows' scores s, their curvatures W and the covariance C of the predictors η,

    m = C·E[s(η) − s(η̂) + W(η − η̂)],

where the expectation is over the shifted draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.residuals.weights import weighted
from bayesmixed.results.densities.pointwise import fitted_predictor
from bayesmixed.results.inference import UNBOUNDED, DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.linear_predictor import Linear

_ROUNDS = 12
_LONGEST, _SETTLED = 0.5, 0.01  # of a round's change, in the predictors' spreads


def drawn_rows(inference: Inference, draws: DrawsInference, design: Design) -> Linear:
    """Draws by the design's rows of all predictors, with any latent process."""
    linear = fitted_predictor(draws, design, 0)
    if isinstance(inference, DrawsInference) or design.is_normal_given_curves:
        return linear
    if not design.residuals.factorises or not design.population.is_normal:
        return linear
    return linear._replace(centre=_shifted(inference, design, linear.centre))


def _shifted(inference: NormalInference, design: Design, drawn: Array) -> Array:
    _structure, family, parameters = design.structure, design.family, inference.theta.family
    mode = design.predictor(inference.mean)
    terms = latent = design.terms(mode, parameters)
    for _ in design.banded_blocks:
        mode, terms = latent.with_path(), latent.rows
    units = np.repeat(design.spreads, len(design.y))
    # Under separation, a normal approximation would reach the other extreme too.
    is_bounded = drawn.std(axis=0) < UNBOUNDED * units
    drawn = np.where(is_bounded, drawn, mode)
    dispersion = parameters[0] if family.is_quasi else 1.0
    moved = _mover(inference, design, latent, terms.score / dispersion)

    shift = np.zeros(len(mode))
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):
            scores = np.array([design.row_terms(draw + shift, parameters).score for draw in drawn])
        rest = scores - terms.score + weighted(terms.curvature, drawn + shift - mode)
        rest = np.where(np.isfinite(rest), rest, 0).mean(axis=0) / dispersion
        change = (moved(rest) * is_bounded - shift) / units
        # Far out the slope grows faster than W says, so whole steps would swing.
        shift += units * change.clip(-_LONGEST, _LONGEST) * 0.7
        if np.abs(change).max() < _SETTLED:
            break
    return drawn + shift


def _mover(
    inference: NormalInference, design: Design, terms: Any, score: Array
) -> Callable[[Array], Array]:
    """The function that multiplies by C."""
    structure, times = design.structure, inference.result.covariance.multiplier()
    columns = design.columns(inference.mean).linearised(inference.mean)
    # ml() leaves the unpenalised coefficients off the joint mode, where their slope is not zero.
    is_free = np.pad(structure.unpenalised, (0, structure.size - structure.width))
    left = columns.transposed_times(score) * is_free

    def of_coefficients(gradient: Array) -> Array:
        return columns.times(times(columns.transposed_times(gradient) + left))

    return terms.with_covariance(of_coefficients) if design.banded_blocks else of_coefficients

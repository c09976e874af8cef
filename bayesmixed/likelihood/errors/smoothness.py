"""What not knowing the smooths' variances adds to the coefficients' mean square error.

Bands that take a variance τ² as known are too narrow where it is estimated too low, and at τ = 0
they are those of a straight line. So each τ in turn runs over a grid, with the others held. The
weights are the working model's restricted likelihood, under a prior that is flat in log τ far from
zero, and in τ near it. At each, the coefficients have another covariance V and have moved by d. The
excess is the average of V + ddᵀ, less the fit's own V.
"""

import numpy as np
from scipy import special

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.latent.protocol import Form
from bayesmixed.latent.smooth import Smooth
from bayesmixed.latent.theta import Theta

_GRID = 0.3 * np.arange(-13, 14)  # in asinh(τ / unit), from the estimate
_MOST_COLUMNS = 300  # of a term; so large a basis is there because τ is well determined


def uncertain_smooths(structure: Structure) -> list[Smooth]:
    return [
        smooth
        for smooth in structure.smooths
        if smooth.variance_labels and smooth.held is None and smooth.form is Form.DIAGONAL
        if 0 < smooth.penalised.stop - smooth.penalised.start <= _MOST_COLUMNS
    ]


def smoothness_excess(structure: Structure, theta: Theta, gram: Array) -> Array:
    """For the dense columns, given their Gram matrix with the response last, and with all other
    coefficients integrated out."""
    dense, excess = structure.dense_columns, np.zeros((len(gram) - 1,) * 2)
    root = PriorRoot.of(structure, theta).of_columns(dense)
    equations = Equations(gram, None, None)
    for smooth in uncertain_smooths(structure):
        marks = (smooth.penalised.start <= dense) & (dense < smooth.penalised.stop)
        others, places = Factor(equations, root.holding(marks)), np.flatnonzero(marks)
        left = others.left_over()[places]
        following = -others.covariance @ gram[:-1, places]
        following[places] = np.eye(len(places))
        marks_of_sds = structure.sds_of(smooth)
        given = (
            structure.penalties_at(theta.penalty)[marks_of_sds, smooth.penalised],
            theta.penalty[marks_of_sds],
        )
        excess += following @ _of_term(left[:, places], left[:, -1], *given) @ following.T
    return excess


def _of_term(information: Array, score: Array, penalties: Array, sds: Array) -> Array:
    """`score` is that at coefficients of zero."""
    excess, prior = np.zeros(information.shape), DiagonalPrior.of(penalties)
    for index, strengths in enumerate(penalties):
        # About the least τ that the data could detect.
        if (
            not (
                largest := np.max(information.diagonal()[strengths > 0] / strengths[strengths > 0])
            )
            > 0
        ):
            continue
        unit, trials = largest**-0.5, np.tile(sds, (len(_GRID), 1))
        trials[:, index] = unit * np.abs(np.sinh(np.arcsinh(sds[index] / unit) + _GRID))
        scales = np.array([prior.sds(trial)[0] for trial in trials])
        scales = scales[:, :, None] * scales[:, None]
        precisions = information * scales + np.eye(len(score))
        covariances = np.linalg.inv(precisions) * scales
        means = covariances @ score
        weights = special.softmax((means @ score - np.linalg.slogdet(precisions)[1]) / 2)
        moves = means - means[_GRID == 0]
        excess += np.tensordot(weights, covariances - covariances[_GRID == 0], 1)
        excess += moves.T * weights @ moves
    return excess

"""Each row's log-density and its derivatives, for the likelihood fits and the samplers alike."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel


@kernel
def row_terms(y: Array, predictor: Array, parameters: Array) -> tuple[Array, Array, Array, Array]:
    """The log-density, its slope and negative curvature in the predictor, and its gradient in
    the family's parameters."""
    rows = len(y)
    log_density, score, weight = np.empty(rows), np.empty(rows), np.empty(rows)
    gradient = np.empty((len(parameters), rows))
    sigma = parameters[0]
    constant = np.log(sigma * np.sqrt(2 * np.pi))
    for row in range(rows):
        residual = (y[row] - predictor[row]) / sigma
        log_density[row] = -0.5 * residual**2 - constant
        score[row] = residual / sigma
        weight[row] = 1 / sigma**2
        gradient[0, row] = (residual**2 - 1) / sigma
    return log_density, score, weight, gradient

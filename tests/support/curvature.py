"""Standard errors from a log-likelihood, by second differences."""

import numpy as np


def curvature_errors(log_densities, at):
    def total(move):
        return log_densities(*(at + move)).sum()

    steps = 1e-3 * np.eye(len(at))
    rises = [
        [total(a + b) - total(a - b) - total(b - a) + total(-a - b) for a in steps] for b in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(rises) / 4e-6)))

"""Cholesky's factorisation of many small matrices, in tensors."""

from typing import Any

import numpy as np

from bayesmixed.pymc_model.variables import pt

_TINY = 1e-300


def cholesky_with_inverse(matrices: Any, size: int) -> tuple[Any, Any]:
    """R with RRᵀ = the matrix, and R⁻¹, for small matrices that are stacked along a third axis.

    PyTensor's own would visit the matrices one by one. This eliminates a column of all at once.
    """
    columns, rows = [], []
    left, unit = matrices, pt.as_tensor(np.eye(size)[:, :, None])
    for step in range(size):
        pivot = pt.sqrt(pt.maximum(left[step, step], _TINY))
        columns.append(left[:, step] / pivot * (np.arange(size) >= step)[:, None])
        rows.append(unit[step] / pivot)
        left = left - columns[-1][:, None] * columns[-1][None]
        unit = unit - columns[-1][:, None] * rows[-1][None]
    return pt.stack(columns, axis=1), pt.stack(rows)

"""One choice among equally valid eigenvectors, the same on every machine.

LAPACK leaves open an eigenvector's sign, and any rotation of those whose eigenvalues tie. Draws of
a basis's coefficients mean nothing without that choice, so here it is made from fixed directions.
"""

import itertools

import numpy as np

from bayesmixed.common import Array

_TIE = 1e-6  # the relative gap below which eigenvalues count as equal


def arbitrary(count: int, size: int, seed: int = 0) -> Array:
    """Rows of numbers from 0 to 1 that share no symmetry with any data. NumPy has frozen this
    generator's stream, and more rows leave the first ones as they are."""
    return np.random.RandomState(seed).random_sample((count, size))


def oriented(
    values: Array, vectors: Array, meaning: Array | None = None, floor: float = 1e-15, seed: int = 0
) -> Array:
    """Eigenvectors of sorted eigenvalues, with their signs and ties settled.

    If their entries refer to axes that are arbitrary too, `meaning` maps them to fixed ones.
    Eigenvalues also tie if they differ by less than `floor` times the largest. Each step of
    one basis needs its own `seed`, since settling a tie leaves a vector orthogonal to a direction.
    """
    sizes = np.abs(values)
    apart = np.abs(np.diff(values)) > _TIE * sizes[1:] + floor * sizes.max(initial=0)
    starts = np.r_[0, np.flatnonzero(apart) + 1, len(values)]
    directions = (
        arbitrary(np.diff(starts).max(), len(vectors if meaning is None else meaning), seed) - 0.5
    )
    along = (directions if meaning is None else directions @ meaning) @ vectors
    settled = np.empty(vectors.shape)
    for start, stop in itertools.pairwise(starts):
        rotation, triangle = np.linalg.qr(along[: stop - start, start:stop].T)
        signs = np.where(triangle.diagonal() < 0, -1, 1)
        settled[:, start:stop] = vectors[:, start:stop] @ (rotation * signs)
    return settled


def orthogonal_part(column: Array, basis: Array) -> Array:
    """What orthonormal columns do not span."""
    for _ in range(2):  # the second pass removes what rounding left of the first
        column = column - basis @ (basis.T @ column)
    return column


def complement(columns: Array) -> Array:
    """Orthonormal columns that are orthogonal to these, by Householder's reflections."""
    # Symmetric data put zeros on the diagonal, whose signs would be left to rounding.
    nudged = columns + 1e-10 * np.abs(columns).max() * arbitrary(*columns.shape)
    others = np.linalg.qr(nudged, mode="complete")[0][:, columns.shape[1] :]
    span = np.linalg.qr(columns)[0]
    return np.asarray(others - span @ (span.T @ others))

"""Square roots of covariances, and curvatures made positive."""

import numpy as np
from scipy.linalg import lapack

from bayesmixed.common import Array


def made_positive(curvature: Array) -> Array:
    """Away from its maximum, or along a penalised direction, ℓ may bend the wrong way."""
    if not lapack.dpotrf(curvature)[1]:
        return curvature
    sizes = np.sqrt(np.abs(curvature.diagonal()).clip(1e-100))
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    return (vectors * np.abs(values).clip(1e-12)) @ vectors.T * np.outer(sizes, sizes)


def lower_root(roots: Array) -> Array:
    """The lower triangular roots of the same covariances, with no negative diagonal."""
    lower = np.swapaxes(np.linalg.qr(np.swapaxes(roots, -1, -2))[1], -1, -2)
    return lower * np.where(np.einsum("...ii->...i", lower) < 0, -1, 1)[..., None, :]


def covariance_roots(covariance: Array) -> tuple[Array, Array]:
    """R with RRᵀ the covariance, which may be singular, and the like for its inverse."""
    units = np.sqrt(covariance.diagonal().clip(1e-300))[:, None]
    values, vectors = np.linalg.eigh(covariance / (units * units.T))
    vectors, sds = vectors[:, values > 1e-13], np.sqrt(values[values > 1e-13])
    return units * vectors * sds, vectors / units / sds


def symmetric_root(covariances: Array) -> Array:
    """Of the nearest matrices that are covariances. It moves smoothly with them."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)

"""The likelihood of one variance in a Gaussian model, at all of its values at once.

Let some columns have the information I and the score u once all other coefficients are integrated
out, and give their own coefficients the prior variance v. With the eigenvalues λ of I, and the
squares c of u's standardised components along them, twice the log-likelihood exceeds that at
v = 0 by

    E(v) − D(v),    E = Σ c·vλ/(1 + vλ),    D = Σ log(1 + vλ).

If the noise's size is estimated too, from a sum of squares T on m degrees of freedom, then
−m·log(1 − E/T) takes the place of E, and v is relative to the noise.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array


class Spectrum(NamedTuple):
    values: Array  # λ
    squares: Array  # c; several sets of them may lie along a first axis

    @classmethod
    def of(cls, information: Array, score: Array, resolution: float = 1e-14) -> "Spectrum":
        """Leading axes hold independent blocks. Eigenvalues that are only rounding are left out."""
        values, vectors = np.linalg.eigh(information)
        components = np.einsum("...a,...ab->...b", score, vectors)
        kept = values > resolution * max(values.max(initial=0), 1e-200)
        return cls(values[kept], components[kept] ** 2 / values[kept])

    def shares(self, variances: Array) -> Array:
        """Components by variances: how much of each is fitted. Their sum is the fit's freedom."""
        ratios = np.outer(self.values, variances)
        return ratios / (1 + ratios)

    def explained(self, variances: Array) -> Array:
        """E."""
        return self.squares @ self.shares(variances)

    def log_determinant(self, variances: Array) -> Array:
        """D."""
        return np.log1p(np.outer(self.values, variances)).sum(axis=0)


def with_free_noise(explained: Array, total: Array | float, freedom: float) -> Array:
    """What explaining so much of a sum of squares adds to twice the log-likelihood."""
    return -freedom * np.log1p(-np.minimum(explained / total, 1 - 1e-15))

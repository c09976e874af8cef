"""Eliminating a grouping factor whose variance dwarfs the noise.

The usual M = XᵀWX − Σ CᵢᵀcᵢCᵢ then subtracts nearly equal numbers, and what it loses is all the
information about the intercept. With Aᵢ = SᵢSᵢᵀ and Tᵢ = Sᵢ⁻¹Cᵢ, the same matrix is the sum of a
part within the clusters, which no variance changes, and a part between them:

    M = (XᵀWX − Σ TᵢᵀTᵢ) + Σ Tᵢᵀ(I + SᵢᵀQSᵢ)⁻¹Tᵢ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import product, repeated, transposed, whitener
from bayesmixed.common import Array

# From this ratio of a level's prior variance to its sampling variance, the sum is used.
STIFF = 1e7
_ROUNDING = 1e-12


class Split(NamedTuple):
    within: Array
    root: Array  # S
    inverse: Array  # S⁻¹, or a generalised inverse where a cluster has too few rows

    @classmethod
    def of(cls, gram: Array, information: Array, contract: Callable[[Array], Array]) -> "Split":
        root, inverse = _semidefinite_cholesky(information)
        within = gram - contract(product(transposed(inverse), inverse))
        # Of a column that is constant within clusters, only rounding is left.
        constant = np.append(within.diagonal()[:-1] < _ROUNDING * gram.diagonal()[:-1], False)
        within[constant] = within[:, constant] = 0
        return cls(within, root, inverse)

    def between(self, prior_root: Array, scale: float) -> tuple[Array, Array]:
        """For weights times `scale`: the matrices that weigh the Cᵢ, and I − Aᵢcᵢ."""
        size, _, count = self.root.shape
        root = prior_root[:size, :size]
        half = whitener(repeated(root @ root.T * scale, size, count), self.root)[0]
        left = product(product(transposed(half), half), self.inverse)
        return product(transposed(self.inverse), left) * scale, product(self.root, left)


def _semidefinite_cholesky(matrices: Array) -> tuple[Array, Array]:
    """Each cluster's lower factor and its inverse, with zeros for dependent columns."""
    root, inverse = np.zeros((2, *matrices.shape))
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("aki,ki->ai", root[j:, :j], root[j, :j])
        independent = column[0] > _ROUNDING * matrices[j, j]
        inverse[j, j] = independent / np.sqrt(np.where(independent, column[0], 1))
        root[j:, j] = column * inverse[j, j]
        inverse[j, :j] = -inverse[j, j] * np.einsum("ki,kai->ai", root[j, :j], inverse[:j, :j])
    return root, inverse

"""The map from standard normal noise to random effects, and its reverse derivative.

With prior covariance LLᵀ, information A and target r, and RRᵀ = I + LᵀAL,

    b = La,  a = R⁻ᵀ(R⁻¹Lᵀr + v).

If the likelihood of b were exp(rᵀb − ½bᵀAb), v would be exactly standard normal. So the map is
centred where the data are strong and non-centred where they are weak. Vectors have the shape
(effect, 1, cluster).
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import add, product, transposed, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel


class Shaped(NamedTuple):
    effects: Array
    log_density: float  # the prior of a, and the Jacobian
    standardised: Array
    centre: Array
    inverse: Array
    information: Array
    target: Array
    root: Array
    noise: Array


@kernel
def shape_effects(information: Array, target: Array, root: Array, noise: Array) -> Shaped:
    inverse, log_determinant = whitener(information, root)
    centre = product(inverse, product(transposed(root), target))
    white = noise.copy()
    add(white, 1.0, centre)
    standardised = product(transposed(inverse), white)
    total = 0.0
    for cluster in range(len(log_determinant)):
        total += log_determinant[cluster]
        for effect in range(len(noise)):
            total += standardised[effect, 0, cluster] ** 2
    effects = product(root, standardised)
    return Shaped(
        effects, -total / 2, standardised, centre, inverse, information, target, root, noise
    )


@kernel
def unshape_gradient(shaped: Shaped, by_effects: Array) -> tuple[Array, Array, Array, Array]:
    """From a gradient in b, those in v, L, r and (doubled) A, `log_density` included."""
    root, inverse, centre = shaped.root, shaped.inverse, shaped.centre
    upper, root_transposed = transposed(inverse), transposed(root)
    by_standardised = product(root_transposed, by_effects)
    add(by_standardised, -1.0, shaped.standardised)
    by_noise = product(inverse, by_standardised)
    solved = product(upper, by_noise)

    # The gradient in RRᵀ is −½R⁻ᵀ·middle·R⁻¹, by the derivative of Cholesky's factorisation.
    middle = np.empty(inverse.shape)
    for i in range(len(middle)):
        for j in range(len(middle)):
            later, earlier = max(i, j), min(i, j)
            for k in range(inverse.shape[2]):
                middle[i, j, k] = -(
                    by_noise[i, 0, k] * centre[j, 0, k]
                    + centre[i, 0, k] * by_noise[j, 0, k]
                    + shaped.noise[later, 0, k] * by_noise[earlier, 0, k]
                    + (i == j)
                )
    multiplied = product(root, product(upper, product(middle, inverse)))
    by_root = product(shaped.information, multiplied)
    add(by_root, 1.0, product(by_effects, transposed(shaped.standardised)))
    add(by_root, 1.0, product(shaped.target, transposed(solved)))
    return by_noise, by_root, product(root, solved), product(multiplied, root_transposed)

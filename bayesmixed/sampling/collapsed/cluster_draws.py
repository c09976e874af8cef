"""The largest factor's effects in a Gaussian model, drawn on demand given everything else."""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.factor import eliminate
from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.kernels.partial_centring import shape_effects

_CHUNK_CELLS = 10**5


class ClusterDraws(NamedTuple):
    group: int
    information: Array
    cross: Array  # effects by clusters by uneliminated columns, the response last
    origin: Array  # the response is the residual from these uneliminated coefficients
    seed: int

    def __call__(self, uneliminated: Array, theta: Theta, levels: Array) -> Array:
        size, count = len(self.information), len(uneliminated)
        scales = theta.family[:, 0] ** -2
        gradients = np.column_stack([self.origin - uneliminated, np.ones(count)]).T * scales
        roots = theta.roots[:, self.group, :size, :size].transpose(1, 2, 0)
        effects = np.empty((count, size, len(levels)))
        step = max(_CHUNK_CELLS // (count * size**2), 1)

        def fill(start: int) -> None:
            part = levels[start : start + step]
            noise = np.stack(
                [
                    np.random.default_rng([self.seed, level]).standard_normal((size, count))
                    for level in part
                ],
                axis=1,
            )
            shaped = shape_effects(
                np.ascontiguousarray(self.information[:, :, part, None] * scales).reshape(
                    size, size, -1
                ),
                np.ascontiguousarray(self.cross[:, part] @ gradients).reshape(size, 1, -1),
                np.ascontiguousarray(np.tile(roots, len(part))),
                noise.reshape(size, 1, -1),
            )
            drawn = shaped.effects.reshape(size, -1, count)
            effects[:, :, start : start + step] = drawn.transpose(2, 0, 1)

        on_all_cores(fill, range(0, len(levels), step), "Drawing the effects")
        return effects

    def at_means(self, uneliminated: Array, theta: Theta) -> Array:
        size, scale = len(self.information), np.mean(theta.family[:, 0] ** -2)
        root = theta.roots[:, self.group, :size, :size].mean(axis=0)
        gradients = self.cross @ np.append(self.origin - uneliminated.mean(axis=0), 1.0) * scale
        return np.einsum("abi,bi->ai", eliminate(self.information * scale, root)[2], gradients)

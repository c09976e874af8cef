"""A kernel that returns a `Marginal`, at many θ without returning to Python in between."""

from typing import Any

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed._numba.views import View
from bayesmixed.common import Array
from bayesmixed.compiled import bound, kernel
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.kernels.dense_products import add_transposed_product
from bayesmixed.sampling.kernels.normal_columns import Marginal

_BATCH = 200
# Any kernel's record is a view, which is passed as its address.
_call = Slot(Marginal(0.0, np.empty(0), np.empty(0), np.empty((0, 0))), np.empty(0), 0).call


@kernel
def _fill(
    address: int, record: int, positions: Array, noise: Array, values: Array, joint: Array
) -> None:
    for row in range(len(positions)):
        found = _call(address, (positions[row], record))
        values[row] = found.log_density
        for column in range(joint.shape[1]):
            joint[row, column] = found.mean[column]
        add_transposed_product(joint[row], found.root, 0, noise[row])


class MarginalKernel:
    def __init__(self, function: Any, record: Any) -> None:
        self.function, self.record, self._view = function, record, View(record)
        self._bound = bound(function, record)
        self._address = Slot.like(function, np.empty(0), self._view).address_of(function)

    def __call__(self, position: Array) -> Marginal:
        return self._bound(position)

    def draws(
        self, positions: Array, noise: Array, description: str, progress: bool
    ) -> tuple[Array, Array]:
        """For each θ, its log density and the joint coefficients that its row of noise gives."""
        values, joint = np.empty(len(positions)), np.empty(noise.shape)
        arrays = np.ascontiguousarray(positions), np.ascontiguousarray(noise), values, joint

        def fill(start: int) -> None:
            _fill(
                self._address, self._view.address, *(own[start : start + _BATCH] for own in arrays)
            )

        on_all_cores(fill, range(0, len(positions), _BATCH), description, progress)
        return values, joint

"""What every kind of correlation within a series offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.formula.records import SerialSpec
from bayesmixed.residuals.cells import Cells
from bayesmixed.terms.evaluate import Evaluator

_VALUES, _BAND = np.empty(0), np.empty((0, 0))
# The samplers call a kind's two kernels by their addresses, and so are compiled once for all kinds.
BAND = Slot(_BAND, Cells(), _VALUES)
GRADIENT = Slot(_VALUES, 0, Cells(), _VALUES, _BAND)

_band = BAND.call
_band_address = cache(BAND.address_of)  # a look-up would cost more than a small band
_gradient_address = cache(GRADIENT.address_of)
_STEP = 1e-5


class CompiledCorrelation(NamedTuple):
    """As a kernel takes it, in the process that has made it. By default, none."""

    cells: Cells = Cells()
    size: int = 0  # of its parameters
    band_address: int = 0
    gradient_address: int = 0


@kernel
def _by_differences(address: int, cells: Cells, values: Array, by_band: Array) -> Array:
    """Each parameter costs two bands, so this suits a few."""
    gradient = np.zeros(len(values))
    for index in range(len(values)):
        above, below = values.copy(), values.copy()
        above[index] *= 1 + _STEP
        below[index] *= 1 - _STEP
        high, low = _band(address, (cells, above)), _band(address, (cells, below))
        rise = 0.0
        for lag in range(len(by_band)):
            for cell in range(by_band.shape[1]):
                rise += by_band[lag, cell] * (high[lag, cell] - low[lag, cell])
        gradient[index] = rise / (2 * _STEP * values[index])
    return gradient


def uniform_correlation(start: float) -> StartingValue:
    """For a correlation that may be anything from −1 to 1."""
    prior = "Beta", {"alpha": 1.0, "beta": 1.0}
    return StartingValue((1 + start) / (1 - start), prior, 0.2, ceiling=1e3, floor=1e-3)


@dataclass(frozen=True)
class Correlation(ABC):
    """A subclass is a kind of correlation. An instance is one model's term.

    The *values* of its parameters are the fitters' positive numbers: see `Parameter`.
    """

    name: ClassVar[str]  # of its function in a formula
    # (cells, values) gives F, by lags and cells.
    band_kernel: ClassVar[Callable[..., Array]]
    # (the address of `band_kernel`, cells, values, a gradient in F) gives that in the values.
    gradient_kernel: ClassVar[Callable[..., Array]] = staticmethod(_by_differences)
    derives_correlations: ClassVar[bool] = False  # whether `derived` lies between −1 and 1
    # The other kinds that are special cases of it, over the same times.
    cases: ClassVar[tuple[str, ...]] = ()
    holds_intercepts: ClassVar[bool] = False  # whether a series' random intercept is one too
    is_unstructured: ClassVar[bool] = False  # whether every correlation matrix of its visits is
    is_exchangeable: ClassVar[bool] = False  # whether the times have no bearing

    spec: SerialSpec
    record: tuple[Any, ...] = ()  # what `learn` has found, which a saved fit keeps

    # The times

    @classmethod
    def learn(cls, spec: SerialSpec, evaluator: Evaluator, series: Array) -> tuple[Any, ...]:
        """Plain numbers and labels from the fitted rows, by which any rows' times are read."""
        return ()

    @property
    def visits(self) -> tuple[Any, ...]:
        """If all series share a few times: their labels, by the numbers that `times` gives."""
        return ()

    @abstractmethod
    def times(self, evaluator: Evaluator, series: Array) -> Array:
        """Each row's, as a number; NaN where a new row has none that it can place."""

    @abstractmethod
    def cells(self, series: Array, times: Array) -> Cells: ...

    def check(self, cells: Cells) -> None:
        """Refuse fitted rows that cannot tell the parameters."""
        if not (cells.depths == cells.order).any():
            raise DataError(
                f"No series of {self.spec.label} has more than {cells.order} time(s), so its "
                "correlation cannot be estimated. The time comes first and the series second: "
                f"{self.name}(time, id)."
            )

    @property
    def description(self) -> str:
        """What a summary adds about the times, after a comma."""
        return ""

    def approximation(self, cells: Cells) -> str:
        """And what it adds if these cells' F is not exact."""
        return ""

    # The parameters

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def starting_values(self, cells: Cells) -> list[StartingValue]:
        """Each parameter's start and default prior."""

    def extremes(self, cells: Cells, values: Array) -> list[Array]:
        """The values with next to no correlation, and with a strong one, from which a search that
        is in doubt starts again."""
        return []

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        """What tables and draws report beside the parameters. Each value is a number, an array of
        draws or a tensor of PyMC, and `math` has its functions."""
        return {}

    def holds(self, other: "Correlation | None") -> bool:
        """Whether that, or else independence, is a case of it that identifies its parameters."""
        orders = (other.spec.order, other.spec.ma_order) if other else (0, 0)
        gaps = np.subtract((self.spec.order, self.spec.ma_order), orders)
        is_case = other is None or other.name in (self.name, *self.cases)
        # If both orders rise, the two parts can cancel in many ways.
        return is_case and (self.holds_intercepts or bool(gaps.min() == 0))

    @property
    def next_order(self) -> int | None:
        """The p= that `check()` may suggest, if residuals are still correlated."""
        return None

    # The whitening

    @abstractmethod
    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        """Each cell's regression on those before it: the slopes, by lags from 1 and cells, and the
        variance that is left. It restates `band_kernel`, with the tensors' functions in `math`."""

    @cached_property
    def size(self) -> int:
        """The number of its parameters."""
        return len(self.parameters)

    def compiled(self, cells: Cells) -> CompiledCorrelation:
        addresses = _band_address(self.band_kernel), _gradient_address(self.gradient_kernel)
        return CompiledCorrelation(cells, self.size, *addresses)

    def band(self, cells: Cells, values: Array) -> Array:
        return self.band_kernel(cells, np.array(values, dtype=float))

    def gradient(self, cells: Cells, values: Array, by_band: Array) -> Array:
        address = _band_address(self.band_kernel)
        return self.gradient_kernel(address, cells, np.array(values, dtype=float), by_band)

"""``toep()``: a correlation for each distance between visits.

Every such Toeplitz matrix is that of an autoregression on all earlier visits, whose partial
autocorrelations are what is fitted.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.ar import band_of_partials, regressions, regressions_by_cell
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.protocol import uniform_correlation
from bayesmixed.residuals.visits import OverVisits


class Toeplitz(OverVisits):
    name = "toep"
    band_kernel = staticmethod(band_of_partials)
    derives_correlations = needs_order = holds_intercepts = True
    cases = ("cosy", "ar1", "ar", "arma")

    def _pairs_by_lag(self, cells: Cells) -> Array:
        together = self._together(cells)
        return np.array([together.trace(lag) for lag in range(1, len(together))])

    def check(self, cells: Cells) -> None:
        if len(lags := np.flatnonzero(self._pairs_by_lag(cells) == 0) + 1):
            raise DataError(
                f"No series of {self.spec.label} has two rows that lie {listing(lags)} visit(s) "
                "apart, so that correlation cannot be estimated. Drop rare visits, or use ar1()."
            )

    @property
    def parameters(self) -> list[Parameter]:
        lags = range(1, len(self.visits))
        return [Parameter(f"pacf[{lag}]", kind="correlation", is_shown=False) for lag in lags]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        """They start where all correlations are 1/3."""
        informations = self._pairs_by_lag(cells) / 4 / len(cells.of_rows)
        return [
            uniform_correlation(1 / (3 + index))._replace(information=information)
            for index, information in enumerate(informations)
        ]

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        correlations = [1.0]
        for slopes in regressions(list(values))[0][1:]:
            correlations.append(sum(a * b for a, b in zip(slopes, correlations[::-1], strict=True)))
        return {f"toep[{lag}]": value for lag, value in enumerate(correlations) if lag}

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        return regressions_by_cell(cells, values, math)

"""What the correlations among a few planned visits share."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.labels import declared_levels, level_codes, levels_in_order
from bayesmixed.formula.records import SerialSpec
from bayesmixed.residuals.cells import Cells, lay_out
from bayesmixed.residuals.protocol import Correlation
from bayesmixed.residuals.times import read_times
from bayesmixed.terms.evaluate import Evaluator


def _labels(spec: SerialSpec, evaluator: Evaluator, series: Array) -> pd.Series:
    """Without a column of visits, the rows of each series are counted from 1."""
    if spec.time is None:
        return pd.Series(read_times(None, evaluator, series).elapsed + 1)
    return evaluator.labels(spec.time)


class OverVisits(Correlation):
    """Its record is the visits' labels, and a row's time is its visit's position among them."""

    most_visits: ClassVar[int] = 30
    needs_order: ClassVar[bool] = False  # whether near visits differ from distant ones

    @classmethod
    def learn(cls, spec: SerialSpec, evaluator: Evaluator, series: Array) -> tuple[Any, ...]:
        labels = _labels(spec, evaluator, series)
        if not cls.needs_order:
            return declared_levels(labels, used=True)
        return levels_in_order(labels, spec.time.label if spec.time else "", spec.label)

    @property
    def visits(self) -> tuple[Any, ...]:
        return self.record

    def times(self, evaluator: Evaluator, series: Array) -> Array:
        if not 2 <= len(self.visits) <= self.most_visits:
            owner = self.spec.time.label if self.spec.time else "its longest series"
            raise DataError(
                f"{self.spec.label} takes 2 to {self.most_visits} visits, but {owner} has "
                f"{len(self.visits)}. The visit comes first and the series second. For many or "
                "irregular times, use ar(), ou() or a random intercept."
            )
        visits = level_codes(_labels(self.spec, evaluator, series), self.visits)[0]
        return np.where(visits < len(self.visits), visits, np.nan)

    @property
    def _order(self) -> int:
        """The most earlier visits that one is regressed on."""
        return len(self.visits) - 1

    def cells(self, series: Array, times: Array) -> Cells:
        if unknown := np.isnan(times).sum():
            raise DataError(
                f"{unknown} row(s) are at a visit that {self.spec.label} did not have in the fit, "
                f"which had {listing(self.visits)}. Drop them, or fit again with them."
            )
        return lay_out(series, times, self._order, fills_gaps=True)

    def _together(self, cells: Cells) -> Array:
        """Visits by visits: the number of series that have both."""
        series = cells.series
        is_seen = np.zeros((series[-1] + 1, len(self.visits)))
        is_seen[series, np.arange(cells.size) - np.searchsorted(series, series)] = 1 - cells.missing
        return is_seen.T @ is_seen

    def check(self, cells: Cells) -> None:
        if not np.triu(self._together(cells), 1).any():
            raise DataError(
                f"No series of {self.spec.label} has two visits, so their correlation cannot be "
                "estimated. The visit comes first and the series second."
            )

    @property
    def description(self) -> str:
        if self.needs_order and len(self.visits) <= 12:
            return f"over the visits {' < '.join(map(str, self.visits))}"
        return f"over {len(self.visits)} visits"

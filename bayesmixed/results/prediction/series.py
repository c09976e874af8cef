"""A series at the rows to be predicted, given what the fit knows of it.

Residuals are known at the fitted rows, and a latent series is drawn there. At any other time, the
series is its regression on those, plus what they leave open. At a time that the series has
already, a residual is that of a replicate, which starts afresh: else the forecast would be the
observation itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, warn
from bayesmixed.data.tables import as_source
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows, read_new_rows
from bayesmixed.design.series import locate
from bayesmixed.latent.series import LatentSeries
from bayesmixed.progress import tracked
from bayesmixed.residuals import bands
from bayesmixed.residuals.correlated import Correlated, standard_form
from bayesmixed.residuals.independent import Residuals
from bayesmixed.residuals.series import Series
from bayesmixed.residuals.times import POSITION
from bayesmixed.results.densities.pointwise import check_cells, latent_paths
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.linear_predictor import Linear, drawn_predictor

if TYPE_CHECKING:
    from bayesmixed.results.prediction.requests import Request

_WITHOUT_SERIES = "To predict for no series in particular, pass groups='zero' or groups='marginal'."


class Forecast(NamedTuple):
    """What a series adds to some rows."""

    predictor: Linear
    # Residuals in units of their standard deviation: as their series lets one expect, and drawn.
    expected: Array | None = None
    drawn: Array | None = None
    latent_variance: float = 0.0  # in the population


class Forecaster:
    """For independent rows, to which it adds nothing."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def follows_series(self, request: "Request") -> bool:
        """Whether the prediction needs the rows' places in their series."""
        return False

    def adds_residuals(self, request: "Request") -> bool:
        """Whether an expected residual may be added, whose size is a row's standard deviation."""
        return False

    def place(self, data: Any, conditional: bool, seed: int) -> None:
        """Read those places. Unless `conditional`, nothing is known of any series, and the rows
        need not name theirs."""

    def needs_draws(self, places: Array) -> Array:
        """Marks the rows whose intervals have no closed form."""
        return np.zeros(len(places), dtype=bool)

    def at(
        self, places: Array, linear: Linear, inference: Inference, request: "Request"
    ) -> Forecast:
        """For some of the caller's rows, given their predictor."""
        return Forecast(linear)

    def with_given(self, given: Design) -> Design:
        """The design, with further rows that may inform a forecast."""
        return self.design


class _States(NamedTuple):
    """Draws by the caller's rows."""

    expected: Array
    drawn: Array
    variance: Array  # around `expected`; only for a likelihood fit's estimate


class _Known(NamedTuple):
    """Some observations of a design."""

    design: Design
    observations: Array
    series: Array
    times: Array

    def take(self, marks: Array) -> "_Known":
        return _Known(self.design, self.observations[marks], self.series[marks], self.times[marks])


class _InSeries(Forecaster):
    def __init__(self, design: Design) -> None:
        assert isinstance(design.residuals, Series)
        self.design, self._series = design, design.residuals
        self._correlation = self._series.correlation
        self._is_informed: Array | None = None  # until the rows are placed
        self._states: dict[int, _States] = {}

    def _values(self, draws: DrawsInference, known: _Known) -> Array:
        """Draws by the known observations."""
        raise NotImplementedError

    def _innovations(self, parameters: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal((1, self._cells.size))

    def _are_replicates(self, known: list[_Known], series: Array, times: Array) -> Array:
        """Marks the rows that their series does not inform, although it is known."""
        return np.zeros(len(series), dtype=bool)

    def _locate(self, rows: pd.DataFrame, levels: tuple[Any, ...]) -> tuple[Array, Array, Any]:
        return locate(self._correlation, rows, self.design.structure.learnt, levels)

    def _all_known(self, given: Design | None) -> tuple[list[_Known], tuple[Any, ...]]:
        """With the labels of their series."""
        fitted, levels = self._series, self._series.levels
        known = [_Known(self.design, np.arange(len(fitted.codes)), fitted.codes, fitted.times)]
        if given is not None:
            series, times, levels = self._locate(given.frame[given.usable], levels)
            known.append(_Known(given, np.arange(len(series)), series, times))
        return known, levels

    def with_given(self, given: Design) -> Design:
        self._series.require("`given`")
        fitted, further = self._all_known(given)[0]
        if self._are_replicates([fitted], further.series, further.times).any():
            raise DataError(
                f"`given` repeats a time that a series of {self._series.label} has. Drop those "
                "rows."
            )
        return replace(self.design, given=given)

    def place(self, data: Any, conditional: bool, seed: int) -> None:
        known, levels = self._all_known(self.design.given)
        frame, marks = self._read(data, conditional)
        # A row that cannot be placed is a series of its own.
        series, times = -1 - np.arange(len(marks)), np.zeros(len(marks))
        series[marks], times[marks], _ = self._locate(frame[marks], levels)
        if (unplaced := np.isnan(times)).any():
            warn(
                f"{unplaced.sum()} row(s) have a time whose correlations {self._series.label} does "
                "not know. They are predicted as if they had no other rows in their series."
            )
            series[unplaced], times[unplaced] = -1 - np.flatnonzero(unplaced), 0
            marks = marks & ~unplaced

        informed = conditional & marks & (series < len(levels))
        if informed.any():
            informed[informed] = ~self._are_replicates(known, series[informed], times[informed])
        # Rows that nothing informs move to a series whose number no known one has.
        series += ~informed * marks * (1 + series.max(initial=0) + len(levels))
        known = [rows.take(np.isin(rows.series, series[informed])) for rows in known]
        self._known = [rows for rows in known if len(rows.series)]
        self._cells = self._correlation.cells(*_joined(self._known, series, times))
        self._at_known, self._at_targets = np.split(self._cells.of_rows, [-len(series)])
        self._is_informed, self._seed = informed, seed

    def _read(self, data: Any, conditional: bool) -> tuple[pd.DataFrame, Array]:
        """The columns of the series and the times, and marks for the rows that they place."""
        design, spec = self.design, self._correlation.spec
        if data is None:
            frame = design.frame
            return frame, complete_rows(frame[list(spec.columns)]) if spec.time else design.usable
        source = as_source(data)
        nowhere = pd.DataFrame(index=source.index), np.zeros(len(source.index), dtype=bool)
        if not spec.time:
            if self._are_fitted_rows(data):
                marks = design.fitted_rows
                marks = marks if len(marks) == len(source.index) else np.full(marks.sum(), True)
                # The other rows have no place, so it does not matter which is read for them.
                return design.frame[design.usable].iloc[marks.cumsum() - 1], marks
            if conditional and design.banded_blocks:
                warn(
                    f"{spec.label} has no time, so only the fitted rows have a place in its "
                    "series. For these rows, the process is drawn from its population."
                )
            return nowhere
        if not conditional and not set(spec.columns) <= set(source.names):
            return nowhere
        cures = dict.fromkeys(spec.columns, _WITHOUT_SERIES)
        frame = read_new_rows(design.structure, source, spec.columns, cures)
        return frame, complete_rows(frame)

    def _are_fitted_rows(self, data: Any) -> bool:
        design, source = self.design, as_source(data)
        names = [name for name in design.frame if name != POSITION]
        if not set(names) <= set(source.names):
            return False
        frame = read_new_rows(design.structure, source, names).reset_index(drop=True)
        if len(frame) == len(design.fitted_rows):
            frame = frame[design.fitted_rows].reset_index(drop=True)
        return frame.equals(design.frame[design.usable][names].reset_index(drop=True))

    def _states_of(self, inference: Inference) -> _States:
        if id(inference) not in self._states:
            is_estimate = isinstance(inference, NormalInference)
            draws = _as_one_draw(inference) if isinstance(inference, NormalInference) else inference
            check_cells(len(draws.result.coefficients), self._cells.size)
            by_draw = self._conditioned(draws, is_estimate)
            self._states[id(inference)] = _States(*map(np.array, zip(*by_draw, strict=True)))
        return self._states[id(inference)]

    def _conditioned(
        self, draws: DrawsInference, with_variance: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        rng, parts = np.random.default_rng([self._seed, 3]), [np.empty((len(draws.theta), 0))]
        known = np.hstack(parts + [self._values(draws, rows) for rows in self._known])
        free = np.ones(self._cells.size)
        free[self._at_known] = 0
        for draw in tracked(range(len(known)), "Following the series"):
            parameters = draws.theta.family[draw]
            whitener = self._series.whitener(parameters, self._cells)
            # A path that is drawn freely, and then bent through what is known, has the right law.
            path = whitener.coloured(self._innovations(parameters, rng))
            paths = np.vstack([0 * path, path])
            moves = np.zeros(paths.shape)
            moves[:, self._at_known] = known[draw] - paths[:, self._at_known]
            root = bands.factorise(whitener.band, 0 * free, free)
            bands.fill(whitener.band, root, free, moves)
            expected, drawn = (paths + moves)[:, self._at_targets]
            variance = np.zeros(1)
            if with_variance:
                variance = (bands.inverse_band(root, len(root))[0] * free)[self._at_targets]
            yield expected, drawn, variance


class _OfResiduals(_InSeries):
    def follows_series(self, request: "Request") -> bool:
        is_forecast = request.groups == "conditional" and request.scale == "response"
        return not request.predictor and (is_forecast or request.interval == "observation")

    def adds_residuals(self, request: "Request") -> bool:
        return self._correlation.spec.time is not None and request.groups == "conditional"

    def needs_draws(self, places: Array) -> Array:
        return (
            super().needs_draws(places) if self._is_informed is None else self._is_informed[places]
        )

    def at(
        self, places: Array, linear: Linear, inference: Inference, request: "Request"
    ) -> Forecast:
        is_forecast = self.needs_draws(places).any()
        if self._is_informed is None or not (is_forecast or request.interval == "observation"):
            return Forecast(linear)
        expected, drawn, _ = self._states_of(inference)
        return Forecast(linear, expected[:, places] if is_forecast else None, drawn[:, places])

    def _are_replicates(self, known: list[_Known], series: Array, times: Array) -> Array:
        cells = self._correlation.cells(*_joined(known, series, times)).of_rows
        return np.isin(cells[-len(series) :], cells[: -len(series)])

    def _innovations(self, parameters: Array, rng: np.random.Generator) -> Array:
        family = self.design.family
        return family.draw(standard_form(family, parameters, np.zeros((1, self._cells.size))), rng)

    def _values(self, draws: DrawsInference, known: _Known) -> Array:
        design, family, rows = known.design, known.design.family, known.observations
        places = (np.arange(0, len(design.rows.offset), len(design.y))[:, None] + rows).ravel()
        centres = drawn_predictor(draws, design.rows.take(places), self._seed).centre
        mean, *others = np.split(centres, len(design.structure.predictors), axis=1)
        sigma = family.all_parameters(draws.theta.family.T[:, :, None], np.exp(others))[0]
        residuals = design.y[rows] - family.unlinked(mean)[0]
        return residuals * design.outcomes.precision[rows] ** 0.5 / sigma


class _OfLatentSeries(_InSeries):
    _series: LatentSeries

    def follows_series(self, request: "Request") -> bool:
        return not request.predictor and request.draws_new_effects

    def needs_draws(self, places: Array) -> Array:
        return np.full(len(places), self._is_informed is not None)

    def at(
        self, places: Array, linear: Linear, inference: Inference, request: "Request"
    ) -> Forecast:
        """Draws have the series drawn, and an estimate averages over what is open of it."""
        marginal = self._series.variance(np.atleast_2d(inference.theta.family))[:, None]
        centre, variance = linear.centre, linear.variance
        if self._is_informed is not None:
            expected, drawn, left_open = self._states_of(inference)
            if isinstance(inference, NormalInference):
                centre, variance = centre + expected[:, places], variance + left_open[:, places]
            else:
                centre = centre + drawn[:, places]
        elif not request.predictor and request.groups != "zero":
            variance = variance + marginal + np.zeros(len(places))
        linear = linear._replace(centre=centre, variance=variance)
        return Forecast(linear, latent_variance=float(marginal.mean()))

    def _values(self, draws: DrawsInference, known: _Known) -> Array:
        cells = self._series.cells.of_rows[self.design.leading[known.observations]]
        return latent_paths(draws, self.design)[:, cells]


_FORECASTERS: dict[type[Residuals], type[Forecaster]] = {
    Residuals: Forecaster,
    Correlated: _OfResiduals,
    LatentSeries: _OfLatentSeries,
}


def forecaster(design: Design) -> Forecaster:
    return _FORECASTERS[type(design.residuals)](design)


def _joined(known: list[_Known], series: Array, times: Array) -> Array:
    """The series and the times of the known rows, and then these."""
    return np.hstack([*((rows.series, rows.times) for rows in known), (series, times)])


def _as_one_draw(inference: NormalInference) -> DrawsInference:
    return inference.moved(np.zeros((1, len(inference.mean))))

"""The serial process at the rows to be predicted, given what the fit knows of their series.

Residuals are known at the fitted rows, and a latent process is drawn there. At any other time, the
process is its regression on those, plus what they leave open. At a time that the series has
already, a residual is that of a replicate, which starts afresh: else the forecast would be the
observation itself.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, warn
from bayesmixed.data.tables import as_source
from bayesmixed.design.design import Design
from bayesmixed.design.frame import complete_rows, read_new_rows
from bayesmixed.design.positions import POSITION
from bayesmixed.design.series import chain_of, series_and_times
from bayesmixed.design.steps import whole_steps
from bayesmixed.families.records import Given
from bayesmixed.progress import tracked
from bayesmixed.results.densities.pointwise import check_cells, latent_paths
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.linear_predictor import drawn_predictor
from bayesmixed.serial import bands
from bayesmixed.serial.parameters import process_values
from bayesmixed.serial.process import Process
from bayesmixed.terms.evaluate import Evaluator

_WITHOUT_SERIES = "To predict for no series in particular, pass groups='zero' or groups='marginal'."


class States(NamedTuple):
    """Draws by the caller's rows: residuals in units of their deviation, or a latent process."""

    expected: Array
    drawn: Array
    variance: Array  # around `expected`; only for a likelihood fit's estimate


class _Known(NamedTuple):
    """Some rows of a design, in the series that are asked for."""

    design: Design
    observations: Array
    series: Array
    times: Array


class SerialStates:
    """Unless `conditional`, nothing is known of any series, and the rows need not name theirs."""

    def __init__(self, design: Design, data: Any, conditional: bool, seed: int) -> None:
        self._design, self._seed, self._found = design, seed, dict[int, States]()
        levels: tuple[Any, ...] = ()
        known = []
        for own in (design, design.given):
            if own is not None:
                *places, levels = self._located(own.frame[own.usable], levels)
                known.append(_Known(own, np.arange(own.usable.sum()), *places))
        frame, marks = self._read(data, conditional)
        # A row that cannot be placed is a series of its own.
        series, times = -1 - np.arange(len(marks)), np.zeros(len(marks))
        series[marks], times[marks], _ = self._located(frame[marks], levels)

        self.is_informed = conditional & np.isin(
            series, [*(k for own in known for k in {*own.series})]
        )
        if design.family.has_serial_residuals:
            self.is_informed[self.is_informed] = ~self._are_seen(
                known, series[self.is_informed], times[self.is_informed]
            )
        # Rows that nothing informs move to a series whose number no known one has.
        series = np.where(
            self.is_informed | ~marks, series, series + 1 + series.max(initial=0) + len(levels)
        )
        needed = [np.isin(own.series, series[self.is_informed]) for own in known]
        self._known = [
            _Known(own.design, *(part[rows] for part in own[1:]))
            for own, rows in zip(known, needed, strict=True)
            if rows.any()
        ]
        pairs = [*((own.series, own.times) for own in self._known), (series, times)]
        self._chain = chain_of(design.structure.serial, *np.hstack(pairs))
        self._at_known, self._at_targets = np.split(
            self._chain.cells, [len(self._chain.cells) - len(series)]
        )

    def _are_seen(self, known: list[_Known], series: Array, times: Array) -> Array:
        """Marks the times that their series has already."""
        spec, count = self._design.structure.serial, len(series)
        places = np.hstack([(series, times), *((own.series, own.times) for own in known)])
        if spec.kind == "ar":
            places[1] = whole_steps(places[0], places[1], spec.label)
        cells = pd.MultiIndex.from_arrays(places)
        return cells[:count].isin(cells[count:])

    def _located(
        self, frame: pd.DataFrame, levels: tuple[Any, ...]
    ) -> tuple[Array, Array, tuple[Any, ...]]:
        if not len(frame):
            return np.empty(0, dtype=int), np.empty(0), levels
        structure = self._design.structure
        return series_and_times(structure.serial, Evaluator(frame, dict(structure.learnt)), levels)

    def _read(self, data: Any, conditional: bool) -> tuple[pd.DataFrame, Array]:
        """The columns of the series and the times, and marks for the rows that they place."""
        design, spec = self._design, self._design.structure.serial
        if data is None:
            frame = design.frame
            return frame, complete_rows(frame[list(spec.columns)]) if spec.time else design.usable
        source = as_source(data)
        nowhere = pd.DataFrame(index=source.index), np.zeros(len(source.index), dtype=bool)
        if not spec.time:
            if self._are_fitted_rows(data):
                marks = design.fitted_rows
                marks = marks if len(marks) == len(source.index) else np.full(marks.sum(), True)
                # The other rows have no place, so it does not matter which stands in for them.
                return design.frame[design.usable].iloc[marks.cumsum() - 1], marks
            if conditional and design.family.has_latent_process:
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
        design, source = self._design, as_source(data)
        names = [name for name in design.frame if name != POSITION]
        if not set(names) <= set(source.names):
            return False
        frame = read_new_rows(design.structure, source, names).reset_index(drop=True)
        if len(frame) == len(design.fitted_rows):
            frame = frame[design.fitted_rows].reset_index(drop=True)
        return frame.equals(design.frame[design.usable][names].reset_index(drop=True))

    def of(self, inference: Inference) -> States:
        if id(inference) not in self._found:
            is_estimate = isinstance(inference, NormalInference)
            draws = _as_one_draw(inference) if isinstance(inference, NormalInference) else inference
            check_cells(len(draws.result.coefficients), len(self._chain.gaps))
            self._found[id(inference)] = States(
                *map(np.array, zip(*self._states(draws, is_estimate), strict=True))
            )
        return self._found[id(inference)]

    def _states(
        self, draws: DrawsInference, with_variance: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        family = self._design.family
        chain = self._chain
        rng = np.random.default_rng([self._seed, 3])
        parts = [self._at_rows(draws, own) for own in self._known]
        known = np.hstack([np.empty((len(draws.result.coefficients), 0)), *parts])
        free = np.ones(len(chain.gaps))
        free[self._at_known] = 0
        for draw in tracked(range(len(known)), "Following the series"):
            constants = draws.theta.family[draw]
            process = Process(chain, process_values(family, constants))
            if family.has_serial_residuals:
                shapes = family.all_parameters(constants, [1.0] * len(family.modelled))[1:]
                noise = family.draw(Given(np.zeros((1, len(free))), [1.0, *shapes]), rng)
            else:
                noise = rng.standard_normal((1, len(free)))
            # A path that is drawn freely, and then bent through what is known, has the right law.
            paths = np.vstack([0 * noise, process.coloured(noise)])
            moves = np.zeros(paths.shape)
            moves[:, self._at_known] = known[draw] - paths[:, self._at_known]
            root = bands.factorise(process.band, 0 * free, free)
            bands.fill(process.band, root, free, moves)
            expected, drawn = (paths + moves)[:, self._at_targets]
            variance = np.zeros(1)
            if with_variance:
                variance = (bands.inverse_band(root, len(root))[0] * free)[self._at_targets]
            yield expected, drawn, variance

    def _at_rows(self, draws: DrawsInference, known: _Known) -> Array:
        design, family = known.design, known.design.family
        if family.has_latent_process:
            return latent_paths(draws, design)[
                :, design.chain.cells[design.leading[known.observations]]
            ]
        rows, count = known.observations, len(design.y)
        places = (np.arange(0, len(design.rows.offset), count)[:, None] + rows).ravel()
        centres = drawn_predictor(draws, design.rows.take(places), self._seed).centre
        mean, *others = np.split(centres, len(design.structure.predictors), axis=1)
        sigma = family.all_parameters(draws.theta.family.T[:, :, None], np.exp(others))[0]
        return (
            (design.y[rows] - family.unlinked(mean)[0])
            * design.outcomes.precision[rows] ** 0.5
            / sigma
        )


def _as_one_draw(inference: NormalInference) -> DrawsInference:
    return inference.moved(np.zeros((1, len(inference.mean))))

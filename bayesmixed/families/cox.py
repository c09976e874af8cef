"""Times to an event, with proportional hazards: the predictor is the log hazard.

Time is cut into short intervals, within each of which the hazard is constant. An observation is one
row of the design for each interval in which it is at risk, with the log-density

    d·η − t·exp(η),

where t is its time at risk there, and d is 1 if its event falls there. A smooth of time, evaluated
in the midst of each interval, is the baseline. The likelihood is exact for this hazard.

Where times are grouped, an event lies somewhere in a cell of width w after the time t. Its chance
is then 1 − exp(−w·exp(η)), as in Prentice and Gloeckler (1978). That is divided by w, so that it
is still a density and tends to the exact time's as the cells shrink.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from bayesmixed.common import Array, DataError, FormulaError, stages_reached
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.censoring import NONE, RIGHT, censoring_codes, entry_of
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, SCORE
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import NO_ROWS, DesignRows, Outcomes, Response
from bayesmixed.families.timeline import Timeline
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import CENSORING, measured
from bayesmixed.numerics.elementary import exp, expm1, log
from bayesmixed.terms.dates import is_date
from bayesmixed.terms.evaluate import Evaluator

_LEAST_RISK = 1e-12  # of all time: a row with none would have no weight to divide by


@inlined_kernel
def grouped_event(expected: float) -> tuple[float, float]:
    """For a cell with this cumulative hazard: what its log-density adds to an exact event's η, and
    the slope of both together in η."""
    expected = max(expected, 1e-300)
    chance = -expm1(-expected)
    return log(chance / expected), expected * exp(-expected) / chance


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    events, at_risk = outcomes.y, outcomes.trials
    for row in range(len(events)):
        expected = at_risk[row] * exp(predictor[row])
        out[DENSITY, row] = events[row] * predictor[row] - expected
        out[SCORE, row] = events[row] - expected
        out[CURVATURE, row] = out[INFORMATION, row] = expected
    for row in range(len(outcomes.lower)):
        if not np.isnan(outcomes.lower[row]):
            hazard = exp(predictor[row])
            before = outcomes.lower[row] * hazard
            within = (outcomes.upper[row] - outcomes.lower[row]) * hazard
            added, slope = grouped_event(within)
            out[DENSITY, row] = predictor[row] + added - before
            out[SCORE, row] = slope - before
            bend = within / 2 if within < 1e-6 else slope + within - 1
            out[CURVATURE, row] = out[INFORMATION, row] = max(before + slope * bend, 1e-300)


@dataclass(frozen=True)
class Cox(Family):
    name = "cox"
    links = ("log",)
    support = "survival"
    kernel = staticmethod(_rows)

    fitted_timeline: Timeline | None = None

    @property
    def timeline(self) -> Timeline:
        assert self.fitted_timeline is not None
        return self.fitted_timeline

    def with_timeline(self, timeline: Timeline) -> Self:
        return replace(self, fitted_timeline=timeline)

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        times = evaluator.numbers(measured(response))
        if entry_of(response) is None and (times < 0).any():
            raise DataError(
                f"{response.label} must be a time since the start, but holds {times.min():g}. "
                "Mend or drop those rows."
            )
        return times, None

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        # The entries come first, so that dates count from the earliest of them.
        start = entry_of(response)
        entry = NO_ROWS if start is None else evaluator.numbers(start)
        observed = super().observations(response, evaluator, precision, weights)
        codes = np.full(len(observed.y), NONE)
        if response.calls(*CENSORING):
            codes = censoring_codes(response, evaluator)
        if not np.isin(codes, (NONE, RIGHT)).all():
            raise FormulaError(
                "The cox family takes right censoring only. For left or interval censoring, use "
                "family='weibull' or 'lognormal'."
            )
        if start is not None:
            self._check_entries(start, measured(response), entry, observed.y, evaluator)
        lower, upper = (np.where(codes == RIGHT, end, np.nan) for end in (observed.y, np.inf))
        return observed._replace(lower=lower, upper=upper, entry=entry)

    def _check_entries(
        self, start: Expression, stop: Expression, entry: Array, y: Array, evaluator: Evaluator
    ) -> None:
        if is_date(start, evaluator.learnt) != is_date(stop, evaluator.learnt):
            raise DataError(
                f"In Surv(), only one of {start.label} and {stop.label} holds dates. Give both as "
                "dates, or both as times since one origin."
            )
        origin = self.fitted_timeline.origin if self.fitted_timeline else entry.min()
        if (wrong := (entry > y) | ((entry == y) & (entry > origin))).any():
            raise DataError(
                f"In Surv(), {start.label} must lie before {stop.label}, but does not at index "
                f"{evaluator.frame.index[wrong][0]}. Mend or drop those rows."
            )

    def design_rows(self, response: Response) -> DesignRows:
        """A grouped event lies between `lower` and `upper` of its row's time at risk."""
        timeline = self.timeline
        entry, exit, width, first, last = timeline.spells(response)
        source, stage = stages_reached(last - first + 1)
        stage += first[source]
        starts, lengths = np.array(timeline.starts)[stage], timeline.lengths[stage]
        survived = (exit[source] - starts).clip(0, lengths)
        survived -= (entry[source] - starts).clip(0, lengths)
        events = np.isnan(response.lower[source]) & (stage == last[source])
        least = _LEAST_RISK * (timeline.ends[-1] - timeline.starts[0])
        at_risk = np.maximum(survived + events * width[source], least)
        outcomes = Outcomes(1.0 * events, at_risk, np.ones(len(source)))
        if timeline.grid.knots:
            is_grouped = events & (width[source] > 0)
            lower, upper = (np.where(is_grouped, end, np.nan) for end in (survived, at_risk))
            outcomes = outcomes._replace(lower=lower, upper=upper)
        return DesignRows(source, stage, outcomes)

    def exponential_rows(self, outcomes: Outcomes) -> Array:
        return outcomes.are_exact

    def rough_centres(self, outcomes: Outcomes) -> Array:
        return outcomes.y / outcomes.trials.mean()

    def extremes(self, outcomes: Outcomes) -> Array:
        is_whole = outcomes.lower < 1e-6 * outcomes.upper if len(outcomes.lower) else 0
        return 1.0 * is_whole - (outcomes.y == 0)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise TypeError("A time's distribution follows from the hazards of all intervals.")

    variance = cdf = draw = in_pymc = _refuse  # type: ignore[assignment]
    is_censored = True

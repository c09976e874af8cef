"""Times to an event, with proportional hazards: the predictor is the log hazard.

Time is cut into short intervals, within each of which the hazard is constant. An observation is one
row of the design for each interval in which it is at risk, with the log-density

    d·η − t·exp(η),

where t is its time at risk there, and d is 1 if its event falls there. A smooth of time, evaluated
in the midst of each interval, is the baseline. The likelihood is exact for this hazard.
"""

from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from bayesmixed.common import Array, DataError, FormulaError, stages_reached
from bayesmixed.compiled import kernel
from bayesmixed.families.censoring import NONE, RIGHT, censoring_codes
from bayesmixed.families.elementary import exp
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, SCORE
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import NO_ROWS, DesignRows, Outcomes, Response
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import CENSORING, ZERO, measured
from bayesmixed.terms.evaluate import Evaluator

# The shares of the events after which an interval ends. Early ones are short, since log time runs
# fastest there. Long ones are cut again, to this share of all time.
_SHARES, _LONGEST = np.r_[1 / 160, 1 / 80, 1 / 40, np.arange(1, 20) / 20], 0.1


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    events, at_risk = outcomes.y, outcomes.trials
    for row in range(len(events)):
        expected = at_risk[row] * exp(predictor[row])
        out[DENSITY, row] = events[row] * predictor[row] - expected
        out[SCORE, row] = events[row] - expected
        out[CURVATURE, row] = out[INFORMATION, row] = expected


def _breaks(times: Array, events: Array, weights: Array, start: float) -> tuple[float, ...]:
    """From the first time to the last. The others lie halfway between observed times: were
    they to end at events, rounded or scarce times would lengthen every time at risk alike."""
    distinct, places = np.unique(times, return_inverse=True)
    shares = np.cumsum(np.bincount(places, weights * events)) / (weights @ events)
    last = np.unique(np.searchsorted(shares, _SHARES - 1e-9))
    last = last[last < len(distinct) - 1]
    ends = np.r_[start, (distinct[last] + distinct[last + 1]) / 2, distinct[-1]]
    pieces = np.ceil(np.diff(ends) / np.ptp(ends) / _LONGEST - 1e-9).astype(int)
    source, piece = stages_reached(pieces)
    cuts = ends[source] + np.diff(ends)[source] * piece / pieces[source]
    # Before the first time, there is nothing to tell intervals apart.
    return float(distinct[0]), *cuts[cuts > distinct[0]].tolist(), float(ends[-1])


class Cox(Family):
    name = "cox"
    links = ("log",)
    support = "survival"
    kernel = staticmethod(_rows)

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        super().with_categories_of(response, evaluator)
        assert evaluator.weights is not None
        found = self.observations(response, evaluator, NO_ROWS, evaluator.weights)
        events = np.isnan(found.lower)
        if len(np.unique(found.y[events])) < 3:
            raise DataError(
                f"{response.label} has events at fewer than three different times, which leaves no "
                "hazard to model. In Surv(), 1 marks an event; in cens(), it marks a censored row."
            )
        start = float(found.entry.min()) if len(found.entry) else 0.0
        return replace(self, breaks=_breaks(found.y, events, found.weights, start))

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        times = evaluator.numbers(measured(response))
        if (times < 0).any():
            raise DataError(
                f"{response.label} must be a time since the start, but holds {times.min():g}. "
                "Mend or drop those rows."
            )
        return times, None

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        found = super().observations(response, evaluator, precision, weights)
        codes = np.full(len(found.y), NONE)
        if response.calls(*CENSORING):
            codes = censoring_codes(response, evaluator)
        if not np.isin(codes, (NONE, RIGHT)).all():
            raise FormulaError(
                "The cox family takes right censoring only. For left or interval censoring, use "
                "family='weibull' or 'lognormal'."
            )
        lower, upper = (np.where(codes == RIGHT, own, np.nan) for own in (found.y, np.inf))
        entry = NO_ROWS
        if response.calls("Surv") and response.arguments[2] != ZERO:
            entry = evaluator.numbers(response.arguments[2])
            if (wrong := (entry < 0) | (entry >= found.y)).any():
                raise DataError(
                    f"In Surv(), {response.arguments[2].label} must lie between 0 and "
                    f"{response.label}, but does not at index {evaluator.frame.index[wrong][0]}. "
                    "Mend or drop those rows."
                )
        return found._replace(lower=lower, upper=upper, entry=entry)

    def design_rows(self, response: Response) -> DesignRows:
        y, entry = response.y, response.entry if len(response.entry) else np.zeros(len(response.y))
        first, last = np.searchsorted(self.breaks[1:-1], entry, "right"), self.interval_of(y)
        source, stage = stages_reached(last - first + 1)
        stage += first[source]
        ends = np.r_[0, self.breaks[1:-1], np.inf]
        at_risk = np.minimum(y[source], ends[stage + 1]) - np.maximum(entry[source], ends[stage])
        events = 1.0 * (np.isnan(response.lower[source]) & (stage == last[source]))
        return DesignRows(source, stage, Outcomes(events, at_risk, np.ones(len(source))))

    def rough_centres(self, outcomes: Outcomes) -> Array:
        return outcomes.y / outcomes.trials.mean()

    def extremes(self, outcomes: Outcomes) -> Array:
        return -1.0 * (outcomes.y == 0)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise TypeError("A time's distribution follows from the hazards of all intervals.")

    variance = cdf = draw = in_pymc = _refuse  # type: ignore[assignment]

    @property
    def is_censored(self) -> bool:
        return True

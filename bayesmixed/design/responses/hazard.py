"""Times to an event, with a design row for each interval at risk."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.responses.baseline import earliest_time, with_baseline
from bayesmixed.design.responses.protocol import ResponseKind, Specs
from bayesmixed.design.responses.time_terms import clock_of, in_intervals, with_clock
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import NO_ROWS, Response
from bayesmixed.formula.records import Formula
from bayesmixed.latent.smooth import Smooth
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.summaries import quantiles


class Hazard(ResponseKind):
    def with_columns(self, frame: pd.DataFrame, formula: Formula, learnt: Any) -> pd.DataFrame:
        return with_clock(frame, formula, learnt)

    def completed(
        self, formula: Formula, response: Response, evaluator: Evaluator
    ) -> tuple[Formula, Family]:
        return with_baseline(formula, self.family, response, evaluator)

    def smooths(
        self, specs: Specs, formula: Formula, evaluator: Evaluator, trials: Array
    ) -> list[Smooth]:
        clock = clock_of(formula).label
        timed = [pair for pair in specs if any(clock in x.columns for x in pair[0].covariates)]
        curves = _curves_in_time(timed, formula, self.family, evaluator) if timed else []
        labels = {curve.term for curve in curves}
        return curves + fit_smooths(
            [pair for pair in specs if pair[0].label not in labels], evaluator
        )

    def at_stages(self, structure: Structure, frame: pd.DataFrame, stage: Any) -> pd.DataFrame:
        intervals = np.broadcast_to(stage, len(frame))
        return in_intervals(frame, intervals, structure.formula, self.family, structure.learnt)

    def typical_stage(self, response: Response) -> int:
        median = quantiles(response.y, response.weights, np.array([0.5]))[0]
        return int(self.family.timeline.interval_of(median))


def _curves_in_time(
    specs: Specs, formula: Formula, family: Family, evaluator: Evaluator
) -> list[Smooth]:
    """Fitted to the time at risk, since the rows' last times depend on how the spells are cut."""
    clock = clock_of(formula).label
    response = family.observations(formula.response, evaluator, NO_ROWS, evaluator.fitted_weights)
    source, stage, outcomes = family.design_rows(response)
    # The events that each row would have if all rows had the same hazard.
    at_risk = response.weights[source] * outcomes.trials
    events = np.bincount(stage, response.weights[source] * outcomes.y)
    weights = (
        at_risk
        * ((events + 0.01 * events.mean()) / np.bincount(stage, at_risk).clip(1e-300))[stage]
    )
    timeline, smooths = family.timeline, []
    first = response.y[np.isnan(response.lower)].min()
    first = min(max(first, earliest_time(timeline)), timeline.moments[0])
    for spec, around in specs:
        expressions = [part for part in (*spec.covariates, spec.by) if part]
        names = sorted(
            {name for expression in expressions for name in expression.columns} - {clock}
        )
        for covariate in expressions:
            evaluator.labels(covariate)  # scale() and its like learn from the rows themselves
        codes = np.zeros(len(response.y), dtype=int)
        if names:
            codes = evaluator.frame.groupby(names, sort=False, observed=True).ngroup().to_numpy()
        cells = codes[source] * len(timeline) + stage
        _, members, places = np.unique(cells, return_index=True, return_inverse=True)
        frame, totals = evaluator.frame.take(source[members]), np.bincount(places, weights)
        frame = in_intervals(frame, stage[members], formula, family, evaluator.learnt)
        # Two rows of next to no weight stretch the curve from the first event to the last time.
        outermost = frame.take([stage[members].argmin(), stage[members].argmax()])
        times = evaluator.in_units(clock_of(formula), np.array([first, timeline.ends[-1]]))
        frame = pd.concat([frame, outermost.assign(**{clock: times})])
        totals = np.r_[totals, np.full(2, 1e-9 * totals.sum())]
        smooths += fit_smooths([(spec, around)], Evaluator(frame, evaluator.learnt, totals))
    return smooths

"""Do neighbouring rows have similar residuals?

The model does not say which column is time. So every number that orders a cluster's rows is tried,
and so is the order in which the rows were given.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import linalg

from bayesmixed.algebra.products import indicators
from bayesmixed.checks import scores
from bayesmixed.checks.records import FALSE_ALARM, Evidence, Finding, Outcome, finding
from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.design.other_rows import is_tallied
from bayesmixed.design.series import series_of
from bayesmixed.formula.aliases import as_written
from bayesmixed.formula.editing import with_order, with_term
from bayesmixed.formula.records import Expression, term_text
from bayesmixed.residuals.series import Series
from bayesmixed.terms.evaluate import Evaluator

_NOTABLE = 0.05
_HIGHEST_ORDER = 4  # that is suggested at once
_CLEAR = 3.0  # the standard errors from which a partial autocorrelation counts
_FEWEST_PAIRS, _MOST_TIES, _SHOWN_LAGS = 20, 0.1, 10


class _Ordering(NamedTuple):
    series: Array
    times: Array
    group: str  # as a formula writes it; nothing for all rows as one series
    time: str  # likewise; nothing for the rows' order

    def pairs(self, lag: int = 1) -> Array:
        """The earlier rows, and the later ones."""
        order = np.lexsort((self.times, self.series))
        both = np.array([order[:-lag], order[lag:]])
        return both[:, self.series[both[0]] == self.series[both[1]]]

    @property
    def description(self) -> str:
        along = f"along {self.time}" if self.time else "in the order of the rows"
        return along + (f" within {self.group}" if self.group else "")


def autocorrelation(evidence: Evidence) -> Outcome | None:
    design, weights = evidence.design, evidence.weights
    # A row that stands for several has no one place in a series.
    if is_tallied(design) or np.ptp(weights) > 0:
        return None
    series = None if design.residuals.are_independent else cast(Series, design.residuals)
    lags = range(1, 2 + (series.cells.order if series else 0))
    tried = [_as_modelled(series)] if series else _orderings(evidence)
    orderings = [ordering for ordering in tried if _can_tell(ordering, series is not None)]
    if not orderings:
        return None
    values = evidence.residuals / np.sqrt(np.mean(evidence.residuals**2, axis=1, keepdims=True))
    statistics = [
        _within(values, ordering)[0]
        if ordering.group and not series
        else _scores(values, ordering, lags)
        for ordering in orderings
    ]
    chances = [scores.p_value(z) * len(orderings) for z in statistics]
    # Far out, p-values are all zero. Of orderings that do about as well, the first is plainest.
    strengths = np.array([np.sum(z.mean(axis=0) ** 2) for z in statistics])
    place = int(np.argmax(strengths >= 0.9 * strengths.max()))
    place = place if chances[place] < FALSE_ALARM else int(np.argmin(chances))
    worst, chance = orderings[place], min(chances[place], 1)
    by_lag = _correlations(values, worst)
    size = max(by_lag.correlation.loc[: lags[-1]], key=abs)
    if worst.group and not series:
        size = _within(values, worst)[1]
    findings: tuple[Finding, ...] = ()
    if chance < FALSE_ALARM and abs(size) > _NOTABLE:
        findings = (_cure(evidence, series, worst, size, _order(by_lag, evidence)),)
    return Outcome(size, chance, findings, by_lag)


def _can_tell(ordering: _Ordering, is_modelled: bool) -> bool:
    earlier = ordering.pairs()[0]
    if is_modelled or not ordering.group:
        return len(earlier) >= _FEWEST_PAIRS
    return len(earlier) >= _FEWEST_PAIRS and _left(ordering, earlier).sum() >= _FEWEST_PAIRS / 2


def _left(ordering: _Ordering, rows: Array) -> Array:
    """What a cluster's intercept leaves of the evidence of these rows and their neighbours. In a
    pair, that is nothing."""
    return 1 - 2 / np.bincount(ordering.series)[ordering.series[rows]]


def _scores(values: Array, ordering: _Ordering, lags: range) -> Array:
    statistics = []
    for earlier, later in map(ordering.pairs, lags):
        if len(earlier) >= _FEWEST_PAIRS:
            products = values[:, earlier] * values[:, later]
            statistics.append(products.sum(axis=1) / np.sqrt(np.sum(products**2, axis=1) + 1e-300))
    return np.transpose(statistics)


def _within(values: Array, ordering: _Ordering) -> tuple[Array, float]:
    """The scores and the correlation of neighbours, beyond that of any two rows of a cluster. What
    a cluster's intercept has taken up, rightly or not, then has no say."""
    earlier, later = ordering.pairs()
    sizes = np.bincount(ordering.series).clip(1)
    summing = indicators(ordering.series, len(sizes), np.ones(len(ordering.series)))
    all_pairs = (1 / sizes) @ ((summing @ values.T) ** 2 - summing @ values.T**2)
    products = values[:, earlier] * values[:, later]
    excess = products.sum(axis=1) - all_pairs
    statistics = excess / np.sqrt(products**2 @ _left(ordering, earlier) + 1e-300)
    return statistics[:, None], float(excess.mean() / (len(earlier) - all_pairs.mean()))


def _correlations(values: Array, ordering: _Ordering) -> pd.DataFrame:
    pairs = {lag: ordering.pairs(lag) for lag in range(1, _SHOWN_LAGS + 1)}
    by_lag = {
        lag: (np.mean(values[:, earlier] * values[:, later]), len(earlier))
        for lag, (earlier, later) in pairs.items()
        if len(earlier) >= _FEWEST_PAIRS
    }
    table = pd.DataFrame.from_dict(by_lag, "index", columns=["correlation", "pairs"])
    return table.rename_axis(ordering.description)


def _as_modelled(series: Series) -> _Ordering:
    spec = series.correlation.spec
    group, time = ":".join(map(term_text, spec.factors)), term_text(spec.time) if spec.time else ""
    return _Ordering(series.codes, series.times, group, time)


def _orderings(evidence: Evidence) -> Iterator[_Ordering]:
    design, covariates, structure = evidence.design, evidence.covariates, evidence.design.structure
    evaluator, count = Evaluator(covariates.frame, dict(structure.learnt)), len(covariates.frame)
    groups = sorted(range(len(structure.groups)), key=lambda g: -len(structure.groups[g].levels))
    series = {
        ":".join(map(term_text, structure.groups[g].spec.factors)): design.rows.codes[g][
            design.leading
        ]
        for g in groups
    } | {"": np.zeros(count, dtype=int)}
    times = {
        as_written(name): evaluator.numbers(Expression(name, "column", name))
        for name in evidence.names
        if covariates.frame[name].dtype.kind in "iufMm"
    } | {"": np.arange(count)}
    neighbours: list[Array] = []  # in each ordering so far, the row after each row
    for group, codes in series.items():
        for time, values in times.items():
            earlier, later = pairs = (ordering := _Ordering(codes, values, group, time)).pairs()
            if not len(earlier) or np.mean(values[earlier] == values[later]) > _MOST_TIES:
                continue
            steps = np.diff(design.response.y[pairs], axis=0)
            is_sorted_by_response = not time and ((steps >= 0).all() or (steps <= 0).all())
            is_repeat = any(np.mean(after[earlier] == later) > 0.5 for after in neighbours)
            if not (is_sorted_by_response or is_repeat):
                neighbours.append(np.full(count, -1))
                neighbours[-1][earlier] = later
                yield ordering


def _cure(
    evidence: Evidence, series: Series | None, ordering: _Ordering, size: float, order: int
) -> Finding:
    design, formula = evidence.design, evidence.design.structure.formula
    fault = (
        f"The residuals are {'still ' * bool(series)}autocorrelated {ordering.description}:"
        f" neighbours have a correlation of {size:.2f}. So the intervals may be too "
        f"{'narrow, and the curves too wiggly' if size > 0 else 'wide'}."
    )
    if series:
        higher = series.correlation.next_order
        text = higher and with_order(formula, higher)
        return finding(design, "autocorrelation", fault, {None: text} if text else {})
    if design.structure.groups and not ordering.group:
        along = ordering.time or "the rows' numbers"
        cure = f"That cuts across the clusters, so only a curve in {along} can follow it."
        return Finding("autocorrelation", f"{fault} {cure} If there is one, raise its k.")
    term = _serial_term(ordering, size, order)
    if obstacle := _obstacle(evidence, ordering, term):
        return Finding("autocorrelation", f"{fault} {obstacle}")
    if not ordering.group:
        fault += " If the rows come in clusters, a random effect for those is the cure."
    return finding(design, "autocorrelation", fault, {None: with_term(formula.text, term)})


def _order(by_lag: pd.DataFrame, evidence: Evidence) -> int:
    """The last of the first lags that has a clear partial autocorrelation."""
    correlations, order = np.r_[1, by_lag.correlation], 1
    for lag in by_lag.index[1:_HIGHEST_ORDER]:
        among = linalg.toeplitz(correlations[:lag])
        partial = np.linalg.lstsq(among, correlations[1 : lag + 1], rcond=None)[0][-1]
        # Random effects that have taken up part of a series leave negative ones behind.
        partial = partial if evidence.design.structure.groups else abs(partial)
        if partial > max(_CLEAR / np.sqrt(by_lag.pairs[lag]), _NOTABLE):
            order = lag
    return order


def _serial_term(ordering: _Ordering, size: float, order: int) -> str:
    gaps = np.diff(ordering.times[ordering.pairs()], axis=0)
    is_in_steps = (ordering.times % 1 == 0).all() and np.median(gaps) == 1
    kind, arguments = "ar", [ordering.time, ordering.group, f"p={order}" * (order > 1)]
    if ordering.time and not is_in_steps and size > 0:
        kind, arguments = "ou", arguments[:2]
    elif not (ordering.time and is_in_steps):
        arguments[:2] = "", ordering.group and f"gr={ordering.group}"
    return f"{kind}({', '.join(filter(None, arguments))})"


def _obstacle(evidence: Evidence, ordering: _Ordering, term: str) -> str:
    """Why the model could not take the term, if so."""
    design = evidence.design
    try:
        series = series_of(term, design.family, ordering.series, ordering.times)
        series.check_rows(design.family, evidence.weights)
        for group, codes in zip(design.structure.groups, design.rows.codes, strict=True):
            series.check_nesting(group.name, codes[design.leading])
    except (DataError, FormulaError) as error:
        return str(error)
    return ""

"""The cumulative model: P(Y ≤ k) = F((θₖ − η)/s).

The mean threshold is a column of the design, and the gaps between thresholds are parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, FormulaError
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.categories import SCALE, Ordinal
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import LOGIT, tails
from bayesmixed.families.records import MEAN, Outcomes, Parameter, Sample, StartingValue, sd_prior
from bayesmixed.families.specific_cumulative import SpecificCumulative
from bayesmixed.numerics.elementary import expm1, log


class _Interval(NamedTuple):
    """A category on the standard latent scale. An end that is open has no density."""

    log_chance: float
    lower: float
    upper: float
    at_lower: float  # the density there, over the category's chance
    at_upper: float
    lower_bend: float  # f′/f
    upper_bend: float


@kernel
def _centred_thresholds(gaps: Array) -> Array:
    """Thresholds with these gaps and mean zero."""
    thresholds, total = np.zeros(len(gaps) + 1), 0.0
    for index in range(len(gaps)):
        thresholds[index + 1] = thresholds[index] + gaps[index]
        total += thresholds[index + 1]
    for index in range(len(thresholds)):
        thresholds[index] -= total / len(thresholds)
    return thresholds


@inlined_kernel
def _interval(link: int, low: float, high: float, is_first: bool, is_last: bool) -> _Interval:
    upper = tails(link, high)
    if is_first:
        return _Interval(upper[0], low, high, 0.0, upper[2], upper[4], upper[4])
    if is_last:
        return _Interval(upper[1], low, high, upper[3], 0.0, upper[4], upper[4])
    lower = tails(link, low)
    # Subtract in whichever tail is the smaller, to keep the digits.
    is_low = lower[0] < lower[1]
    larger, smaller = (upper[0], lower[0]) if is_low else (lower[1], upper[1])
    fraction = -expm1(smaller - larger)
    at_lower = (lower[2] * (1 - fraction) if is_low else lower[3]) / fraction
    at_upper = (upper[2] if is_low else upper[3] * (1 - fraction)) / fraction
    return _Interval(larger + log(fraction), low, high, at_lower, at_upper, lower[4], upper[4])


@kernel
def _ends(y: Array, predictor: Array, parameters: Array) -> Array:
    """By rows: its category's two ends on the standard latent scale, and how fast they move."""
    thresholds, scales = _centred_thresholds(parameters[:-1, 0].copy()), parameters[-1]
    ends, last = np.empty((3, len(y))), len(thresholds) - 1
    for row in range(len(y)):
        category, rate = int(y[row]), 1 / scales[min(row, len(scales) - 1)]
        ends[0, row] = (thresholds[max(category - 1, 0)] - predictor[row]) * rate
        ends[1, row] = (thresholds[min(category, last)] - predictor[row]) * rate
        ends[2, row] = rate
    return ends


@inlined_kernel
def _slope(cell: _Interval, lower: float, upper: float) -> float:
    """Of the log chance, as the two ends move at these rates."""
    return cell.at_upper * upper - cell.at_lower * lower


@inlined_kernel
def _curvature(cell: _Interval, first: tuple[float, float], second: tuple[float, float]) -> float:
    """Its negative second derivative, along two such straight movements."""
    lower, upper = cell.lower_bend * first[0] * second[0], cell.upper_bend * first[1] * second[1]
    bends = _slope(cell, lower, upper)
    return _slope(cell, first[0], first[1]) * _slope(cell, second[0], second[1]) - bends


@inlined_kernel
def _fill(out: Array, y: Array, link: int, ends: Array) -> None:
    """All but the slopes in the gaps. Those in the two ends take the ends' place."""
    last = len(out) - PARAMETERS
    for row in range(len(y)):
        cell = _interval(link, ends[0, row], ends[1, row], y[row] == 0, y[row] == last)
        rate = ends[2, row]
        out[DENSITY, row], out[SCORE, row] = cell.log_chance, -_slope(cell, rate, rate)
        # The expectation would cost a sum over all categories, and this is positive already.
        out[CURVATURE, row] = out[INFORMATION, row] = _curvature(cell, (rate, rate), (rate, rate))
        out[len(out) - 1, row] = -rate * _slope(cell, cell.lower, cell.upper)
        ends[0, row], ends[1, row] = _slope(cell, rate, 0.0), _slope(cell, 0.0, rate)


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, count = outcomes.y, len(parameters)
    ends = _ends(y, predictor, parameters)
    if link == LOGIT:
        _fill(out, y, LOGIT, ends)
    else:
        _fill(out, y, link, ends)
    for gap in range(count - 1):
        slopes, share_above = out[PARAMETERS + gap], (count - 1 - gap) / count
        for row in range(len(y)):
            moved = ends[0, row] * (y[row] > gap + 1) + ends[1, row] * (y[row] > gap)
            slopes[row] = moved + out[SCORE, row] * share_above


@kernel
def _about_scale(y: Array, link: int, predictor: Array, parameters: Array) -> Array:
    """The curvature in (η, log s) and in log s, less the parts whose expectation is zero."""
    standard, curvatures = _ends(y, predictor, parameters), np.empty((2, len(y)))
    for row in range(len(y)):
        low, high, rate = standard[0, row], standard[1, row], standard[2, row]
        cell = _interval(link, low, high, y[row] == 0, y[row] == len(parameters))
        ends = cell.lower, cell.upper
        curvatures[0, row] = _curvature(cell, (rate, rate), ends)
        curvatures[1, row] = _curvature(cell, ends, ends)
    return curvatures


class Cumulative(Ordinal):
    name = "cumulative"
    kernel = staticmethod(_rows)

    @property
    def _gaps(self) -> list[str]:
        return [f"gap[{category}]" for category in self.categories[1:-1]]

    @property
    def declared(self) -> tuple[Parameter, ...]:
        obstacle = "the thresholds are the same for all rows. Use cs() in the first formula."
        return *(Parameter(name, obstacle=obstacle) for name in self._gaps), SCALE

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        fractions = np.bincount(sample.y.astype(int), sample.weights) / sample.observations
        gaps = zip(self._gaps, np.diff(self.linked(np.cumsum(fractions)[:-1])), strict=True)
        of_gaps = {name: StartingValue(gap, sd_prior(2.5)) for name, gap in gaps}
        return of_gaps | super().starting_values(sample)

    def with_specific_effects(self) -> SpecificCumulative:
        if self.link != "logit" or self.name != "cumulative":
            raise FormulaError(
                "In a cumulative model, cs() needs the logit link and flexible thresholds. Use "
                "those, or family='sequential'."
            )
        return SpecificCumulative(self.link, self.categories, self.modelled)

    def extremes(self, outcomes: Outcomes) -> Array:
        return 1.0 * (outcomes.y == len(self.categories) - 1) - (outcomes.y == 0)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        mixed, pure = _about_scale(outcomes.y, self.link_code, predictor, parameters)
        return {(MEAN, "scale"): mixed, ("scale", "scale"): pure}

    def beyond(self, below: list[Any]) -> list[Any]:
        return [1 - chance for chance in below]

    @property
    def threshold_columns(self) -> list[str]:
        return ["threshold"]

    @property
    def threshold_loadings(self) -> Array:
        return np.ones((len(self.threshold_labels), 1))

    @property
    def threshold_matrix(self) -> Array:
        count = len(self._gaps)
        columns = [_centred_thresholds(unit) for unit in np.eye(count)]
        return np.reshape(columns, (count, count + 1)).T


@kernel
def _with_gaps(parameters: Array) -> Array:
    """From the spacing, the number of gaps and the scale, to the gaps and the scale."""
    count = int(parameters[1, 0])
    expanded = np.empty((count + 1, parameters.shape[1]))
    for gap in range(count + 1):
        for column in range(expanded.shape[1]):
            expanded[gap, column] = parameters[0 if gap < count else 2, column]
    return expanded


@kernel
def _equidistant_rows(
    out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array
) -> None:
    gaps = _with_gaps(parameters)
    free = np.empty((PARAMETERS + len(gaps), out.shape[1]))
    _rows(free, outcomes, link, predictor, gaps)
    out.fill(0.0)
    for part in range(len(free)):
        sums = out[len(out) - 1 if part == len(free) - 1 else min(part, PARAMETERS)]
        for row in range(len(sums)):
            sums[row] += free[part, row]


class EquidistantCumulative(Cumulative):
    name = "cumulative(threshold='equidistant')"
    kernel = staticmethod(_equidistant_rows)

    @property
    def declared(self) -> tuple[Parameter, ...]:
        obstacle = "the thresholds are the same for all rows. Write 'scale ~ ...'."
        # Two categories have one threshold, and so no spacing to estimate.
        spacing = Parameter("spacing", None if self._gaps else 1.0, obstacle)
        return spacing, Parameter("gaps", len(self._gaps), obstacle), SCALE

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        initials = super().starting_values(sample)
        start = float(np.mean([initials[name].start for name in self._gaps] or 1.0))
        return initials | {"spacing": StartingValue(start, sd_prior(2.5))}

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        return super().information(outcomes, predictor, _with_gaps(parameters), of_mean)

    @property
    def threshold_matrix(self) -> Array:
        by_gaps = super().threshold_matrix.sum(axis=1)
        return np.outer(by_gaps, [constant.name == "spacing" for constant in self.constants])

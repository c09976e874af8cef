"""A hazard's timeline, from the times of the events and the numbers at risk.

Nothing else of the rows counts, so the timeline stays the same if a spell is cut in two or equal
rows are tallied, and it moves along with the unit and the origin of time.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesmixed.common import Array, DataError, stages_reached
from bayesmixed.families.records import Response
from bayesmixed.families.timeline import SAME_TIME, Grid, Timeline

# The fractions of the events after which an interval ends. Early ones are short, since log time
# runs fastest there. Long ones are cut again, to this fraction of all time.
_SHARES, _LONGEST = np.r_[1 / 160, 1 / 80, 1 / 40, np.arange(1, 20) / 20], 0.1
_WHILE_ENTERING = 0.6 ** np.arange(1, 9)
_SINGLE_CELLS = 40  # up to so many cells, each is an interval
FEW_CELLS = 20  # up to so many, the baseline can take any value in each
_MANY_TIES = 4  # so many events at one time have gathered since the time before
_EARLY = 10  # the first times of events, from which their early rate is taken
_MISSING = 30  # a wait in which that rate would have given so many events had no hazard
_MOST_HEAPS = 30
_SHORTEST_GAP = 0.02  # of all time, for a stretch with nobody at risk to be left out


class Events(NamedTuple):
    """By distinct time."""

    times: Array
    counts: Array
    at_risk: Array

    @property
    def filling(self) -> int:
        """How many of them come before half of the largest risk set has entered."""
        return int(np.argmax(self.at_risk >= self.at_risk.max() / 2))


class TimeScale(NamedTuple):
    timeline: Timeline
    heaps: Array  # the intervals of single times with far more events than the times around them
    has_few_cells: bool  # each of which is an interval


def events_of(response: Response) -> Events:
    y, weights, is_event = response.y, response.weights, np.isnan(response.lower)
    # Whole weights repeat their rows. Others make no ties.
    counts = np.ones(len(y)) if (weights % 1).any() else weights
    entry = _entries(response)
    rounding = SAME_TIME * (y.max() - entry.min())
    order = np.argsort(y[is_event])
    times = y[is_event][order]
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > rounding)
    tied, times = np.add.reduceat(counts[is_event][order], firsts), times[firsts]

    def before(values: Array) -> Array:
        places = np.searchsorted(times, values + rounding, "right")
        return np.cumsum(np.bincount(places, counts, len(times) + 1))[:-1]

    entered = before(np.where(entry <= entry.min() + rounding, -np.inf, entry))
    return Events(times, tied, np.maximum(entered - before(y), tied))


def find_time_scale(response: Response, events: Events, steps: Array, label: str) -> TimeScale:
    """`steps` are the times at which a term jumps."""
    (origin, end), times = limits_of(response).tolist(), events.times
    heaps = _heaps(events, np.ones(len(times)), origin)
    width = _resolution(events, heaps, origin) if len(times) else 0.0
    if len(times) < 3 and not width:
        raise DataError(
            f"{label} has events at fewer than three different times, which leaves no hazard to "
            "model. In Surv(), 1 marks an event; in cens(), it marks a censored row."
        )
    onset, gaps = _onset(events, origin, width), _gaps(response, origin, end)
    if width:
        grid = _grouped_grid(events, onset, width, gaps[:, 1])
        heaps = _heaps(events, grid.cell(times)[1], origin)
    else:
        grid = _grid_of_heaps(times, heaps | (times <= origin), onset)
    end = grid.down(np.array([end])).item()
    cuts = _all_cells(grid, end) if width else None
    has_few_cells = cuts is not None and len(cuts) <= FEW_CELLS
    if has_few_cells:
        heaps[[0, -1]] = False  # the baseline's ends are free enough
    if cuts is None:
        cuts = _equal_shares(Events(*(part[~heaps] for part in events)), onset, end)
        if events.filling:  # few events mark the time in which the rows enter, however it changes
            cuts = np.r_[cuts, onset + (times[events.filling] - onset) * _WHILE_ENTERING]
    alone = times[heaps | (times <= origin)]
    cuts = np.r_[grid.down(np.r_[cuts, steps, gaps.ravel()]), grid.cell(alone)[0], alone]
    rounding = SAME_TIME * (end - onset)
    cuts = np.sort(cuts[(cuts > onset + rounding) & (cuts < end - rounding)])
    edges = np.r_[onset, cuts[np.diff(cuts, prepend=-np.inf) > rounding], end]
    middles = (edges[:-1] + edges[1:]) / 2
    is_seen = np.searchsorted(grid.down(gaps.ravel()), middles) % 2 == 0
    starts, ends = edges[:-1][is_seen], edges[1:][is_seen]
    # A cell stands for the time that is recorded for it, which is its end.
    moments = (starts + grid.width_after(starts) + ends) / 2
    moments[ends <= origin + rounding] = origin
    timeline = Timeline(
        origin, tuple(starts.tolist()), tuple(ends.tolist()), tuple(moments.tolist()), grid
    )
    return TimeScale(timeline, timeline.interval_of(times[heaps]), has_few_cells)


def limits_of(response: Response) -> Array:
    """The earliest entry and the last exit."""
    return np.array([_entries(response).min(), response.y.max()])


def _entries(response: Response) -> Array:
    return response.entry if len(response.entry) else np.zeros(len(response.y))


def _heaps(events: Events, widths: Array, origin: float) -> Array:
    """Mark the times whose events a smooth hazard cannot account for, and whose jump in the
    survival curve exceeds the noise there."""
    times, counts, at_risk = events
    if len(times) < 3:
        return np.zeros(len(times), dtype=bool)
    exposure = at_risk * widths
    beside = np.median(sliding_window_view(np.pad(counts / exposure, 3, "reflect"), 3), axis=1)
    expected = np.maximum(beside[:-4], beside[4:]) * exposure
    excess = counts - expected
    # No cell is known for the origin, so fewer events there need a hazard of their own.
    least = np.where(times <= origin, 2, 4 * np.sqrt(expected + 1))
    marks = (excess > np.maximum(2 * expected, least)) & (excess**2 > np.cumsum(counts))
    marks &= counts < at_risk  # or its hazard would be infinite
    marks[np.argsort(-excess * marks, kind="stable")[_MOST_HEAPS:]] = False
    return marks


def _resolution(events: Events, heaps: Array, origin: float) -> float:
    """The usual width of a cell if the times are grouped, or else 0.

    They are if many events share each time, or if ties are common and lie on a regular grid.
    Equal rows alone make ties too, but at irregular times.
    """
    counts, gaps = events.counts[~heaps], np.diff(events.times, prepend=origin)
    if len(gaps) > 1:
        gaps[0] = gaps[1]  # the wait for the first event says nothing of the grid
    gaps = gaps[~heaps]
    if counts @ counts < 1.5 * counts.sum():
        return 0.0
    order = np.argsort(gaps)
    ties = np.cumsum(counts[order] - 1)
    usual = float(gaps[order][np.searchsorted(ties, ties[-1] / 2)])
    return usual if usual <= 1.25 * gaps.min() or counts.mean() >= 3 else 0.0


def _onset(events: Events, origin: float, width: float) -> float:
    """When the hazard begins: at the origin, a cell before it if there are events at it, or a cell
    before the first event if the wait for that is far too long for the rate that follows."""
    times, counts = events.times[: _EARLY + 1], events.counts[: _EARLY + 1]
    if len(times) == 1:
        return origin
    spacing = float(np.ptp(times)) / (len(times) - 1)
    width = min(width, times[1] - times[0]) or spacing
    missing = (times[0] - origin - width) * counts[1:].mean() / spacing
    is_late = missing > _MISSING and not events.filling and times[0] - origin > 1.5 * width
    return float(times[0] - width) if is_late or times[0] <= origin else origin


def _gaps(response: Response, origin: float, end: float) -> Array:
    """The starts and ends, in two columns, of the long stretches at which nobody was at risk."""
    order = np.argsort(entry := _entries(response))
    left, entered = np.maximum.accumulate(response.y[order])[:-1], entry[order][1:]
    return np.column_stack([left, entered])[entered - left > _SHORTEST_GAP * (end - origin)]


def _grouped_grid(events: Events, onset: float, width: float, returns: Array) -> Grid:
    """Each time of events ends a cell, and so does each time at which observation resumes."""
    knots = np.union1d(np.r_[onset, events.times], returns[returns > onset])
    parts = np.round(np.diff(knots) / width).clip(1)
    parts[np.isin(knots[1:], events.times[events.counts >= _MANY_TIES])] = 1
    widths = np.diff(knots) / parts
    return Grid(tuple(knots.tolist()), (*widths.tolist(), float(widths[-1])))


def _grid_of_heaps(times: Array, heaps: Array, onset: float) -> Grid:
    """Exact times, but for a cell that reaches from each heap back to the event before it."""
    before = np.r_[onset, times[:-1]]
    widths = dict.fromkeys(times[heaps].tolist(), 0.0)
    widths |= zip(before[heaps].tolist(), (times - before)[heaps].tolist(), strict=True)
    return Grid(tuple(sorted(widths)), tuple(widths[knot] for knot in sorted(widths)))


def _all_cells(grid: Grid, end: float) -> Array | None:
    """Their ends, unless there are too many."""
    knots, widths = np.array(grid.knots), np.array(grid.widths)
    parts = np.round(np.diff(knots, append=end) / widths).clip(0)
    if parts.sum() > _SINGLE_CELLS:
        return None
    source, index = stages_reached(parts.astype(int))
    return knots[source] + (index + 1) * widths[source]


def _equal_shares(events: Events, onset: float, end: float) -> Array:
    """Cuts halfway between the times of events: were intervals to end at events, scarce ones would
    lengthen every time at risk alike."""
    times, fractions = events.times, np.cumsum(events.counts) / events.counts.sum()
    last = np.unique(np.searchsorted(fractions, _SHARES - 1e-9))
    last = last[last < len(times) - 1]
    edges = np.r_[onset, (times[last] + times[last + 1]) / 2, end]
    parts = np.ceil(np.diff(edges) / np.ptp(edges) / _LONGEST - 1e-9).astype(int)
    source, index = stages_reached(parts)
    cuts = edges[source] + np.diff(edges)[source] * index / parts[source]
    # Before the first event, there is nothing to tell intervals apart.
    return cuts[cuts > times[0]]

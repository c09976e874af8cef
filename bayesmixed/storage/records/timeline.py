"""A hazard's intervals, and the grid of its times."""

import numpy as np

from bayesmixed.families.timeline import Grid, Timeline
from bayesmixed.storage.plain import Plain, Record, require


def timeline_record(timeline: Timeline) -> Plain:
    return {
        "origin": timeline.origin,
        "starts": np.array(timeline.starts),
        "ends": np.array(timeline.ends),
        "moments": np.array(timeline.moments),
        "knots": np.array(timeline.grid.knots, dtype=float),
        "widths": np.array(timeline.grid.widths, dtype=float),
        "counts_from_entry": timeline.counts_from_entry,
    }


def timeline_from(family: Record) -> Timeline:
    """From the family's record."""
    if not family.has("timeline"):
        return _from_breaks(family.values("categories", float))
    record = family.record("timeline")
    starts, knots = record.floats("starts", (None,)), record.floats("knots", (None,))
    ends, moments = (record.floats(key, starts.shape) for key in ("ends", "moments"))
    widths, edges = record.floats("widths", knots.shape), np.c_[starts, ends].ravel()
    require(len(starts) and (np.diff(edges) >= 0).all(), "a hazard has its intervals")
    require((np.diff(knots) > 0).all() and (widths >= 0).all(), "a hazard's cells are in order")
    return Timeline(
        record.number("origin"),
        tuple(starts.tolist()),
        tuple(ends.tolist()),
        tuple(moments.tolist()),
        Grid(tuple(knots.tolist()), tuple(widths.tolist())),
        record.flag("counts_from_entry"),
    )


def _from_breaks(breaks: tuple[float, ...]) -> Timeline:
    """Before version 4, times were exact, and all counted from zero."""
    require(len(breaks) >= 2 and sorted(breaks) == list(breaks), "a hazard has its intervals")
    moments = tuple(np.convolve(breaks, [0.5, 0.5], "valid").tolist())
    return Timeline(0.0, (0.0, *breaks[1:-1]), breaks[1:], moments, counts_from_entry=False)

"""The time of a hazard model: its intervals, and the grid on which events are recorded.

The hazard is constant within each *interval*, and zero before the first and between any two that
do not touch. Where times are grouped, an event is known only to lie in the *cell* of the grid that
ends at its recorded time. A row is then at risk in the cells whose ends it was seen at, as in
Kaplan and Meier's estimate. Events at the origin have a cell of their own before it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.records import Response

SAME_TIME = 1e-9  # of the whole span: times this close differ by rounding only
_SAME_CELL = 1e-5  # likewise, of a cell


class Spells(NamedTuple):
    """The observations on the grid."""

    entry: Array
    exit: Array  # survived for certain
    width: Array  # of the next cell, in which the event lies; 0 if it is exact or there is none
    first: Array  # the interval of the entry
    last: Array  # and that of the event, or else of the exit


@dataclass(frozen=True)
class Grid:
    """After each knot, cells of one width follow up to the next. A width of 0 marks exact times."""

    knots: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()

    def down(self, times: Array) -> Array:
        """The last end of a cell that each time has reached, or the time itself if it is exact."""
        knot, width = self._stretch(times, "right")
        with np.errstate(all="ignore"):
            cells = np.floor((times - knot) / width + _SAME_CELL)
            return np.where(width > 0, knot + cells * width, times)

    def cell(self, times: Array) -> tuple[Array, Array]:
        """The start and the width of the cell of an event at each time."""
        knot, width = self._stretch(times, "left")
        with np.errstate(all="ignore"):
            cells = np.ceil((times - knot) / width - _SAME_CELL).clip(1) - 1
            return np.where(width > 0, knot + cells * width, times), width

    def width_after(self, times: Array) -> Array:
        return self._stretch(times, "right")[1]

    def _stretch(self, times: Array, side: Any) -> tuple[Array, Array]:
        knots, widths = np.r_[0.0, self.knots], np.r_[0.0, self.widths]
        # A time that rounding has moved off a knot counts as on it.
        beside = np.where(widths > 0, widths, np.inf)
        slack = _SAME_CELL * np.minimum(beside[:-1], beside[1:])
        places = np.searchsorted(knots[1:] + (slack if side == "left" else -slack), times, side)
        return knots[places], widths[places]


@dataclass(frozen=True)
class Timeline:
    """The last interval goes on without end."""

    origin: float  # the earliest entry
    starts: tuple[float, ...]
    ends: tuple[float, ...]
    moments: tuple[float, ...]  # at which the terms are evaluated for each interval
    grid: Grid = Grid()
    counts_from_entry: bool = True  # whether predictions do; not so in files before version 4

    def __len__(self) -> int:
        return len(self.moments)

    @cached_property
    def lengths(self) -> Array:
        return np.subtract((*self.ends[:-1], np.inf), self.starts)

    @cached_property
    def _rounding(self) -> float:
        return SAME_TIME * (self.ends[-1] - self.starts[0])

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The stretches within it at which nobody was at risk."""
        return [(a, b) for a, b in zip(self.ends, self.starts[1:], strict=False) if a < b]

    def interval_of(self, times: Array) -> Array:
        return np.searchsorted(self.ends[:-1], times - self._rounding)

    def entered(self, entry: Array) -> Array:
        """Whoever enters at the origin is at risk of the events there."""
        return np.where(entry <= self.origin + self._rounding, self.starts[0], entry)

    def times_at_risk(self, times: Any) -> Any:
        """How much of each time lies in each interval, along a new last axis; also for tensors."""
        return (times[..., None] - np.array(self.starts)).clip(0, self.lengths)

    def cumulative(self, hazards: Array, times: Array, entry: Array) -> Array:
        """From the entry to the time, for hazards whose last axis is by intervals."""
        spent = self.times_at_risk(times) - self.times_at_risk(self.entered(entry))
        return np.einsum("...k,...k->...", hazards, spent.clip(0), optimize=True)

    def time_to_event(
        self, hazards: Array, entry: Array, rng: np.random.Generator, multiples: Any = 1.0
    ) -> Array:
        """One draw for each multiple of a set of hazards, given survival to the entry."""
        before = np.cumsum(hazards[..., :-1] * self.lengths[:-1], axis=-1)
        before = np.concatenate([np.zeros((*hazards.shape[:-1], 1)), before], axis=-1)
        survived = self.cumulative(hazards, self.entered(entry), np.array(self.origin))
        reached = survived + rng.standard_exponential(np.shape(survived * multiples)) / multiples
        last = np.zeros(reached.shape, np.int32)
        for interval in range(1, len(self)):
            last += reached > before[..., interval]
        hazard, start = (
            np.take_along_axis(v, last[..., None], -1)[..., 0] for v in (hazards, before)
        )
        return (np.take(self.starts, last) + (reached - start) / hazard).clip(self.origin)

    def spells(self, response: Response) -> Spells:
        y, is_event = response.y, np.isnan(response.lower)
        start, width = self.grid.cell(y)
        exit, width = np.where(is_event, start, self.grid.down(y)), width * is_event
        entry = response.entry if len(response.entry) else np.full(len(y), self.origin)
        entry = np.minimum(self.grid.down(self.entered(entry)), exit)
        last = self.interval_of(exit + width)
        first = np.searchsorted(self.ends[:-1], entry + self._rounding, "right")
        return Spells(entry, exit, width, np.minimum(first, last), last)

"""The model's columns, read from the caller's table, and the rows that are usable."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing, suggestion, warn
from bayesmixed.data.dtypes import as_times
from bayesmixed.data.labels import holds_labels, warn_of_lost_digits
from bayesmixed.data.tables import Source, as_source
from bayesmixed.data.times import in_utc, on_clock_of, zone_of
from bayesmixed.design.series import needs_positions, with_positions
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import Columns, Formula, model_columns
from bayesmixed.residuals.times import POSITION


def read_columns(
    data: Any, names: Iterable[str], cures: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Copy the named columns as numbers, dates, durations, categories or text.

    `cures` holds, by name, another way out if that column is absent.
    """
    source, columns = as_source(data), {}
    for name in dict.fromkeys(names):
        if name not in source.names:
            advice = f"{_why_absent(name, source)} {(cures or {}).get(name, '')}".rstrip()
            raise DataError(f"The data have no column {name!r}. {advice}")
        if source.names.count(name) > 1:
            raise DataError(f"The data have several columns called {name!r}. Rename all but one.")
        columns[name] = source.column(name)
    plain = pd.DataFrame(columns, index=pd.RangeIndex(len(source.index)))
    return plain.set_axis(source.index)


def columns_of(source: Source) -> Columns:
    return Columns(source.names, lambda name: holds_labels(read_columns(source, [name])[name]))


def read_fitted_rows(
    source: Source, formulas: Sequence[Formula]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The formulas' columns, and what the fit must remember of them to read new rows alike."""
    frame = read_columns(source, model_columns(formulas))
    for name in dict.fromkeys(name for formula in formulas for name in formula.number_columns()):
        if holds_labels(frame[name]):
            frame[name] = as_times(frame[name], name)
    for name in dict.fromkeys(name for formula in formulas for name in formula.label_columns()):
        warn_of_lost_digits(frame[name], name)
    if needs_positions(formulas[0]):
        # A part of the fitted rows, such as a fold, brings its positions along.
        frame = (
            frame.assign(**{POSITION: source.column(POSITION).array})
            if POSITION in source.names
            else with_positions(frame, formulas[0])
        )
    dates = [name for name in frame if frame[name].dtype.kind == "M"]
    return frame, {f"zone:{name}": zone_of(frame[name]) for name in dates}


def read_new_rows(
    structure: Structure, data: Any, names: Iterable[str], cures: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """The named columns, with their times on the clocks of the fit."""
    source, names = as_source(data), list(names)
    lacks_positions = POSITION in names and POSITION not in source.names
    frame = read_columns(source, [k for k in names if k != POSITION or not lacks_positions], cures)
    labels = {name for formula in structure.formulas for name in formula.label_columns()}
    for name in frame:
        zone, kind = (structure.learnt.get(f"{key}:{name}") for key in ("zone", "kind"))
        if zone is not None or kind in ("date", "duration"):
            frame[name] = as_times(frame[name], name)
            if frame[name].dtype.kind == "M" and frame[name].notna().any() and kind != "duration":
                frame[name] = _in_zone(frame[name], zone, name)
        if name in labels:
            warn_of_lost_digits(frame[name], name)
    return with_positions(frame, structure.formula)[names] if lacks_positions else frame


def _in_zone(times: pd.Series, fitted: str | None, name: str) -> pd.Series:
    """`fitted` is None where a saved fit holds no record of its zone."""
    given = zone_of(times)
    if bool(given) == bool(fitted):
        return times.dt.tz_convert(fitted) if given else times
    if fitted:
        warn(
            f"{name} has no time zone, but had {fitted} in the fit. Read it as local time there; "
            "give it a zone with tz_localize to be sure."
        )
        return on_clock_of(times, fitted, name)
    if fitted is None:
        warn(
            f"The saved fit does not say whether {name} had a time zone. Converted it to UTC, "
            "which is right if it had one. Otherwise drop the zone with tz_localize(None)."
        )
        return in_utc(times)
    warn(
        f"{name} has the time zone {given}, but had none in the fit. Read it as the clocks in "
        f"{given} show it; drop the zone with tz_localize(None) to be sure."
    )
    return times.dt.tz_localize(None)


def complete_rows(frame: pd.DataFrame) -> Array:
    return frame.notna().all(axis="columns").to_numpy(copy=True)


def usable_rows(frame: pd.DataFrame, lacks: Mapping[str, Array]) -> tuple[Array, dict[str, int]]:
    """Mark the complete rows that lack nothing else either, and count the others by cause."""
    gaps = {f"{name} is missing": frame[name].isna().to_numpy() for name in frame.columns}
    gaps |= lacks
    counts = {cause: int(rows.sum()) for cause, rows in gaps.items()}
    return ~np.any(list(gaps.values()), axis=0), counts


def report_dropped(used: int, total: int, counts: Mapping[str, int]) -> None:
    causes = "; ".join(f"{cause} in {count}" for cause, count in counts.items() if count)
    if not used:
        raise DataError(f"There are no rows to fit ({causes or 'the data are empty'}).")
    if used < total:
        warn(f"Dropped {total - used} of {total} rows: {causes}.")


def _why_absent(name: str, source: Source) -> str:
    if name in source.index.names:
        return "It is in the index: call reset_index() first."
    if len(source.names) == 1 and name in source.names[0]:
        return f"Their one column is {listing(source.names)}: was the file's separator right?"
    return suggestion(name, source.names)

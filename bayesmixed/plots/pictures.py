"""A table of estimates, laid out over an axis, colours and panels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import Covariates, by_name
from bayesmixed.plots import style

_MOST_PANELS, _MOST_COLOURS = 24, 12
_FEW_VALUES = (0.1, 0.5, 0.9)  # the quantiles of a number that is not on the axis


class Picture(NamedTuple):
    """One panel. Its columns go by their positions, since their names come from the data."""

    table: pd.DataFrame
    x: int | None
    is_curve: bool
    colours: int | None
    title: str
    label: str  # of the vertical axis


def drawable(covariates: Covariates, at: Any) -> tuple[dict[str, Any], bool]:
    """`at` with the axis's column first, and whether that is a number. Any further number that has
    many values gets a few."""
    named = by_name(at)
    counts = {
        name: len(covariates.given(name, values))
        for name, values in named.items()
        if name in covariates.frame
    }
    varying = [name for name in counts if counts[name] > 1]
    numbers = [name for name in varying if counts[name] > 2 and not covariates.is_discrete(name)]
    for name in numbers[1:]:
        if named[name] is None and counts[name] > len(style.COLOURS):
            few = covariates.frame[name].quantile(_FEW_VALUES, interpolation="nearest")
            named[name] = few.drop_duplicates()
    first = (numbers or varying)[:1]
    return {name: named[name] for name in (*first, *named)}, bool(numbers)


def pictures(
    table: pd.DataFrame,
    places: Sequence[int],
    is_curve: bool,
    label: str,
    apart: Sequence[int] = (),
) -> list[Picture]:
    """Of the columns at these places, the first that varies is the axis and the next gives the
    colours. The others, and those `apart`, give the panels."""
    varying = [place for place in places if table.iloc[:, place].nunique() > 1] or list(places[:1])
    x, colours = [*varying, None, None][:2]
    keys = [table.iloc[:, place] for place in (*apart, *varying[2:])]
    groups = list(table.groupby(keys, sort=False, observed=True)) if keys else [((), table)]
    many = table.iloc[:, colours].nunique() if colours is not None else 0
    if len(groups) > _MOST_PANELS or many > _MOST_COLOURS:
        raise ValueError(
            f"The figure would have {len(groups)} panel(s) of {many or 1} colour(s), which nobody "
            "could read. Choose fewer values, as in at={'time': None, 'site': ['a', 'b']}."
        )
    found = []
    for values, rows in groups:
        parts = [
            style.level_text(value)
            if index < len(apart)
            else f"{style.plain_text(key.name)} = {style.level_text(value)}"
            for index, (key, value) in enumerate(zip(keys, values, strict=True))
        ]
        found.append(Picture(rows, x, is_curve, colours, ", ".join(parts), label))
    return found


def draw_picture(ax: Any, picture: Picture, null: float | None = None, legend: bool = True) -> None:
    """A curve is thicker where its band leaves out `null`."""
    table, x, is_curve, colours, title, label = picture
    if null is not None:
        style.zero_line(ax, null)
    series = [(None, table)]
    if colours is not None:
        series = list(table.groupby(table.iloc[:, colours], sort=False, observed=True))
    for index, (value, rows) in enumerate(series):
        shade, name = style.colour(index), None if colours is None else style.level_text(value)
        if not is_curve:
            places = pd.Series([""], name="") if x is None else rows.iloc[:, x]
            style.draw_ranges(ax, places, rows, shade, name, style.dodge(index, len(series)))
            continue
        rows = rows.iloc[np.argsort(rows.iloc[:, x].to_numpy())]
        style.draw_band(ax, rows.iloc[:, x], rows, shade, name, linestyle=style.line_style(index))
        if null is not None:
            clear = rows.estimate.where((rows.lower > null) | (rows.upper < null))
            ax.plot(style.positions(rows.iloc[:, x]), clear, color=shade, linewidth=3)
    ax.set_ylabel(style.axis_title(label))
    ax.set_title(title, fontsize="medium")
    if colours is not None and legend:
        style.legend_above(ax, table.columns[colours])


def share_heights(axes: Any) -> None:
    """Give the panels one vertical range."""
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())

"""The values at which to draw a model, and their table's layout over axis, colours and panels."""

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
    """`at` with the axis's column first, and whether that is a number. Any other number that has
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


def grid_over(values: pd.Series) -> pd.Series:
    """Sixty equally spaced values over a column's range, or else its distinct values."""
    if values.dtype.kind not in "iufMm" or values.min() == values.max():
        return values.drop_duplicates().sort_values()
    low, high = values.min(), values.max()
    return pd.Series(low + (high - low) * np.linspace(0, 1, 60), name=values.name)


def is_continuous(fit: Any, column: str) -> bool:
    """Whether the model can be evaluated between the column's values."""
    structure = fit._structure
    parametric = structure.fixed.parametric
    parts = [expression for part in parametric.columns for expression, _ in part.parts]
    factors = [expression for expression in parts if expression.label in parametric.levels]
    factors += [smooth.spec.covariates[0] for smooth in structure.smooths if smooth.levels]
    factors += [smooth.spec.by for smooth in structure.smooths if smooth.by_levels]
    coded = {name for factor in factors for name in factor.columns}
    return f"kind:{column}" in structure.learnt and column not in coded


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
    panels = []
    for values, rows in groups:
        texts = [style.level_text(value) for value in values]
        parts = [f"{style.plain_text(k.name)} = {v}" for k, v in zip(keys, texts, strict=True)]
        parts[: len(apart)] = texts[: len(apart)]
        panels.append(Picture(rows, x, is_curve, colours, ", ".join(parts), label))
    return panels


def draw_picture(ax: Any, picture: Picture, null: float | None = None, legend: bool = True) -> None:
    """A curve is thicker where its band leaves out `null`."""
    table, x, is_curve, colours, title, label = picture
    if null is not None:
        style.zero_line(ax, null)
    series = [(None, table)]
    if colours is not None:
        series = list(table.groupby(table.iloc[:, colours], sort=False, observed=True))
    for index, (value, rows) in enumerate(series):
        name = None if colours is None else style.level_text(value)
        if not is_curve:
            places = pd.Series([""], name="") if x is None else rows.iloc[:, x]
            style.draw_ranges(ax, places, rows, name, index, len(series))
            continue
        rows = rows.iloc[np.argsort(rows.iloc[:, x].to_numpy())]
        style.draw_band(ax, rows.iloc[:, x], rows, name, index)
        if null is not None:
            clear = rows.estimate.where((rows.lower > null) | (rows.upper < null))
            ax.plot(style.positions(rows.iloc[:, x]), clear, color=style.colour(index), linewidth=3)
    ax.set_ylabel(style.axis_title(label))
    ax.set_title(title, fontsize="medium")
    if colours is not None and legend:
        style.legend_above(ax, table.columns[colours])

"""What all figures share."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DATA = "0.35"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain_text(label: object) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def panels(
    count: int,
    axes: Any = None,
    size: tuple[float, float] = (3.7, 3.0),
    most: int = 3,
    shared: bool = False,
) -> Any:
    """The caller's axes as a flat array, or as many new ones."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
        return axes[:count]
    from matplotlib import pyplot

    columns = min(count, most if count != 4 else 2)
    rows = math.ceil(count / columns)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        sharex=shared,
        sharey=shared,
        squeeze=False,
        layout="constrained",
        figsize=(size[0] * columns + 0.4, size[1] * rows + 0.2),
    )
    for ax in grid.flat[count:]:
        figure.delaxes(ax)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def positions(values: pd.Series) -> pd.Series:
    """Values as an axis takes them: durations in days, and labels as text."""
    if values.dtype.kind == "m":
        return (values / pd.Timedelta(days=1)).rename(f"{values.name} (days)")
    if values.dtype.kind == "M":
        return values
    return (
        values.astype(float)
        if values.dtype.kind in "biuf"
        else values.astype(object).map(plain_text)
    )


def label_x(ax: Any, values: pd.Series) -> None:
    ax.set_xlabel(plain_text(values.name))
    if values.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(values.dt.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, values.dt.tz))


def zero_line(ax: Any) -> None:
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)


def draw_band(
    ax: Any, x: pd.Series, table: pd.DataFrame, shade: str, label: Any = None, **line: Any
) -> None:
    x = positions(x)
    ax.fill_between(x, table["lower"], table["upper"], color=shade, alpha=0.2, linewidth=0)
    ax.plot(
        x,
        table["estimate"],
        color=shade,
        label=None if label is None else plain_text(label),
        **line,
    )
    label_x(ax, x)


def draw_ranges(
    ax: Any, x: pd.Series, table: pd.DataFrame, shade: str, label: Any = None, shift: float = 0
) -> None:
    """Points with intervals, for levels."""
    places = np.arange(len(x))
    ax.vlines(places + shift, table["lower"], table["upper"], color=shade, alpha=0.6, linewidth=1)
    ax.plot(
        places + shift,
        table["estimate"],
        "o",
        color=shade,
        markersize=3,
        label=None if label is None else plain_text(label),
    )
    if len(x) <= 25:
        crowded = sum(len(str(value)) + 1 for value in x) > 40
        ax.set_xticks(
            places,
            [plain_text(value) for value in x],
            rotation=90 * crowded,
            fontsize="x-small" if crowded else None,
        )
    else:
        ax.set_xticks([])
    ax.set_xlabel(plain_text(x.name))


def dot_size(count: int) -> float:
    return float(np.clip(300 / np.sqrt(count) / 2, 1, 14))


def draw_quantiles(ax: Any, values: Any, label: str) -> None:
    """With the line through the quartiles."""
    quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    low, high = np.quantile(values, [0.25, 0.75])
    ax.plot(
        quantiles,
        (low + high) / 2 + (high - low) / 1.349 * quantiles,
        color="0.7",
        linewidth=1,
        zorder=0,
    )
    ax.scatter(
        quantiles,
        np.sort(values),
        s=dot_size(len(values)),
        color=colour(0),
        linewidths=0,
    )
    ax.set(xlabel="Normal quantile", ylabel=plain_text(label))

"""Smooths with their bands."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def plain_text(label: object) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def panels(count: int, axes: Any = None) -> Any:
    """The caller's axes as a flat array, or as many new ones."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
        return axes[:count]
    from matplotlib import pyplot

    columns = min(count, 3 if count != 4 else 2)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(3.6 * columns + 0.4, 3 * rows), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def draw_band(ax: Any, curve: pd.DataFrame, colour: str, label: str | None = None) -> None:
    x = curve.iloc[:, 0]
    if x.dtype.kind == "m":
        x = (x / pd.Timedelta(days=1)).rename(f"{x.name} (days)")
    ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, curve["estimate"], color=colour, label=label)
    ax.set_xlabel(plain_text(x.name))
    if x.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def plot_curves(curves: Mapping[str, pd.DataFrame], axes: Any) -> Any:
    if not curves:
        raise ValueError("The model has no smooth terms to plot.")
    axes = panels(len(curves), axes)
    for ax, (label, curve) in zip(axes, curves.items(), strict=True):
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        draw_band(ax, curve, COLOURS[0])
        ax.set_ylabel(plain_text(label))
    return axes

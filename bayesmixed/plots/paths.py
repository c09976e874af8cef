"""How a boosting fit builds up."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.plots import style

_LEGEND_ROWS = 12


def plot_path(
    slopes: pd.DataFrame, sizes: pd.DataFrame, criterion: pd.Series, stop: int, axes: Any
) -> Any:
    """By steps: the parametric coefficients, and the curves' sizes."""
    slopes, sizes = (table.loc[:, table.any()] for table in (slopes, sizes))
    entered = pd.concat([slopes, sizes], axis="columns")
    columns = int(np.ceil(entered.shape[1] / _LEGEND_ROWS))
    legend_width = columns * (0.6 + 0.07 * max(map(len, entered), default=0))
    build_up, curve = axes = style.panels(2, axes, margin=0.4 + legend_width)
    for index, (label, values) in enumerate(entered.items()):
        line = {"color": style.colour(index), "label": style.plain_text(label)}
        build_up.plot(values, style.line_style(index), **line)
    style.zero_line(build_up)
    kinds = ["coefficient"] * (not slopes.empty) + ["root mean square of a curve"] * (
        not sizes.empty
    )
    build_up.set(xlabel="Step", ylabel=style.axis_title(", or ".join(kinds).capitalize()))
    if entered.shape[1]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        style.legend(build_up, fontsize="small", ncols=columns, **beside)
    curve.plot(criterion, color=style.COLOURS[0])
    curve.set(xlabel="Step", ylabel=criterion.name)
    for ax in axes:
        ax.axvline(stop, color=style.DATA, linestyle="--", linewidth=1)
        above = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        ax.text(stop, 1.01, "stop", color=style.DATA, fontsize="small", **above)
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    return axes

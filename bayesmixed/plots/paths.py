"""How a boosting fit builds up."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.plots.style import COLOURS, colour, legend, line_style, panels, plain_text

_LEGEND_ROWS = 12


def plot_path(sizes: pd.DataFrame, criterion: pd.Series, axes: Any) -> Any:
    entered = sizes.loc[:, sizes.iloc[-1] > 0]
    columns = int(np.ceil(entered.shape[1] / _LEGEND_ROWS))
    legend_width = columns * (0.6 + 0.07 * max(map(len, entered), default=0))
    build_up, curve = axes = panels(2, axes, margin=0.4 + legend_width)
    for index, (label, values) in enumerate(entered.items()):
        build_up.plot(values, line_style(index), color=colour(index), label=plain_text(label))
    build_up.set(xlabel="Step", ylabel="Root mean square of the term")
    if entered.shape[1]:
        legend(build_up, fontsize="small", ncols=columns, loc="upper left", bbox_to_anchor=(1, 1))
    curve.plot(criterion, color=COLOURS[0])
    curve.set(xlabel="Step", ylabel=criterion.name)
    for ax in axes:
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    return axes

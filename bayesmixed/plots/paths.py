"""How a boosting fit builds up."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.plots.style import COLOURS, colour, panels, plain_text


def plot_path(sizes: pd.DataFrame, criterion: pd.Series, axes: Any) -> Any:
    build_up, curve = axes = panels(2, axes)
    entered = sizes.loc[:, sizes.iloc[-1] > 0]
    for index, (label, values) in enumerate(entered.items()):
        style = ("-", "--", ":")[index // len(COLOURS) % 3]
        build_up.plot(values, style, color=colour(index), label=plain_text(label))
    build_up.set(xlabel="Step", ylabel="Root mean square of the term")
    if entered.shape[1]:
        build_up.legend(frameon=False, fontsize="small", ncols=int(np.ceil(entered.shape[1] / 8)))
    curve.plot(criterion, color=COLOURS[0])
    curve.set(xlabel="Step", ylabel=criterion.name)
    for ax in axes:
        ax.xaxis.get_major_locator().set_params(integer=True)
    return axes

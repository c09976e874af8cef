"""How a pooled result moves with a shift in the imputed responses."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.plots import style


def tipping_point(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw the table of `bayesmixed.tipping_point`, and mark where the conclusion changes.

    Parameters
    ----------
    table : DataFrame
        From `bayesmixed.tipping_point`.
    ax : Axes, optional
        By default, a new figure, with the table's note beneath it.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> plan = bm.Model("y ~ arm", {"arm": ["control", "drug"] * 30})
    >>> trial = plan.simulate({"arm": -1.5, "sigma": 1}, seed=1)
    >>> trial.loc[:19, "y"] = None
    >>> post = bm.Model("y ~ arm", trial).sample(seed=1, progress=False)
    >>> def analysis(table):
    ...     return bm.Model("y ~ arm", table).reml().comparisons("arm")
    >>> table = bm.tipping_point(post, analysis, [0, 2, 4, 6], {"arm": "drug"}, count=5)
    >>> axes = bm.plots.tipping_point(table)
    """
    if "tipping_point" not in getattr(table, "attrs", {}):
        raise TypeError("This plot takes the table that bayesmixed.tipping_point() returns.")
    (panel,) = axes = style.panels(1, ax, (4.8, 3.3))
    style.draw_band(panel, table.delta, table, marker="o", markersize=3)
    style.zero_line(panel, float(table.attrs["are_ratios"]))
    if table.attrs["are_ratios"]:
        style.logarithmic(panel, "y")
    panel.set(
        xlabel="Shift of the imputed responses", ylabel=style.axis_title(table.attrs["quantity"])
    )
    if np.isfinite(tip := table.attrs["tipping_point"]):
        panel.axvline(tip, color=style.COLOURS[1], linestyle="--", linewidth=1)
        above = {"transform": panel.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        panel.text(
            tip, 1.01, f"tips at {tip:.3g}", color=style.COLOURS[1], fontsize="small", **above
        )
    if ax is None:
        style.caption(axes, table.attrs["note"])
    return axes

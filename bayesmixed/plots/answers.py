"""Predictions, comparisons and slopes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesmixed.answers.covariates import Covariates
from bayesmixed.plots import style
from bayesmixed.plots.pictures import Picture, draw_picture, drawable, pictures


def predictions(fit: Any, at: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """Draw the table of `Fit.predictions`: curves with bands, or levels with intervals.

    Parameters
    ----------
    fit : Fit
        Any fit.
    at : str, list of str or dict, optional
        As for the table. The first number is on the horizontal axis, or else the first factor. The
        next column gives the colours, and the others give panels. Any other number without values
        is drawn at its 10%, 50% and 90% quantiles.
    ax : Axes or sequence of Axes, optional
        One for each panel. By default, a new figure, with the table's note beneath it.
    **options
        The other arguments of `Fit.predictions`.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.predictions(fit, ["Time", "Diet"])
    """
    style.require_fit(fit)
    return _draw(*prediction_pictures(fit, at, **options), ax)


def prediction_pictures(fit: Any, at: Any, **options: Any) -> tuple[list[Picture], pd.DataFrame]:
    at, is_curve = drawable(Covariates(fit._design), at)
    table = fit.predictions(at, **options)
    label = table.attrs["quantity"]
    return pictures(table, _places(table, 0), is_curve, label), table


def comparisons(
    fit: Any, variable: str | Mapping[str, Any], at: Any = None, *, ax: Any = None, **options: Any
) -> Any:
    """Draw the table of `Fit.comparisons`, with a line at no difference.

    Differences of curves have a panel for each contrast, and are thicker where the band leaves out
    that line. The arguments and the result are as in `predictions`, with `variable` and the
    options of `Fit.comparisons`.

    Examples
    --------
    >>> axes = bm.plots.comparisons(fit, "Diet", pairs="all")
    """
    style.require_fit(fit)
    at, is_curve = drawable(Covariates(fit._design), at)
    table = fit.comparisons(variable, at, **options)
    places, label = _places(table, 1), table.attrs["quantity"]
    if is_curve or (table.iloc[:, 0].nunique() == 1 and places):
        panels = pictures(table, places, is_curve, label, apart=[0])
        name = style.plain_text(table.attrs["variable"])
        panels = [panel._replace(title=f"{name}: {panel.title}") for panel in panels]
    else:
        named = table.set_axis([table.attrs["variable"], *table.columns[1:]], axis="columns")
        panels = pictures(named, [*places[: len(at)], 0, *places[len(at) :]], is_curve, label)
    is_ratio = options.get("kind", "difference") != "difference"
    return _draw(panels, table, ax, float(is_ratio))


def slopes(fit: Any, variable: str, at: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """Draw the table of `Fit.slopes`, with a line at zero.

    Without `at` or ``average=True``, the slope is drawn along `variable` itself. A curve is thicker
    where its band leaves out zero. The arguments and the result are as in `predictions`, with
    `variable` and the options of `Fit.slopes`.

    Examples
    --------
    >>> axes = bm.plots.slopes(fit, "Time", simultaneous=True)
    """
    style.require_fit(fit)
    along = variable if at is None and not options.get("average") else at
    at, is_curve = drawable(Covariates(fit._design), along)
    table = fit.slopes(variable, at, **options)
    panels = pictures(table, _places(table, 0), is_curve, table.attrs["quantity"])
    return _draw(panels, table, ax, 0)


def _places(table: pd.DataFrame, first: int) -> list[int]:
    """Of the columns of `at`, and of the category."""
    return list(range(first, table.columns.get_loc("estimate")))


def _draw(drawn: list[Picture], table: pd.DataFrame, ax: Any, null: float | None = None) -> Any:
    axes = style.panels(len(drawn), ax, (4.4, 3.3) if len(drawn) == 1 else (3.5, 3.0))
    for index, (panel, picture) in enumerate(zip(axes, drawn, strict=True)):
        draw_picture(panel, picture, null, legend=not index)
        if null == 1:
            style.logarithmic(panel, "y")
    if len(axes) > 1:
        style.share_heights(axes)
    if ax is None:
        style.caption(axes, table.attrs["note"])
    return axes

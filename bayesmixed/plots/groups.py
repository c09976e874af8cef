"""Clusters and their effects."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmixed.common import check_choice, evenly_spaced, listing
from bayesmixed.plots import style
from bayesmixed.plots.grids import grid_over, is_continuous
from bayesmixed.terms.values import level_codes


def _group_index(fit: Any, group: str | None) -> int:
    if not fit._structure.groups:
        raise ValueError("The model has no grouping factor.")
    return 0 if group is None else fit._structure.find_group(group)


def clusters(
    fit: Any,
    x: str,
    group: str | None = None,
    levels: Sequence[Any] | None = None,
    *,
    ax: Any = None,
    level: float = 0.95,
) -> Any:
    """Draw each cluster's fitted curve, with its band, over its data.

    Where other covariates vary within a cluster, the line joins its rows' fitted values.

    Parameters
    ----------
    fit : Fit
        Any fit but an ordinal one.
    x : str
        The column for the horizontal axis.
    group : str, optional
        By default, the first grouping factor.
    levels : sequence, optional
        The clusters to show; by default twelve, evenly spaced among the levels.
    ax : sequence of Axes, optional
        One for each cluster.
    level : float
        The bands' probability.

    Returns
    -------
    array of Axes
    """
    design, index = fit._design, _group_index(fit, group)
    formula, found = design.structure.formula, design.structure.groups[index]
    if design.family.is_ordinal:
        raise ValueError("An ordinal response has no mean to draw. Use category_probabilities().")
    check_choice("covariate", x, formula.covariate_columns())
    codes = evenly_spaced(len(found.levels), 12)
    if levels is not None:
        codes, unseen = level_codes(pd.Series(list(levels), dtype=object), found.levels)
        if unseen:
            raise ValueError(f"{found.name} has no level {listing(unseen)}.")
    frame = design.frame[design.usable]
    axes = style.panels(len(codes), ax, (2.1, 1.7), 4, shared=True)
    others = [name for name in formula.covariate_columns() + formula.group_columns() if name != x]
    for panel, code in zip(axes, codes, strict=True):
        own = design.rows.codes[index] == code
        rows = frame[own].sort_values(x)
        if is_continuous(fit, x) and (rows[others].nunique() == 1).all():
            grid = grid_over(rows[x])
            rows = rows.iloc[[0] * len(grid)].assign(**{x: grid.to_numpy()})
        style.draw_band(panel, rows[x], fit.predict(rows, level=level), style.colour(0))
        panel.scatter(
            style.positions(frame[own][x]),
            (design.response.y / design.response.trials)[own],
            s=9,
            color=style.DATA,
            zorder=3,
        )
        panel.set_title(style.plain_text(f"{found.name} {found.levels[code]}"), fontsize="small")
        panel.set_ylabel(style.plain_text(formula.response.label))
        if ax is None:
            panel.label_outer()
    return axes


def _effects(
    fit: Any, group: str | None, ax: Any, level: float
) -> tuple[str, Any, list[tuple[str, pd.DataFrame]]]:
    found = fit._structure.groups[_group_index(fit, group)]
    table = fit.random_effects(found.name, level)
    shown = [effect for effect in found.effects if not effect.startswith("fs(")]
    tables = [
        (effect, table.xs(effect, level="effect").sort_values("estimate")) for effect in shown
    ]
    return found.name, style.panels(len(tables), ax), tables


def caterpillar(fit: Any, group: str | None = None, *, ax: Any = None, level: float = 0.95) -> Any:
    """Draw the clusters' effects in order, with their intervals: one panel for each effect.

    The arguments and the result are as in `clusters`.
    """
    name, axes, tables = _effects(fit, group, ax, level)
    for panel, (effect, table) in zip(axes, tables, strict=True):
        style.zero_line(panel)
        style.draw_ranges(
            panel, table.index.to_series(name=f"{name}, in order"), table, style.colour(0)
        )
        panel.set_ylabel(style.plain_text(effect))
    return axes


def normal_quantiles(fit: Any, group: str | None = None, *, ax: Any = None) -> Any:
    """Draw the clusters' estimated effects against normal quantiles: one panel for each effect.

    The arguments and the result are as in `clusters`.
    """
    name, axes, tables = _effects(fit, group, ax, 0.95)
    for panel, (effect, table) in zip(axes, tables, strict=True):
        style.draw_quantiles(panel, table.estimate.to_numpy(), f"{effect} of {name}")
    return axes

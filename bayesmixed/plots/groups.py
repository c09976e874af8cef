"""Clusters and their effects."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmixed.common import check_choice, evenly_spaced, listing
from bayesmixed.data.labels import level_codes
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.formula.records import covariate_columns, group_columns
from bayesmixed.plots import style
from bayesmixed.plots.pictures import grid_over, is_continuous

_WIDEST = 12.0  # inches


def _share(fit: Any, group: str | None, parameter: str | None) -> RandomTerm:
    if parameter is None and fit._design.family.is_nominal:
        raise ValueError(
            f"Each category has its own effects: pass parameter={fit._design.family.modelled[0]!r}."
        )
    structure = fit._structure
    fit._design.require_rows("A picture of each cluster")
    if group is not None and structure.groups:
        return structure.find_random_term(group, parameter)
    if not (fractions := structure.random_terms_of(structure.find_predictor(parameter))):
        subject = "predictor" if structure.groups else "model"
        raise ValueError(f"The {subject} has no grouping factor.")
    return fractions[0]


def clusters(
    fit: Any,
    x: str,
    group: str | None = None,
    levels: Sequence[Any] | None = None,
    *,
    ax: Any = None,
    level: float = 0.95,
    parameter: str | None = None,
) -> Any:
    """Draw each cluster's fitted curve, with its band, over its data.

    Where other covariates vary within a cluster, the line joins its rows' fitted values.

    Parameters
    ----------
    fit : Fit
        Any fit but a hazard's. An ordinal or categorical one needs `parameter`.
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
    parameter : str, optional
        A parameter that has its own formula, to draw in place of the mean and the data.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.clusters(fit, "Time", levels=["B01", "L01"])
    """
    style.require_fit(fit)
    design, term = fit._design, _share(fit, group, parameter)
    formulas, factor = design.structure.formulas, term.grouping
    if design.family.has_categories and parameter is None:
        raise ValueError("Categories have no mean to draw. Use category_probabilities().")
    if design.family.is_hazard:
        raise ValueError("A hazard has no mean to draw. Use survival().")
    check_choice("covariate", x, covariate_columns(formulas))
    codes = evenly_spaced(len(factor.levels), 12)
    if levels is not None:
        codes, unseen = level_codes(pd.Series(list(levels), dtype=object), factor.levels)
        if unseen:
            raise ValueError(f"{factor.name} has no level {listing(unseen)}.")
    frame = design.frame[design.usable]
    axes = style.panels(len(codes), ax, (2.1, 1.7), 4, shared=True)
    # Whichever predictors the curve needs are among these.
    needs_all = parameter is None and design.family.parameters_move_mean
    used = formulas if needs_all else [formulas[term.predictor]]
    others = [name for name in covariate_columns(used) + group_columns(used) if name != x]
    others += design.residuals.columns  # so a series' rows are drawn, and no grid
    for panel, code in zip(axes, codes, strict=True):
        inside = design.rows.codes[term.group][design.leading] == code
        rows = frame[inside].sort_values(x)
        if is_continuous(fit, x) and (rows[others].nunique() == 1).all():
            grid = grid_over(rows[x])
            rows = rows.iloc[[0] * len(grid)].assign(**{x: grid.to_numpy()})
        style.draw_band(panel, rows[x], fit.predict(rows, level=level, parameter=parameter))
        if parameter is None:
            y = (design.response.y / design.response.trials)[inside]
            panel.scatter(style.positions(frame[inside][x]), y, s=9, color=style.DATA, zorder=3)
        panel.set_title(style.plain_text(f"{factor.name} {factor.levels[code]}"), fontsize="small")
        panel.set_ylabel(style.plain_text(formulas[term.predictor].response.label))
        if ax is None:
            panel.label_outer()
    return axes


def _effects(
    fit: Any, group: str | None, level: float, parameter: str | None
) -> tuple[str, list[tuple[str, pd.DataFrame]]]:
    term = _share(fit, group, parameter)
    factor = term.grouping
    table = fit.random_effects(term.grouping.name, level, parameter=parameter)
    shown = [effect for effect in factor.effects if not effect.startswith("fs(")]
    if not shown:
        raise ValueError(f"{factor.name} has free curves alone, which the fit's plot() draws.")
    tables = [
        (term.prefix + effect, table.xs(effect, level="effect").sort_values("estimate"))
        for effect in shown
    ]
    return factor.name, tables


def caterpillar(
    fit: Any,
    group: str | None = None,
    *,
    ax: Any = None,
    level: float = 0.95,
    parameter: str | None = None,
) -> Any:
    """Draw the clusters' effects in order, with their intervals: one panel for each effect.

    Up to about 80 clusters all have their label, and of more, an even sample has. The arguments
    and the result are as in `clusters`.

    Examples
    --------
    >>> axes = bm.plots.caterpillar(fit, "Cow")
    """
    style.require_fit(fit)
    name, tables = _effects(fit, group, level, parameter)
    width = min(len(tables[0][1]) / style.LABELS_AN_INCH * 1.3, _WIDEST)
    axes = style.panels(len(tables), ax, (max(width, 3.7), 3.0), 1 if width > 3.7 else 3)
    for panel, (effect, table) in zip(axes, tables, strict=True):
        style.zero_line(panel)
        style.draw_ranges(panel, table.index.to_series(name=f"{name}, in order"), table)
        panel.set_ylabel(style.plain_text(effect))
    return axes


def normal_quantiles(
    fit: Any, group: str | None = None, *, ax: Any = None, parameter: str | None = None
) -> Any:
    """Draw the clusters' estimated effects against normal quantiles: one panel for each effect.

    The arguments and the result are as in `clusters`.

    Examples
    --------
    >>> axes = bm.plots.normal_quantiles(fit, "Cow")
    """
    style.require_fit(fit)
    name, tables = _effects(fit, group, 0.95, parameter)
    axes = style.panels(len(tables), ax)
    for panel, (effect, table) in zip(axes, tables, strict=True):
        style.draw_quantiles(panel, table.estimate.to_numpy(), f"{effect} of {name}")
    return axes

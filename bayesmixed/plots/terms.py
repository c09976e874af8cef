"""Smooths, surfaces and fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import as_labels, evenly_spaced
from bayesmixed.plots import style
from bayesmixed.plots.surfaces import Slice, covariate_positions, draw_surface, slices_of
from bayesmixed.results.curves import curve_terms, find_term
from bayesmixed.results.residuals import residual_table
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.smooth import Smooth

_MOST_POINTS = 5000


def smooths(
    fit: Any,
    terms: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    level: float = 0.95,
    rug: bool = True,
    residuals: bool = False,
    simultaneous: bool = False,
    parameter: str | None = None,
) -> Any:
    """Draw curves with bands, surfaces as contour maps, and levels' effects with intervals.

    Parameters
    ----------
    fit : Fit
        Any fit.
    terms : str or sequence of str, optional
        By default, all penalised terms of the predictor.
    ax : Axes or sequence of Axes, optional
        One for each term, and for each level of a surface's ``by``. A surface of three covariates
        takes three, for slices at values of one of them, and one of four takes four. By default, a
        new figure.
    level : float
        The bands' probability.
    rug : bool
        Mark where the data lie; of more than 5000 rows, an even sample.
    residuals : bool
        Add partial residuals to the curves: the term plus the row's working residual.
    simultaneous : bool
        Draw bands that hold the whole curve.
    parameter : str, optional
        A parameter that has its own formula, such as ``"sigma"``; by default, the mean.

    Returns
    -------
    array of Axes
    """
    structure = fit._structure
    predictor = structure.find_predictor(parameter)
    of_all = fit._design.family.is_nominal and not predictor
    found = list(curve_terms(structure, None if of_all else predictor).values())
    if terms is not None:
        found = [find_term(structure, label, parameter) for label in as_labels(terms)]
    groups = [panel for term in found for panel in _panels(term)]
    if not groups:
        others = [own.parameter for own in structure.predictors[1:] if own.smooths]
        advice = f" Those of {others[0]} need parameter={others[0]!r}." if others else ""
        raise ValueError(
            f"The {'predictor' if others else 'model'} has no smooth terms to plot.{advice}"
        )
    if residuals:
        fit._require_likelihood("residuals=True", "Leave it out.")
    axes, design = style.panels(len(groups), ax), fit._design
    shown = evenly_spaced(len(design.response.y), _MOST_POINTS)
    evaluator = Evaluator(design.frame[design.usable].iloc[shown], dict(design.structure.learnt))
    working = {
        index: residual_table(fit._inference, design, index).working.to_numpy()[shown]
        for index in range(len(structure.predictors) * residuals)
    }
    for panel, (group, cut) in zip(axes, groups, strict=True):
        first = group[0]
        if len(first.spec.covariates) > 1:
            draw_surface(panel, fit, first, cut, evaluator, rug)
            continue
        style.zero_line(panel)
        panel.set_ylabel(style.plain_text(first.term))
        for index, smooth in enumerate(group):
            if smooth.spec.kind == "fs":
                _free_curves(panel, fit.curve(smooth.label), smooth, style.colour(index))
                continue
            curve = fit.curve(smooth.label, level=level, simultaneous=simultaneous)
            shade = style.colour(index)
            name = smooth.by_levels[smooth.by_index] if smooth.by_levels else None
            if smooth.levels:
                curve = (
                    curve.sort_values("estimate")
                    if smooth.spec.kind == "mrf" and len(group) == 1
                    else curve
                )
                style.draw_ranges(
                    panel,
                    curve.iloc[:, 0],
                    curve,
                    shade,
                    name,
                    0.5 * (index - (len(group) - 1) / 2) / len(group),
                )
                continue
            _data(
                panel,
                fit,
                smooth,
                evaluator,
                rug,
                working.get(structure.owner_of(smooth)),
                shade if smooth.by_levels else style.DATA,
            )
            style.draw_band(panel, curve.iloc[:, 0], curve, shade, name)
        if first.by_levels and first.spec.by:
            panel.legend(
                frameon=False, fontsize="small", title=style.plain_text(first.spec.by.label)
            )
    return axes


def _panels(term: list[Smooth]) -> list[tuple[list[Smooth], Slice]]:
    if len(term[0].spec.covariates) == 1:
        return [(term, ())]
    return [([own], cut) for own in term if not own.known_at for cut in slices_of(own)]


def _data(
    ax: Any, fit: Any, smooth: Smooth, evaluator: Evaluator, rug: bool, working: Any, shade: str
) -> None:
    (x,), rows = covariate_positions(smooth, evaluator)
    if rug:
        marks = x.drop_duplicates()
        ax.plot(
            marks,
            np.full(len(marks), 0.015),
            "|",
            color=shade,
            markersize=5,
            markeredgewidth=0.5,
            alpha=0.5,
            transform=ax.get_xaxis_transform(),
        )
    # A varying coefficient is not in the residuals' units.
    if working is not None and (smooth.spec.by is None or smooth.by_levels):
        partial = fit.curve(smooth.label, at=evaluator.frame[rows]).estimate + working[rows]
        ax.scatter(
            x, partial, s=style.dot_size(len(x)), color=shade, alpha=0.35, linewidths=0, zorder=1
        )


def _free_curves(ax: Any, curves: pd.DataFrame, smooth: Smooth, shade: str) -> None:
    count = curves.iloc[:, 1].nunique()
    x = style.positions(curves.iloc[: len(curves) // count, 0])
    lines = curves.estimate.to_numpy().reshape(count, -1)[:: 1 + count // 300]
    drawn = ax.plot(
        x,
        lines.T,
        color=shade,
        linewidth=0.7,
        alpha=float(np.clip(4 / len(lines) ** 0.5, 0.2, 0.9)),
    )
    if smooth.by_levels:
        drawn[0].set_label(style.plain_text(str(smooth.by_levels[smooth.by_index])))
    style.label_x(ax, x)

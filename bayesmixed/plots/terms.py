"""The terms of a predictor, one to a panel."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.answers.covariates import Covariates, crossed
from bayesmixed.answers.terms import (
    ParametricTerm,
    find_parametric,
    parametric_effect,
    parametric_terms,
)
from bayesmixed.common import as_labels, check_choice, find_label
from bayesmixed.formula.response import measured
from bayesmixed.latent.smooth import Smooth
from bayesmixed.plots import style
from bayesmixed.plots.answers import prediction_pictures
from bayesmixed.plots.curves import Options, draw_curves
from bayesmixed.plots.estimates import inclusion_text
from bayesmixed.plots.pictures import Picture, draw_picture, drawable, pictures
from bayesmixed.plots.surfaces import Slice, draw_surface, slices_of
from bayesmixed.results.tables.curves import curve_table, curve_terms, find_term
from bayesmixed.results.tables.residuals import residual_table
from bayesmixed.terms.evaluate import Evaluator

_MOST_POINTS = 5000
_LEAST_REACH = 0.25  # of a selected scale from zero, in the predictor's spread

Term = list[Smooth] | ParametricTerm


class _Panel(NamedTuple):
    labels: tuple[str, ...]  # of the terms that it shows
    content: list[Smooth] | Picture
    cut: Slice = ()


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
    scale: str = "link",
    means: bool = True,
) -> Any:
    """Draw curves with bands, surfaces as contour maps, and levels' effects with intervals.

    Where the fit selects terms, the panels have one scale, and each says whether its term is in.

    Parameters
    ----------
    fit : Fit
        Any fit.
    terms : str or sequence of str, optional
        Terms, or the columns behind them. By default, all penalised terms of the predictor, or the
        parametric ones if it has none. A parametric term is drawn together with the others in its
        columns, against the first level of a factor and the mean of a number.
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
    scale : {"link", "response"}
        The term's part of the predictor, or `predictions` along its columns.
    means : bool
        To the curves by a factor, add the parametric terms at each level, with the other
        covariates at their mean or mode. With False they are as `Fit.curve` has them.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.smooths(fit, ["s(Time)", "Diet"], simultaneous=True)
    """
    style.require_fit(fit)
    check_choice("scale", scale, ("link", "response"))
    design, chosen = fit._design, _chosen(fit, terms, parameter)
    if residuals:
        fit._require_likelihood("residuals=True", "Leave it out.")
        if scale == "response" or any(isinstance(term, ParametricTerm) for term in chosen):
            raise ValueError("Partial residuals are drawn for penalised terms, with scale='link'.")
    if scale == "response" and not means:
        raise ValueError(
            "Predictions include the levels' means. For means=False, use scale='link'."
        )
    shown = design.some_rows(_MOST_POINTS)
    rug &= bool(len(shown))
    evaluator = Evaluator(design.frame[design.usable].iloc[shown], dict(design.structure.learnt))
    working = {
        index: residual_table(fit._inference, design, index).working.to_numpy()[shown]
        for index in range(len(design.structure.predictors) * residuals)
    }
    options = Options(level, simultaneous, means, rug, evaluator, working)
    if scale == "link":
        panels = [panel for term in chosen for panel in _of_predictor(fit, term, options)]
    else:
        panels = _of_response(fit, chosen, options, parameter, are_named=terms is not None)

    axes, selection = style.panels(len(panels), ax), fit._selection()
    reach = 0.0 if selection is None else _reach(fit, parameter, level)
    centred = []
    for axis, panel in zip(axes, panels, strict=True):
        title = "" if selection is None else _inclusion(fit, selection, panel.labels)
        if _draw(axis, fit, panel, options, scale, reach, title):
            centred.append(axis)
    if scale == "response":
        style.share_heights(axes)
        if ax is None:
            is_mixed = design.structure.has_random_effects
            held = "The other covariates are at their mean or mode"
            style.caption(axes, f"{held}{', for a typical cluster' * is_mixed}.")
    elif selection is not None:
        curves = [axis for axis, panel in zip(axes, panels, strict=True) if not _is_map(panel)]
        _share_scale(curves, centred, reach)
    return axes


def _chosen(fit: Any, terms: str | Sequence[str] | None, parameter: str | None) -> list[Term]:
    design, structure = fit._design, fit._structure
    predictor = structure.find_predictor(parameter)
    of_all = design.family.is_nominal and not predictor
    indexes = range(len(structure.predictors)) if of_all else [predictor]
    curves = [term for index in indexes for term in curve_terms(structure, index).values()]
    if terms is not None:
        return [t for label in as_labels(terms) for t in _named(fit, label, parameter, indexes)]
    curves = [term for term in curves if not term[0].spec.is_random]
    others = [other.parameter for other in structure.predictors[1:] if other.smooths]
    if not curves and others:
        raise ValueError(
            f"The predictor has no smooth terms to plot. Those of {others[0]} need "
            f"parameter={others[0]!r}, and a parametric term needs its name."
        )
    parametric = [term for index in indexes for term in parametric_terms(design, index).values()]
    if not (curves or parametric):
        raise ValueError("The model has no smooth terms to plot, and no covariates.")
    # An interaction shows the terms within it.
    whole = [
        term
        for term in dict.fromkeys(parametric)
        if not any(k.predictor == term.predictor and {*term.names} < {*k.names} for k in parametric)
    ]
    return [*curves] or [*whole]


def _named(fit: Any, label: str, parameter: str | None, indexes: Sequence[int]) -> list[Term]:
    structure = fit._structure
    with suppress(ValueError):
        return [find_term(structure, label, parameter)]
    parametric = [find_parametric(fit._design, index, label) for index in indexes]
    curves = {k: term for index in indexes for k, term in curve_terms(structure, index).items()}
    along = [t for t in curves.values() if any(label in c.columns for c in t[0].spec.covariates)]
    named: list[Term] = [*filter(None, parametric), *along]
    if not named:
        known = [name for index in indexes for name in parametric_terms(fit._design, index)]
        find_label("smooth or parametric term", label, [*curves, *known])
    return named


def _of_predictor(fit: Any, term: Term, options: Options) -> list[_Panel]:
    if isinstance(term, ParametricTerm):
        covariates = Covariates(fit._design)
        at, is_curve = drawable(covariates, term.names)
        cells = crossed(*(covariates.given(name, values) for name, values in at.items()))
        table = parametric_effect(
            fit._inference, fit._design, term, cells, options.level, options.simultaneous
        )
        drawn = pictures(table, range(len(at)), is_curve, " + ".join(term.labels))
        held = [
            f"{style.plain_text(k)} = {style.level_text(covariates.typical(k).iloc[0])}"
            for k in term.held
        ]
        drawn = [p._replace(title=", ".join(filter(None, [p.title, *held]))) for p in drawn]
        return [_Panel(term.labels, picture) for picture in drawn]
    if len(term[0].spec.covariates) == 1:
        return [_Panel((term[0].term,), term)]
    estimated = [smooth for smooth in term if not smooth.known_at]
    return [_Panel((s.term,), [s], cut) for s in estimated for cut in slices_of(s)]


def _of_response(
    fit: Any, terms: list[Term], options: Options, parameter: str | None, are_named: bool
) -> list[_Panel]:
    """Terms in the same columns have the same predictions, and so share their panels."""
    labels: dict[tuple[str, ...], tuple[str, ...]] = {}
    time = measured(fit._structure.formula.response)
    for term in terms:
        if isinstance(term, ParametricTerm):
            names, shown = term.names, term.labels
        elif (spec := term[0].spec).kind != "fs":
            parts = (*spec.covariates, *([spec.by] if spec.by else []))
            names, shown = tuple(name for part in parts for name in part.columns), (term[0].term,)
        elif are_named or len(terms) == 1:
            raise ValueError(f"For the responses under {spec.label}, use plots.clusters().")
        else:
            continue
        names = tuple(k for name in names for k in (time.columns if name == time.label else [name]))
        labels[names] = labels.get(names, ()) + shown
    wanted = {"level": options.level, "simultaneous": options.simultaneous, "parameter": parameter}
    return [
        _Panel(shown, picture)
        for names, shown in labels.items()
        for picture in prediction_pictures(fit, names, **wanted)[0]
    ]


def _is_map(panel: _Panel) -> bool:
    return isinstance(panel.content, list) and len(panel.content[0].spec.covariates) > 1


def _draw(
    ax: Any, fit: Any, panel: _Panel, options: Options, scale: str, reach: float, title: str
) -> bool:
    """Whether the panel's height lies around zero."""
    content = panel.content
    if isinstance(content, Picture):
        title = ", ".join(filter(None, (content.title, title)))
        draw_picture(ax, content._replace(title=title))
        if scale == "link":
            style.zero_line(ax)
        name = content.table.columns[content.x]
        if options.rug and content.is_curve and name in options.evaluator.frame:
            style.draw_rug(ax, style.positions(options.evaluator.frame[name]))
        return True
    if _is_map(panel):
        draw_surface(ax, fit, content[0], panel.cut, options.evaluator, options.rug, reach)
        ax.set_title(", ".join(filter(None, (ax.get_title(), title))), fontsize="small")
        return False
    ax.set_title(title, fontsize="medium")
    return draw_curves(ax, fit, content, options)


def _inclusion(fit: Any, selection: Any, labels: tuple[str, ...]) -> str:
    measure = fit._selection_measure
    texts = [inclusion_text(selection[label], measure) for label in labels if label in selection]
    return (f"{measure} " * (measure != "selected") + ", ".join(texts)) if texts else ""


def _reach(fit: Any, parameter: str | None, level: float) -> float:
    """How far from zero the predictor's curves go, whether they are drawn or not. If none has an
    effect, the predictor's spread keeps them looking flat."""
    structure, predictor = fit._structure, fit._structure.find_predictor(parameter)
    reaches = []
    for smooth in structure.smooths_of(predictor):
        # A varying coefficient is not in the predictor's units.
        if not smooth.known_at and (smooth.by_levels or not smooth.spec.by):
            curve = curve_table(fit._inference, [smooth], None, False, level, 0)
            shown = ["lower", "upper"] if len(smooth.spec.covariates) == 1 else ["estimate"]
            reaches.append(np.abs(curve[shown].to_numpy()).max())
    return float(max([_LEAST_REACH * fit._design.spreads[predictor], *reaches]))


def _share_scale(axes: list[Any], centred: list[Any], reach: float) -> None:
    """A panel that includes an intercept keeps its middle."""
    ends = [abs(end) for ax in centred for end in ax.get_ylim()]
    half = max([1.05 * reach, *ends, *(np.ptp(ax.get_ylim()) / 2 for ax in axes)])
    for ax in axes:
        middle = 0 if ax in centred else np.mean(ax.get_ylim())
        ax.set_ylim(middle - half, middle + half)

"""Coefficients and the selection of terms, each on a line of its own."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.plots import style

_MEASURES = {
    "selected": "Selected",
    "inclusion": "Probability of inclusion",
    "frequency": "Share of resamples that select it",
}


def coefficients(
    fit: Any,
    *,
    ax: Any = None,
    level: float = 0.95,
    exponentiate: bool = False,
    parameter: str | None = None,
) -> Any:
    """Draw the parametric coefficients with their intervals.

    An intercept would set the scale for all, so it is drawn only if it is alone.

    Parameters
    ----------
    fit : Fit
        Any fit.
    ax : Axes, optional
        By default, a new figure is made.
    level, exponentiate, parameter
        As in `Fit.coef`. Ratios get a logarithmic axis.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.coefficients(fit)
    """
    style.require_fit(fit)
    table = fit.coef(level, parameter=parameter, exponentiate=exponentiate)
    if table.empty:
        raise ValueError("The predictor has no parametric coefficients. plot() draws its curves.")
    intercepts = [predictor.prefix + "Intercept" for predictor in fit._structure.predictors]
    if len(others := table.drop(intercepts, errors="ignore")):
        table = others
    (panel,) = axes = _lines(table.index, ax)
    places = np.arange(len(table))
    panel.axvline(float(exponentiate), color="0.8", linewidth=0.8, zorder=0)
    panel.hlines(places, table.lower, table.upper, color=style.colour(0))
    panel.plot(table.estimate, places, "o", color=style.colour(0), markersize=4)
    quantity = "Ratio" if exponentiate else "Coefficient"
    panel.set_xlabel(f"{quantity}, with {100 * level:g}% interval")
    if exponentiate:
        style.logarithmic(panel, "x")
    else:
        panel.xaxis.get_major_locator().set_params(nbins=5)
    return axes


def inclusion(fit: Any, *, ax: Any = None, threshold: float | None = None) -> Any:
    """Draw each term's probability of mattering; of other fits than a posterior, 1 if it is in.

    Parameters
    ----------
    fit : Fit
        Of a model with ``select=True``, or from boosting.
    ax : Axes, optional
        By default, a new figure is made.
    threshold : float, optional
        For a posterior, as in its ``inclusion()``.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.inclusion(model.boost(progress=False))
    """
    style.require_fit(fit)
    if (measure := fit._selection_measure) == "inclusion":
        fractions = fit.inclusion(threshold)
    elif threshold is not None:
        raise ValueError("Only a posterior's inclusion has a threshold. Leave it out, or sample().")
    elif (fractions := fit._selection()) is None:
        raise ValueError("This fit selects no terms. Use Model(select=True), or boost().")
    fractions = fractions.sort_values(ascending=False, kind="stable")
    (panel,) = axes = _lines(fractions.index, ax)
    bars = panel.barh(np.arange(len(fractions)), fractions, height=0.6, color=style.colour(0))
    labels = [inclusion_text(fraction, measure) for fraction in fractions]
    panel.bar_label(bars, labels, padding=3, fontsize="small")
    panel.set_xticks(np.linspace(0, 1, 2 if measure == "selected" else 5))
    panel.set(xlim=(0, 1.2), xlabel=_MEASURES[measure])
    return axes


def inclusion_text(fraction: float, measure: str) -> str:
    return f"{fraction:.0%}" if measure != "selected" else "selected" if fraction else "left out"


def _lines(labels: pd.Index, ax: Any) -> Any:
    """A panel with a line for each label, from the top down."""
    longest = max(len(str(label)) for label in labels)
    axes = style.panels(1, ax, (3.7, 0.9 + 0.24 * len(labels)), margin=0.4 + 0.08 * longest)
    axes[0].set_yticks(np.arange(len(labels)), [style.plain_text(label) for label in labels])
    axes[0].set_ylim(len(labels) - 0.4, -0.6)
    return axes

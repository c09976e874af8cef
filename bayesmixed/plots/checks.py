"""Residuals: Pearson's, and the quantile residuals behind `Fit.check`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmixed.checks.examine import Examination
from bayesmixed.common import Array, evenly_spaced
from bayesmixed.plots import style
from bayesmixed.results.tables.residuals import residual_table

_MOST_POINTS, _MOST_BINS = 5000, 15
_TESTS = (
    ("dispersion", "zeros", "skewness", "tails"),
    ("basis", "linearity"),
    ("spread",),
    ("autocorrelation",),
)


def check(fit: Any, *, ax: Any = None, seed: int | None = None) -> Any:
    """Draw the randomised quantile residuals, which are standard normal if the model is right.

    The four panels have their quantiles, their mean, their spread and their autocorrelation. Grey
    marks what a right model leaves 95% of the time. A title names the tests that found a fault,
    and the panel then follows the covariate that did.

    Parameters
    ----------
    fit : Fit
        Any fit.
    ax : sequence of four Axes, optional
        By default, a new figure is made.
    seed : int, optional
        As in `Fit.check`.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.check(fit)
    """
    style.require_fit(fit)
    return fit.check(seed).plot(ax=ax)


def residuals(fit: Any, *, ax: Any = None, parameter: str | None = None) -> Any:
    """Draw Pearson residuals against the predictor, with binned means, and against quantiles.

    For discrete responses, read the binned means: the residuals themselves are not normal. A
    categorical model's are all positive, so use `check` for it.

    Parameters
    ----------
    fit : Fit
        Any fit.
    ax : pair of Axes, optional
        By default, a new figure is made.
    parameter : str, optional
        A parameter whose predictor to draw them against; by default, the mean's.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.residuals(fit)
    """
    style.require_fit(fit)
    family = fit._design.family
    parameter = family.modelled[0] if parameter is None and family.is_nominal else parameter
    predictor = fit._structure.find_predictor(parameter)
    fit._require_likelihood("A plot of residuals")
    table = residual_table(fit._inference, fit._design, predictor)
    table = table.assign(weight=fit._design.response.weights).sort_values("predictor")
    against, quantiles = axes = style.panels(2, ax)
    style.zero_line(against)
    style.draw_dots(against, table.predictor, table.pearson, style.DATA, alpha=0.4, rasterized=True)
    bins = np.arange(len(table)) * min(15, 1 + len(table) // 20) // len(table)
    totals = np.bincount(bins, table.weight)
    means = [np.bincount(bins, table.weight * table[k]) / totals for k in ("predictor", "pearson")]
    against.plot(*means, color=style.colour(1))
    name = family.predictor_name(predictor) if predictor else "predictor"
    against.set(xlabel=style.plain_text(f"Fitted {name}"), ylabel="Pearson residual")
    style.draw_quantiles(quantiles, table.pearson.to_numpy(), "Pearson residual")
    return axes


def draw_check(examination: Examination, ax: Any) -> Any:
    outcomes, weights = examination.outcomes, examination.weights
    residuals, axes = examination.residuals.to_numpy(), style.panels(4, ax)
    tests = [[name for name in names if name in outcomes] for names in _TESTS]
    faults = [[name for name in names if outcomes[name].findings] for names in tests]
    fitted = pd.Series(examination.fitted, name="the fitted predictor")
    for_mean, for_spread = (
        next(
            (outcomes[name].detail for name in failed if outcomes[name].detail is not None), fitted
        )
        for failed in faults[1:3]
    )
    _quantiles(axes[0], residuals, weights)
    _means(axes[1], for_mean, residuals, weights, 3 if "basis" in faults[1] else 1)
    _spreads(axes[2], for_spread, residuals, weights)
    serial = outcomes.get("autocorrelation")
    _correlations(axes[3], serial.detail if serial else None)
    for panel, tested, failed in zip(axes, tests, faults, strict=True):
        title = f"Passed: {', '.join(tested)}" if tested else "Not tested"
        title = f"Fault: {', '.join(failed)}" if failed else title
        panel.set_title(title, fontsize="medium", color=style.colour(1) if failed else style.DATA)
    return axes


def _quantiles(ax: Any, residuals: Array, weights: Array) -> None:
    order, count = np.argsort(residuals), _effective(weights.sum(), weights @ weights)
    fractions = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    # Both tails are shown whole.
    ends = np.r_[:50, -50:0] % len(order) if len(order) > 100 else []
    shown = np.union1d(evenly_spaced(len(order), _MOST_POINTS), ends).astype(int)
    ranks, normal = fractions[shown] * count + 0.5, special.ndtri(fractions[shown])
    band = special.ndtri(stats.beta.ppf([[0.025], [0.975]], ranks, count + 1 - ranks))
    ax.fill_between(normal, *band, color=style.EXPECTED, linewidth=0)
    style.draw_dots(ax, normal, residuals[order][shown])
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")


def _effective(total: Any, squares: Any) -> Any:
    """The number of rows that weights with these sums are worth."""
    return total**2 / squares


def _binned(x: pd.Series, values: Array, weights: Array, fineness: int = 1) -> pd.DataFrame:
    """By level, or in bins of about as many rows: the place, the mean value and the rows."""
    codes, levels = pd.factorize(x, sort=True)
    places, count = 1.0 * codes, int(np.clip(len(x) // 25, 3, _MOST_BINS)) * fineness
    if not _has_levels(x):
        places = _numbers(x)
        if len(levels) > count:
            codes = (stats.rankdata(places) - 0.5) * count // len(x)
    sums = pd.DataFrame({"x": places, "mean": values, "total": 1.0, "squares": weights})
    sums = sums.mul(weights, axis="index").groupby(codes).sum()
    means = sums[["x", "mean"]].div(sums.total, axis="index")
    return means.assign(rows=_effective(sums.total, sums.squares))


def _has_levels(x: pd.Series) -> bool:
    return isinstance(x.dtype, pd.CategoricalDtype)


def _numbers(x: pd.Series) -> Array:
    """Times count in days from the first."""
    return ((x - x.min()) / pd.Timedelta(days=1) if x.dtype.kind in "Mm" else x).to_numpy(float)


def _label(ax: Any, x: pd.Series) -> None:
    if _has_levels(x):
        style.label_levels(ax, pd.Series(pd.factorize(x, sort=True)[1], name=x.name))
    else:
        name = f"{x.name} (days)" if x.dtype.kind in "Mm" else str(x.name)
        style.label_x(ax, pd.Series(_numbers(x), name=name.replace("the fitted", "Fitted")))


def _means(ax: Any, x: pd.Series, residuals: Array, weights: Array, fineness: int) -> None:
    shown, bins = evenly_spaced(len(x), _MOST_POINTS), _binned(x, residuals, weights, fineness)
    margin = 1.96 / np.sqrt(bins.rows)
    ax.fill_between(bins.x, -margin, margin, color=style.EXPECTED, linewidth=0)
    style.draw_dots(ax, _numbers(x)[shown], residuals[shown], style.DATA, alpha=0.3)
    ax.plot(bins.x, bins["mean"], color=style.colour(0), marker="o" if len(bins) < 3 else "")
    ax.set_ylabel("Quantile residual, and its mean")
    _label(ax, x)


def _spreads(ax: Any, x: pd.Series, residuals: Array, weights: Array) -> None:
    bins = _binned(x, residuals**2, weights)
    band = np.sqrt(stats.chi2.ppf([[0.025], [0.975]], bins.rows.to_numpy()) / bins.rows.to_numpy())
    ax.vlines(bins.x, *band, color=style.EXPECTED, linewidth=min(6, 150 / len(bins)))
    style.zero_line(ax, 1)
    ax.plot(bins.x, np.sqrt(bins["mean"]), "o", color=style.colour(0), markersize=4)
    ax.set(ylabel="Root mean square of the residuals", ylim=(0, None))
    _label(ax, x)


def _correlations(ax: Any, by_lag: pd.DataFrame | None) -> None:
    if by_lag is None:
        text = "The rows form no series."
        ax.text(0.5, 0.5, text, ha="center", color=style.DATA, transform=ax.transAxes)
        ax.set_axis_off()
        return
    margin = 1.96 / np.sqrt(by_lag.pairs)
    ax.vlines(by_lag.index, -margin, margin, color=style.EXPECTED, linewidth=6)
    style.zero_line(ax)
    ax.plot(by_lag.index, by_lag.correlation, "o", color=style.colour(0), markersize=4)
    ax.set_xticks(by_lag.index)
    ax.set(xlabel=style.axis_title(f"Lag {by_lag.index.name}", 40), ylabel="Autocorrelation")

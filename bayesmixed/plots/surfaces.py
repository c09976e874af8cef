"""Surfaces as contour maps, in slices where they have more than two covariates."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.smooth import Smooth
from bayesmixed.plots import style
from bayesmixed.terms.evaluate import Evaluator

_POINTS = 30
# By the number of covariates that are held: where, as shares of their range.
_HELD_AT = {0: (), 1: (1 / 6, 1 / 2, 5 / 6), 2: (1 / 4, 3 / 4)}

Slice = tuple[float, ...]  # the values of the covariates that a map holds still


def _places(smooth: Smooth) -> tuple[list[int], list[int]]:
    """The two covariates of the map, which are a margin if one has two, and the others."""
    every = range(len(smooth.spec.covariates))
    margins = [every[margin.places] for margin in margins_of(smooth.spec)]
    mapped = list(next((places for places in margins if len(places) == 2), every[:2]))
    return mapped, [place for place in every if place not in mapped]


def slices_of(smooth: Smooth) -> list[Slice]:
    limits = [smooth.basis.raw.limits[place] for place in _places(smooth)[1]]
    fractions = np.array(_HELD_AT[len(limits)])
    return list(itertools.product(*(low + fractions * (high - low) for low, high in limits)))


def covariate_positions(smooth: Smooth, evaluator: Evaluator) -> tuple[list[pd.Series], Any]:
    """Of the rows that the curve applies to, and those rows."""
    multiplier = smooth.multiplier(evaluator)
    rows = slice(None) if multiplier is None else multiplier != 0
    pairs = zip(smooth.spec.covariates, smooth.inputs(evaluator)[rows].T, strict=True)
    return [style.positions(pd.Series(evaluator.in_units(c, values))) for c, values in pairs], rows


def _heights(fit: Any, smooth: Smooth, axes: list[Any], cut: Slice) -> Any:
    mapped, held = _places(smooth)
    x = np.empty((_POINTS, _POINTS, len(smooth.spec.covariates)))
    x[..., mapped], x[..., held] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), cut
    columns = smooth.basis.columns(x.reshape(_POINTS**2, -1))
    return (columns @ fit._inference.mean[smooth.span]).reshape(_POINTS, _POINTS)


def draw_surface(
    ax: Any, fit: Any, smooth: Smooth, cut: Slice, evaluator: Evaluator, rug: bool, least: float
) -> None:
    """The colours reach at least as far from zero as `least`."""
    from matplotlib import ticker

    (mapped, held), covariates = _places(smooth), smooth.spec.covariates
    axes = [np.linspace(*smooth.basis.raw.limits[place], _POINTS) for place in mapped]
    shown = zip([covariates[place] for place in mapped], axes, strict=True)
    x, z = (style.positions(pd.Series(evaluator.in_units(c, at), name=c.label)) for c, at in shown)
    # All slices share their colours.
    heights = {at: _heights(fit, smooth, axes, at) for at in slices_of(smooth)}
    reach = max(np.abs(list(heights.values())).max(), least, 1e-12)
    grids = *np.meshgrid(x.to_numpy(), z.to_numpy(), indexing="ij"), heights[cut]
    levels = ticker.MaxNLocator(12).tick_values(-reach, reach) if least else 12
    filled = ax.contourf(*grids, levels=levels, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.contour(*grids, levels=filled.levels, colors="0.3", linewidths=0.4, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label=style.axis_title(smooth.label), format="%.3g")
    if rug:
        positions = covariate_positions(smooth, evaluator)[0]
        ax.scatter(*(positions[k] for k in mapped), s=1.5, color="black", alpha=0.25, linewidths=0)
    style.label_x(ax, x)
    ax.set_ylabel(style.plain_text(z.name))
    if held:
        names = [_described(covariates[k], at, evaluator) for k, at in zip(held, cut, strict=True)]
        ax.set_title(style.plain_text(", ".join(names)), fontsize="small")


def _described(covariate: Any, value: float, evaluator: Evaluator) -> str:
    shown = evaluator.in_units(covariate, np.array([value]))[0]
    return f"{covariate.label} = {f'{shown:.4g}' if isinstance(shown, float) else shown.round('s')}"

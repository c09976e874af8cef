"""One penalised term of one covariate, in one panel."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.answers.terms import level_means
from bayesmixed.common import Array
from bayesmixed.latent.smooth import Smooth, first_curve
from bayesmixed.plots import style
from bayesmixed.plots.surfaces import covariate_positions
from bayesmixed.results.tables.curves import curve_table
from bayesmixed.terms.evaluate import Evaluator


class Options(NamedTuple):
    level: float
    simultaneous: bool
    means: bool
    rug: bool
    evaluator: Evaluator  # of the rows that are shown
    working: dict[int, Array]  # by predictor, those rows' working residuals, if they are wanted


def draw_curves(ax: Any, fit: Any, smooths: list[Smooth], options: Options) -> bool:
    """Whether the curves lie around zero, as they do unless they include an intercept."""
    first, by = smooths[0], smooths[0].spec.by
    is_by_level = bool(first.by_levels) and first.spec.kind != "fs"
    means = level_means(fit._design, smooths) if is_by_level and options.means else None
    is_centred = means is None or bool(first_curve(first.spec))
    if is_centred:
        style.zero_line(ax)
    for index, smooth in enumerate(smooths):
        shade, added = style.colour(index), None if means is None else means[index]
        name = style.plain_text(smooth.by_levels[smooth.by_index]) if smooth.by_levels else None
        if smooth.spec.kind == "fs":
            _free_curves(ax, fit.curve(smooth.label), name, shade)
            continue
        curve = curve_table(
            fit._inference, [smooth], None, options.simultaneous, options.level, 0, added
        )
        if smooth.levels:
            if not smooth.spec.is_ordered and len(smooths) == 1:
                curve = curve.sort_values("estimate")
            style.draw_ranges(ax, curve.iloc[:, 0], curve, name, index, len(smooths))
            continue
        _data(ax, fit, smooth, added, options, shade if smooth.by_levels else style.DATA)
        style.draw_band(ax, curve.iloc[:, 0], curve, name, index)
    label = style.axis_title(first.term)
    if is_by_level:
        label += f"\n{'without' if means is None else 'with'} the levels' means"
    ax.set_ylabel(label)
    if first.by_levels and by:
        style.legend_above(ax, by.label)
    return is_centred


def _data(
    ax: Any, fit: Any, smooth: Smooth, added: Array | None, options: Options, shade: str
) -> None:
    (x,), rows = covariate_positions(smooth, options.evaluator)
    if options.rug:
        style.draw_rug(ax, x, shade)
    working = options.working.get(fit._structure.owner_of(smooth))
    # A varying coefficient is not in the residuals' units.
    if working is not None and (smooth.spec.by is None or smooth.by_levels):
        at = options.evaluator.frame[rows]
        partial = curve_table(fit._inference, [smooth], at, False, options.level, 0, added).estimate
        style.draw_dots(ax, x, partial + working[rows], shade, alpha=0.35, zorder=1)


def _free_curves(ax: Any, curves: pd.DataFrame, name: str | None, shade: str) -> None:
    count = curves.iloc[:, 1].nunique()
    x = style.positions(curves.iloc[: len(curves) // count, 0])
    lines = curves.estimate.to_numpy().reshape(count, -1)[:: 1 + count // 300]
    alpha = float(np.clip(4 / len(lines) ** 0.5, 0.2, 0.9))
    drawn = ax.plot(x, lines.T, color=shade, linewidth=0.7, alpha=alpha)
    if name is not None:
        drawn[0].set_label(name)
    style.label_x(ax, x)

"""Several fits' curves, overlaid."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmixed.common import as_labels
from bayesmixed.plots import style
from bayesmixed.results.tables.curves import find_term


def plot_overlaid(
    fits: Mapping[str, Any],
    terms: str | Sequence[str] | None,
    axes: Any,
    level: float,
    parameter: str | None,
) -> Any:
    structures = [fit._structure for fit in fits.values()]
    having = (s for s in structures if parameter in [p.parameter for p in s.predictors])
    structure = next(having, structures[0])
    predictor = structure.find_predictor(parameter)
    if terms is None:
        smooths = [s for s in structure.smooths_of(predictor) if len(s.spec.covariates) == 1]
    else:
        smooths = [s for term in as_labels(terms) for s in find_term(structure, term, parameter)]
    if not smooths or any(len(s.spec.covariates) > 1 or s.spec.kind == "fs" for s in smooths):
        raise ValueError("Only curves of one covariate can be overlaid. Use each fit's plot().")
    axes = style.panels(len(smooths), axes)
    for ax, smooth in zip(axes, smooths, strict=True):
        style.zero_line(ax)
        for index, (name, fit) in enumerate(fits.items()):
            if smooth.label not in [other.label for other in fit._structure.smooths]:
                continue
            name, curve = style.plain_text(name), fit.curve(smooth.label, level=level)
            x = curve.iloc[:, 0]
            if smooth.levels:
                style.draw_ranges(ax, x, curve, name, index, len(fits))
            else:
                style.draw_band(ax, x, curve, name, index, linestyle=style.LINES[index % 4])
        ax.set_ylabel(style.axis_title(smooth.label))
    # A term that selection has all but removed must not be blown up to fill its panel.
    if any(fit._selection() is not None for fit in fits.values()):
        style.share_heights(axes)
    style.legend_above(axes[0])
    return axes

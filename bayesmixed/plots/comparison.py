"""Several fits' curves, overlaid."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmixed.common import as_labels
from bayesmixed.plots import style
from bayesmixed.plots.pictures import share_heights
from bayesmixed.results.tables.curves import find_term

_LINES = ("-", "--", ":", "-.")


def plot_overlaid(
    fits: Mapping[str, Any],
    terms: str | Sequence[str] | None,
    axes: Any,
    level: float,
    parameter: str | None,
) -> Any:
    structures = [fit._structure for fit in fits.values()]
    having = (
        own for own in structures if parameter in [other.parameter for other in own.predictors]
    )
    structure = next(having, structures[0])
    predictor = structure.find_predictor(parameter)
    if terms is None:
        smooths = [own for own in structure.smooths_of(predictor) if len(own.spec.covariates) == 1]
    else:
        smooths = [
            smooth for term in as_labels(terms) for smooth in find_term(structure, term, parameter)
        ]
    if not smooths or any(len(own.spec.covariates) > 1 or own.spec.kind == "fs" for own in smooths):
        raise ValueError("Only curves of one covariate can be overlaid. Use each fit's plot().")
    axes = style.panels(len(smooths), axes)
    for ax, smooth in zip(axes, smooths, strict=True):
        style.zero_line(ax)
        for index, (name, fit) in enumerate(fits.items()):
            if smooth.label not in [other.label for other in fit._structure.smooths]:
                continue
            name = style.plain_text(name)
            curve, shade = fit.curve(smooth.label, level=level), style.colour(index)
            if smooth.levels:
                style.draw_ranges(
                    ax, curve.iloc[:, 0], curve, shade, name, style.dodge(index, len(fits))
                )
            else:
                style.draw_band(
                    ax, curve.iloc[:, 0], curve, shade, name, linestyle=_LINES[index % 4]
                )
        ax.set_ylabel(style.axis_title(smooth.label))
    # A term that selection has all but removed must not be blown up to fill its panel.
    if any(fit._selection() is not None for fit in fits.values()):
        share_heights(axes)
    style.legend_above(axes[0])
    return axes

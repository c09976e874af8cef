"""Each smooth's cross-validated loss against its degrees of freedom."""

from typing import Any

from bayesmixed.plots import style

_HIGHEST = 25.0  # of the losses on show, so that a deep valley does not hide its floor


def smoothing(fit: Any, *, ax: Any = None, folds: int | None = None, by: Any = None) -> Any:
    """Draw ``smoothing_curves()``, with a band of one standard error and a line at the fit.

    Parameters
    ----------
    fit : LikelihoodFit
        From ``reml()``, ``ml()`` or ``pql()``.
    ax : Axes or sequence of Axes, optional
        One for each smooth. By default, a new figure is made.
    folds, by
        As in ``smoothing_curves()``.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = bm.plots.smoothing(fit)
    """
    style.require_fit(fit)
    if not hasattr(fit, "smoothing_curves"):
        raise TypeError("Cross-validated smoothing needs a fit from reml(), ml() or pql().")
    curves = fit.smoothing_curves(folds, by=by).groupby("term", sort=False)
    spans = {smooth.label: smooth.span for smooth in fit._structure.smooths}
    axes = style.panels(len(curves), ax)
    for panel, (term, curve) in zip(axes, curves, strict=True):
        shade, fitted = style.colour(0), fit._estimate.degrees_of_freedom[spans[term]].sum()
        ends = curve.loss - curve.se, curve.loss + curve.se
        panel.fill_between(curve.edf, *ends, color=shade, alpha=0.2, linewidth=0)
        panel.plot(curve.edf, curve.loss, color=shade)
        panel.axvline(fitted, color=style.DATA, linestyle="--", linewidth=1)
        top = min(1.05 * ends[1].max(), _HIGHEST)
        panel.set(
            title=f"{style.plain_text(term)}, fitted with {fitted:.1f}",
            xlabel="Effective degrees of freedom",
            ylabel="Held-out loss, above its least",
            ylim=(max(ends[0].min(), -top) - 0.05 * top, top),
        )
    return axes

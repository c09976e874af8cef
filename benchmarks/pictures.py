"""The figures of the validation page."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bayesmixed.plots.style import COLOURS, DATA, EXPECTED

FIGURES = Path(__file__).resolve().parent.parent / "docs" / "figures"
OURS, THEIRS = COLOURS[:2]


def _figure(rows, columns, size):
    figure = Figure(figsize=size, layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _save(figure, name, columns=4):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    figure.savefig(FIGURES / f"{name}.png", dpi=110)


def _by_table(results, figure_axes):
    """Each table's panel, and its rows by c with their places along it."""
    for ax, (name, rows) in zip(figure_axes, results.groupby("table", sort=False), strict=True):
        rows = rows.assign(x=np.arange(len(rows)) + 0.8 * rows.groupby("c", sort=False).ngroup())
        groups = [group for _, group in rows.groupby("c", sort=False)]
        ax.set_title(name, loc="left", fontsize="medium")
        ax.set_xticks(rows.x, rows.p, fontsize="small")
        if len(groups) > 1:
            below = ax.secondary_xaxis(-0.14)
            labels = [f"c = {group.c.iloc[0]}" for group in groups]
            below.set_xticks([group.x.mean() for group in groups], labels, fontsize="small")
            below.tick_params(length=0)
            below.spines["bottom"].set_visible(False)
        yield ax, groups


def boosting_errors(results, margin):
    figure, axes = _figure(4, 2, (9, 9))
    for ax, groups in _by_table(results, axes):
        ax.axhspan(0, margin, color=EXPECTED, alpha=0.5, linewidth=0, label="within 15%, or better")
        ax.axhline(1, color=THEIRS, label="published boosting")
        for index, rows in enumerate(groups):
            ours, told = ("boost()", "reml() of the true terms") if index == 0 else (None, None)
            ratio, se = rows.error / rows.published, rows.se / rows.published
            ax.errorbar(rows.x, ratio, 1.96 * se, fmt="o", markersize=4, color=OURS, label=ours)
            ax.plot(rows.x, rows["REML, true terms"] / rows.published, "x", color=DATA, label=told)
        ax.set_ylim(0, 1.1 * (results.error / results.published).max() + 0.1)
    figure.supylabel("Error, over the published error", fontsize="medium")
    figure.supxlabel("The number of candidates p, for each strength c", fontsize="medium")
    _save(figure, "boosting-errors")


def boosting_terms(results):
    figure, axes = _figure(4, 2, (9, 9))
    for ax, groups in _by_table(results, axes):
        for index, rows in enumerate(groups):
            for shift, whose, shade in ((-0.2, "", OURS), (0.2, "published ", THEIRS)):
                label = ("published boosting" if whose else "boost()") if index == 0 else None
                ax.bar(rows.x + shift, rows[f"{whose}false"], 0.4, color=shade, label=label)
                ax.bar(rows.x + shift, -rows[f"{whose}missed"], 0.4, color=shade, alpha=0.55)
        ax.axhline(0, color=DATA, linewidth=0.8)
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    figure.supylabel("True terms missed (down), and false terms taken (up)", fontsize="medium")
    figure.supxlabel("The number of candidates p, for each strength c", fontsize="medium")
    _save(figure, "boosting-terms")


def selection(results):
    figure, (ax,) = _figure(1, 1, (7, 4))
    ratio, se = results.posterior / results.boosting, results.se / results.boosting
    ax.errorbar(ratio, results.design, xerr=1.96 * se, fmt="o", color=OURS, label="select=True")
    ax.axvline(1, color=THEIRS, label="boost()")
    ax.invert_yaxis()
    ax.set_xlabel("The posterior's error, over boosting's")
    _save(figure, "selection")


def standard_errors(curves):
    """`curves` has, for each fit, a table by the covariate."""
    figure, axes = _figure(1, len(curves), (9, 3.2))
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(curve.index, curve.truth, color=DATA, label="the truth")
        ax.plot(curve.index, curve["mean"], color=OURS, label="the mean estimate")
        low, high = (curve["mean"] + sign * 1.96 * curve.empirical for sign in (-1, 1))
        band = {"color": OURS, "alpha": 0.2, "linewidth": 0}
        ax.fill_between(curve.index, low, high, label="± 1.96 empirical errors", **band)
        for sign, label in ((-1, "± 1.96 estimated errors"), (1, None)):
            ends = curve["mean"] + sign * 1.96 * curve.estimated
            ax.plot(curve.index, ends, "--", color=THEIRS, label=label)
        ax.set(title=name, xlabel="w", ylabel="s(w)")
    _save(figure, "standard-errors")

"""What all figures share."""

import itertools
import math
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import evenly_spaced
from bayesmixed.data.labels import plain_label
from bayesmixed.results.inference import Inference

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DATA, EXPECTED = "0.35", "0.88"  # greys: of the rows, and of what a right model would leave
LINES = ("-", "--", ":", "-.")
LABELS_AN_INCH, _LETTERS_AN_INCH = 9, 13  # upright ones, and those of a level label
_UNLABELLED = re.compile(r"(_child\d+|_container\d+|_nolegend_)?")  # matplotlib's own labels


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> str:
    """It changes when the colours run out."""
    return LINES[index // len(COLOURS) % 4]


def plain_text(label: object) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def panels(
    count: int,
    axes: Any = None,
    size: tuple[float, float] = (3.7, 3.0),
    most: int = 3,
    shared: bool = False,
    margin: float = 0.4,
) -> Any:
    """The caller's axes as a flat array, or as many new ones."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
        return axes[:count]
    from matplotlib import pyplot

    columns = min(count, most, 2 if count == 4 else count)
    rows = math.ceil(count / columns)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        sharex=shared,
        sharey=shared,
        squeeze=False,
        layout="constrained",
        figsize=(size[0] * columns + margin, size[1] * rows + 0.2),
    )
    for ax in grid.flat[count:]:
        figure.delaxes(ax)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def positions(values: pd.Series) -> pd.Series:
    """Values as an axis takes them: durations in days, and labels as text."""
    if values.dtype.kind == "m":
        return (values / pd.Timedelta(days=1)).rename(f"{values.name} (days)")
    if values.dtype.kind == "M":
        return values
    if values.dtype.kind in "biuf":
        return values.astype(float)
    return values.astype(object).map(plain_text)


def label_x(ax: Any, values: pd.Series) -> None:
    ax.set_xlabel(plain_text(values.name))
    if values.dtype.kind == "f":
        _space_ticks(ax, values)
    if values.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(values.dt.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, values.dt.tz))


def _space_ticks(ax: Any, values: pd.Series) -> None:
    """matplotlib's spacing allows for short numbers only."""
    from matplotlib import ticker

    if not np.isfinite(width := values.max() - values.min()) or not width:
        return
    decimals = max(-math.floor(math.log10(width / 10)), 0)
    letters = max(len(f"{end:.{decimals}f}") for end in (values.min(), values.max())) + 2.5
    count = int(np.clip(inches_across(ax) * _LETTERS_AN_INCH / letters, 2, 7))
    is_whole = bool((values % 1 == 0).all())
    ax.xaxis.set_major_locator(ticker.MaxNLocator(count, steps=[1, 2, 5, 10], integer=is_whole))


def zero_line(ax: Any, height: float = 0) -> None:
    ax.axhline(height, color="0.8", linewidth=0.8, zorder=0)


def draw_band(
    ax: Any, x: pd.Series, table: pd.DataFrame, label: Any = None, index: int = 0, **line: Any
) -> None:
    """The `index` among several curves sets the colour and the line."""
    x, shade, line = positions(x), colour(index), {"linestyle": line_style(index)} | line
    ax.fill_between(x, table["lower"], table["upper"], color=shade, alpha=0.2, linewidth=0)
    if x.nunique() == 1:  # such a band and line would be invisible
        ax.vlines(x, table["lower"], table["upper"], color=shade, alpha=0.2, linewidth=8)
        line = {"marker": "_", "markersize": 8} | line
    ax.plot(x, table["estimate"], color=shade, label=label, **line)
    label_x(ax, x)


def draw_ranges(
    ax: Any, x: pd.Series, table: pd.DataFrame, label: Any = None, index: int = 0, count: int = 1
) -> None:
    """Points with intervals, for levels. Several sets of them stand side by side."""
    places, shade = np.arange(len(x)) + 0.5 * (index - (count - 1) / 2) / count, colour(index)
    ax.vlines(places, table["lower"], table["upper"], color=shade, alpha=0.6, linewidth=1)
    size = 3 if len(x) > 12 else 5
    ax.plot(places, table["estimate"], "o", color=shade, markersize=size, label=label)
    label_levels(ax, x)


def share_heights(axes: Any) -> None:
    """Give the panels one vertical range."""
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())


def logarithmic(ax: Any, which: str) -> None:
    """For ratios, whose ticks should be plain numbers."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 100 * low else (1, 3) if high < 10**4 * low else (1,)
    is_narrow = high < 5 * low
    axis.set_major_locator(ticker.MaxNLocator(5) if is_narrow else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def label_levels(ax: Any, x: pd.Series) -> None:
    """As many as there is room for, the first and the last included."""
    labels, width = [level_text(value) for value in x], inches_across(ax)
    needed = max((len(a + b) / 2 + 1.5 for a, b in itertools.pairwise(labels)), default=0)
    shown = evenly_spaced(len(x), max(int(width * LABELS_AN_INCH), 2))
    options: dict[str, Any] = {}
    if len(x) * needed > width * _LETTERS_AN_INCH:
        slanted = {"rotation": 30, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
        options = slanted if len(x) < 2.5 * width else {"rotation": 90, "fontsize": 7}
    ax.set_xticks(shown, [labels[place] for place in shown], **options)
    ax.set(xlabel=plain_text(x.name), xlim=(-0.6, len(x) - 0.4))


def level_text(value: object) -> str:
    is_fraction = isinstance(value, float) and value % 1
    return f"{value:.4g}" if is_fraction else plain_text(plain_label(value))


def inches_across(ax: Any) -> float:
    return float(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)


def axis_title(text: object, letters: int = 32) -> str:
    """In lines no longer than a panel is high."""
    return plain_text(textwrap.fill(str(text), letters, break_long_words=False))


def caption(axes: Any, text: str) -> None:
    """Beneath a figure of our own."""
    figure = axes[0].figure
    lines = textwrap.wrap(text, int(figure.get_figwidth() * 18))
    figure.set_figheight(figure.get_figheight() + 0.13 * len(lines))
    figure.supxlabel(plain_text("\n".join(lines)), fontsize=7, color=DATA)


def _labelled(ax: Any) -> list[Any]:
    artists = [*ax.lines, *ax.patches, *ax.collections, *ax.containers]
    return [artist for artist in artists if not _UNLABELLED.fullmatch(artist.get_label() or "")]


def legend(ax: Any, **options: Any) -> None:
    """matplotlib leaves out a label that starts with an underscore, so the texts are set last."""
    artists = _labelled(ax)
    box = ax.legend(artists, list(map(str, range(len(artists)))), frameon=False, **options)
    for text in box.get_texts():
        text.set_text(artists[int(text.get_text())].get_label())


def legend_above(ax: Any, title: object = None) -> None:
    """Outside the panel, where it covers nothing."""
    labels = [artist.get_label() for artist in _labelled(ax)]
    letters = max(map(len, labels)) + 5
    legend(
        ax,
        title=None if title is None else plain_text(title),
        fontsize="small",
        title_fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0 + 0.1 * bool(ax.get_title())),
        ncols=int(np.clip(inches_across(ax) * 19 // letters, 1, len(labels))),
        borderaxespad=0.1,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.4,
    )


def require_fit(fit: object) -> None:
    if not isinstance(getattr(fit, "_inference", None), Inference):
        raise TypeError(
            f"This plot takes a fit as its first argument, not a {type(fit).__name__}. Pass the "
            "result of a Model's sample(), reml(), ml(), pql() or boost()."
        )


def draw_rug(ax: Any, x: pd.Series, shade: str = DATA) -> None:
    marks = x.drop_duplicates()
    ticks = {"color": shade, "markersize": 5, "markeredgewidth": 0.5, "alpha": 0.5}
    ax.plot(marks, np.full(len(marks), 0.015), "|", transform=ax.get_xaxis_transform(), **ticks)


def draw_dots(ax: Any, x: Any, y: Any, shade: str = COLOURS[0], **options: Any) -> None:
    """The more they are, the smaller."""
    size = np.clip(150 / np.sqrt(len(x)), 1, 14)
    ax.scatter(x, y, s=size, color=shade, linewidths=0, **options)


def draw_quantiles(ax: Any, values: Any, label: str) -> None:
    """With the line through the quartiles."""
    quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    low, high = np.quantile(values, [0.25, 0.75])
    line = (low + high) / 2 + (high - low) / 1.349 * quantiles
    ax.plot(quantiles, line, color="0.7", linewidth=1, zorder=0)
    draw_dots(ax, quantiles, np.sort(values))
    ax.set(xlabel="Normal quantile", ylabel=plain_text(label))

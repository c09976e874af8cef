"""Fitters scored on held-out data."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import (
    Array,
    DataWarning,
    FitWarning,
    as_labels,
    check_choice,
    redirected,
    warn,
)
from bayesmixed.evaluation.cross_validation import CrossValidation, assign_folds
from bayesmixed.evaluation.scores import scorable, score_rows
from bayesmixed.model import Model
from bayesmixed.progress import ticker

_METHODS = ("sample", "reml", "ml", "pql", "boost")
_UNSCORABLE = (
    "Dropped held-out rows with a level that their training rows lack, which cannot be scored."
)


def cross_validate(
    model: Model,
    method: str | Sequence[str] = "reml",
    by: str | None = None,
    folds: int = 5,
    seed: int | None = None,
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Refit without each fold, and score the fold by log predictive density and squared error.

    Parameters
    ----------
    model : Model
        Bases, centring and default priors are made afresh for each training set.
    method : str or sequence of str
        Any of ``"sample"``, ``"reml"``, ``"ml"``, ``"pql"`` and ``"boost"``.
    by : str, optional
        A grouping factor or other column of the formula whose levels are held out whole. A
        held-out cluster's density is joint, with its effects integrated out. By default, rows.
    folds : int
        The number of folds.
    seed : int, optional
        Sets the folds and all draws. Without one, repeated calls still use the same folds.
    options : mapping, optional
        Arguments for each method, such as ``{"ml": {"points": 8}}``.
    executor : concurrent.futures.Executor, optional
        Runs the fits; for Dask, pass ``client.get_executor()``.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    CrossValidation
    """
    methods = list(dict.fromkeys(as_labels(method)))
    options = options or {}
    for name in methods or [""]:
        check_choice("method", name, _METHODS)
    for name in options:
        check_choice("method in options:", name, methods)
    rng = np.random.default_rng(0 if seed is None else seed)
    units, labels, assigned = assign_folds(model._design, by, folds, rng)
    seeds = rng.integers(2**62, size=folds).tolist()
    tasks = [
        (name, assigned[units] == fold, seeds[fold]) for name in methods for fold in range(folds)
    ]
    run = partial(_score_fold, model, units, options)

    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in methods}
    notices: dict[str, type[Warning]] = {}
    with ticker("Cross-validating", len(tasks), progress) as tick:
        results = executor.map(run, tasks) if executor else map(run, tasks)
        for (name, *_), (table, raised) in zip(tasks, results, strict=True):
            tables[name].append(table)
            notices |= raised
            tick()
    for message, category in notices.items():
        warn(message, category)
    pointwise = pd.concat(
        {k: pd.concat(parts) for k, parts in tables.items()}, axis="columns"
    ).sort_index()
    kept = pointwise.index.to_numpy()
    membership = pd.Series(
        assigned[kept], labels[kept], name="by row" if by is None else "by cluster"
    )
    return CrossValidation(pointwise.set_axis(labels[kept]), membership)


def _score_fold(
    model: Model,
    units: Array,
    options: Mapping[str, Any],
    task: tuple[str, Array, int],
) -> tuple[pd.DataFrame, dict[str, type[Warning]]]:
    """One fold's scores, and the warnings that a worker could not show."""
    method, held, seed = task
    design = model._design
    frame, weights = design.frame[design.usable], design.weights[design.stage == 0]
    quiet: dict[str, Any] = {
        "sample": {"seed": seed, "progress": False},
        "boost": {"progress": False},
    }
    notices: dict[str, type[Warning]] = {}

    def listen(message: str, category: type[Warning]) -> None:
        # New clusters and values beyond the training range are the point here, and no news.
        if category is FitWarning:
            notices[f"In a fold of {method}: {message}"] = category

    with redirected(listen):
        trained = model._on_rows(frame[~held], weights[~held])
        fit = getattr(trained, method)(**(quiet.get(method, {}) | dict(options.get(method, {}))))
        rows = np.flatnonzero(held)[scorable(fit._design, frame[held])]
        table = pd.DataFrame()
        if len(rows):
            table = score_rows(
                fit._inference, fit._design, frame.iloc[rows], weights[rows], units[rows], seed
            )
    if len(rows) < held.sum():
        notices[_UNSCORABLE] = DataWarning
    return table, notices

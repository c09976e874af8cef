"""The chance that a planned trial succeeds, by simulation."""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.answers.table import noted
from bayesmixed.common import DataError, FitWarning, check_choice, check_count, find_label, warn
from bayesmixed.executors import run_all
from bayesmixed.model import METHODS, Model, quiet_options
from bayesmixed.results.tables.estimates import check_level

_ONLY = "success"  # the label of a question that has one answer


def power(
    model: Model,
    parameters: Any,
    question: str | Callable[[Any], Any],
    runs: int = 1000,
    seed: int | None = None,
    *,
    alpha: float = 0.05,
    observe: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None,
    method: str = "reml",
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate a trial many times, fit the model to each, and count how often it succeeds.

    With fixed parameters that is the power. With uncertain ones it is the assurance.

    Parameters
    ----------
    model : Model
        The analysis, on the planned rows. They need no response.
    parameters : dict, Fit or None
        The truth, as in `Model.simulate`. What is uncertain is drawn afresh for each run.
    question : str or callable
        A coefficient or a term to test, or a function of the fit. That returns whether the trial
        succeeds, or a p-value, or a table with the column ``p``, or a dict or Series of several.
    runs : int
        The number of trials.
    seed : int, optional
        Makes the whole call reproducible, whatever the executor.
    alpha : float
        The level below which a p-value is a success.
    observe : callable, optional
        From a simulated table and a NumPy generator, what would be seen of it, as after dropout.
    method : {"reml", "ml", "pql", "sample", "boost"}
        How each trial is fitted.
    options : mapping, optional
        Arguments for that method.
    executor : concurrent.futures.Executor, optional
        Runs the fits; for Dask, pass ``client.get_executor()``.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        For each answer to the question: the share of successes as ``estimate``, its Monte Carlo
        ``se``, and Wilson's 95% interval. ``failed`` counts the runs that gave no answer, which
        are no successes, and ``warned`` those whose fit had a warning.

    Warns
    -----
    FitWarning
        If some runs could not be fitted.

    Examples
    --------
    >>> import bayesmixed as bm
    >>> plan = bm.Model("y ~ arm", {"arm": ["control", "drug"] * 17})
    >>> bm.power(plan, {"arm": 1, "sigma": 1}, "arm", runs=100, seed=1).round(2)
         estimate    se  lower  upper  failed  warned
    arm      0.83  0.04   0.74   0.89       0       0
    The share of 100 simulated trials that succeed, with its Monte Carlo error.
    """
    if not isinstance(model, Model):
        raise TypeError("power() takes a Model first. A fit may stand for its parameters.")
    if not (isinstance(question, str) or callable(question)):
        raise TypeError(
            "question must be a coefficient's or a term's name, or a function of the fit."
        )
    check_count("runs", runs, 1)
    check_choice("method", method, METHODS)
    check_level(alpha, "alpha", 0.05)
    rng = np.random.default_rng(seed)
    seeds = rng.integers(2**62, size=runs).tolist()
    trials = zip(model._simulated(parameters, runs, rng, "power()"), seeds, strict=True)
    run = partial(_one_trial, model, question, alpha, observe, method, dict(options or {}))
    outcomes = run_all(run, trials, runs, executor, "Simulating trials", progress)

    if errors := Counter(result for result, _ in outcomes if isinstance(result, str)):
        failures = f"{errors.total()} of {runs} runs could not be fitted"
        if errors.total() == runs:
            raise DataError(f"All {failures}. {errors.most_common()[0][0]}")
        warn(
            f"{failures}, and count as no success. Mostly: {errors.most_common()[0][0]}", FitWarning
        )
    answers = pd.DataFrame([{} if isinstance(result, str) else result for result, _ in outcomes])
    table = _binomial_table(answers.sum() / runs, runs)
    table["failed"] = answers.isna().sum()
    table["warned"] = sum(any(kind is FitWarning for _, kind in heard) for _, heard in outcomes)
    return noted(
        table, [f"The share of {runs} simulated trials that succeed, with its Monte Carlo error."]
    )


def _one_trial(
    model: Model,
    question: Any,
    alpha: float,
    observe: Any,
    method: str,
    options: dict[str, Any],
    trial: tuple[pd.DataFrame, int],
) -> dict[str, float] | str:
    """Each answer's success, or why there are none."""
    table, seed = trial
    if observe is not None:
        table = observe(table, np.random.default_rng(seed))
        if not isinstance(table, pd.DataFrame):
            raise TypeError("observe must return the table as it would be seen.")
    try:
        fit = getattr(model._on_rows(table, None), method)(**quiet_options(method, seed) | options)
        answer = _by_name(fit, question) if isinstance(question, str) else question(fit)
    except DataError as error:
        return str(error)
    return {label: _success(value, alpha) for label, value in _labelled(answer).items()}


def _by_name(fit: Any, name: str) -> dict[str, float]:
    if "p" not in (table := fit.coef()):
        raise ValueError(
            "This fit has no p-values. Ask with a function that says whether it succeeds, such as "
            "lambda fit: fit.coef().lower['x'] > 0."
        )
    p_values = (
        table.p.to_dict() if name in table.index else table.p.to_dict() | fit.anova().p.to_dict()
    )
    return {name: p_values[find_label("coefficient or term", name, p_values)]}


def _labelled(answer: Any) -> dict[str, Any]:
    if isinstance(answer, pd.DataFrame):
        if "p" not in answer:
            raise ValueError("The question's table has no column p. Return whether it succeeds.")
        names = answer.iloc[:, : list(answer).index("estimate") if "estimate" in answer else 0]
        labels = names.astype(str).agg(", ".join, axis="columns") if names.size else answer.index
        return dict(zip(labels, answer.p, strict=True))
    return dict(answer) if isinstance(answer, Mapping | pd.Series) else {_ONLY: answer}


def _success(value: Any, alpha: float) -> float:
    if isinstance(value, bool | np.bool_):
        return float(value)
    if not (isinstance(value, float | np.floating) and not (value < 0 or value > 1)):
        raise ValueError(
            f"A question's answer must be True, False or a p-value, and not {value!r}."
        )
    return np.nan if np.isnan(value) else float(value < alpha)


def _binomial_table(shares: pd.Series, runs: int) -> pd.DataFrame:
    se, weight = np.sqrt(shares * (1 - shares) / runs), special.ndtri(0.975) ** 2 / runs
    centre = (shares + weight / 2) / (1 + weight)
    margin = np.sqrt(weight * runs * se**2 + weight**2 / 4) / (1 + weight)
    ends = {"lower": (centre - margin).clip(0, 1), "upper": (centre + margin).clip(0, 1)}
    return pd.DataFrame({"estimate": shares, "se": se} | ends)

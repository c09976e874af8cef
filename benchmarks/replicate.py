"""Replications on any ``concurrent.futures`` executor."""

import warnings
from functools import partial

import pandas as pd
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import bayesmixed as bm
from bayesmixed.results.idata.datasets import posterior_dataset


def _one(function, arguments, seed):
    with warnings.catch_warnings(), threadpool_limits(1):
        # Each study records convergence itself.
        warnings.simplefilter("ignore", bm.FitWarning)
        warnings.simplefilter("ignore", bm.DataWarning)
        return function(*arguments, seed)


def replicate(executor, count, function, *arguments) -> pd.DataFrame:
    """Call ``function(*arguments, seed)`` for the seeds from 0, and stack the dicts it returns."""
    results = executor.map(partial(_one, function, arguments), range(count))
    console = Console(stderr=True)
    return pd.DataFrame(
        list(track(results, function.__name__, count, console=console, transient=True))
    )


def reported(fit):
    """A posterior's draws, without the free variables that `idata` adds for PyMC."""
    return posterior_dataset(fit._draws, fit._design)

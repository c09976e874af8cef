"""How often each fitter's default 95% intervals hold the truth, in ordinary but awkward designs.

A cell is one design under one fitter. Finished cells are kept in the system's folder for temporary
files, so that ``--redo`` can rerun some of them alone.
"""

import json
import re
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.awkward_designs import DESIGNS
from benchmarks.replicate import replicate

REPLICATES = {"reml": 100, "ml": 100, "pql": 100, "boost": 40, "sample": 20}
LEAST = 0.9
CURVE = "curve"
FINISHED = Path(tempfile.gettempdir(), "bayesmixed-coverage.json")


def once(name, fitter, seed):
    """By target, the share of its intervals that hold the truth: NaN if the fit gives none."""
    began = time.process_time()
    options = {"sample": {"seed": seed, "progress": False}, "boost": {"progress": False}}
    try:
        trial = DESIGNS[name].simulate(np.random.default_rng([len(name), seed]))
        fit = getattr(trial.model, fitter)(**options.get(fitter, {}))
        coefficients = fit.coef()
        outcome = {
            label: _covered(coefficients.loc[[label]], truth)
            for label, truth in trial.coefficients.items()
        }
        if trial.curve:
            outcome[CURVE] = _covered(*trial.curve(fit))
    except Exception as error:
        is_refusal = isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError)
        outcome = {"fate": "refused" if is_refusal else "failed", "error": repr(error)[:200]}
    else:
        # Only boosting may go without an interval, for a term that it has left out.
        if fitter != "boost" and np.isnan(list(outcome.values())).any():
            outcome = {"fate": "failed", "error": "an interval is NaN"}
    return outcome | {"seconds": time.process_time() - began}


def _covered(table, truth):
    lower, upper, truth = table.lower.to_numpy(), table.upper.to_numpy(), np.asarray(truth)
    given = ~np.isnan(lower + upper)
    return np.mean(((lower <= truth) & (truth <= upper))[given]) if given.any() else np.nan


def _mean_and_error(shares):
    """The Monte Carlo error is the data sets' own or, if all agree, that of a 95% interval."""
    shares = shares.dropna()
    if shares.empty:
        return np.nan, np.nan
    spread = shares.std() if shares.nunique() > 1 else np.sqrt(0.95 * 0.05)
    return shares.mean(), spread / np.sqrt(len(shares))


def _falls_short(shares):
    """Beyond Monte Carlo error, by a one-sided test at 2.5%."""
    if shares.name != CURVE:
        return stats.binom.cdf(shares.sum(), len(shares), LEAST) < 0.025
    mean, error = _mean_and_error(shares)
    return mean + 1.96 * error < LEAST


def summarise(runs):
    """The entries for the coefficients and the curve, and remarks on what they leave out."""
    runs = runs.reindex(columns=runs.columns.union(["fate", "error"], sort=False))
    shares = runs[runs.fate.isna()].drop(columns=["fate", "error", "seconds"]).astype(float)
    remarks = [f"{count} {fate}" for fate, count in Counter(runs.fate.dropna()).items()]
    remarks += [f"{label} left out of {n}" for label, n in shares.isna().sum().items() if n]
    targets = {"coefficients": shares.columns.drop(CURVE, errors="ignore")}
    targets[CURVE] = shares.columns.intersection([CURVE])
    entries = {}
    for target, labels in targets.items():
        mean, error = _mean_and_error(shares[labels].mean(axis=1))
        if np.isnan(mean):
            continue
        entries[target] = f"{100 * mean:.0f} ± {100 * error:.0f}"
        # A mean could hide one coefficient that falls short.
        if short := [label for label in labels if _falls_short(shares[label].dropna())]:
            entries[target] = f"**{entries[target]}**"
            remarks += [f"{label} has {100 * shares[label].mean():.0f}" for label in short]
    return entries, remarks


def run_cell(executor, name, fitter, count):
    runs = replicate(executor, count, once, name, fitter)
    entries, remarks = summarise(runs)
    parts = [*(f"{target} {entry}" for target, entry in entries.items()), *remarks]
    parts += [f"{runs.seconds.sum():.0f} CPU s"]
    if "error" in runs:
        parts += [f"seed {runs.error.first_valid_index()}: {runs.error.dropna().iloc[0]}"]
    print(f"{name}: {fitter}: {'; '.join(parts)}", flush=True)
    return runs


def table(executor, redo=""):
    finished = json.loads(FINISHED.read_text()) if FINISHED.exists() else {}
    rows = []
    for name, design in DESIGNS.items():
        entries, remarks = {}, []
        for fitter in design.fitters:
            if (key := f"{name}: {fitter}") not in finished or re.search(redo, key):
                finished[key] = run_cell(executor, name, fitter, REPLICATES[fitter]).to_dict("list")
                FINISHED.write_text(json.dumps(finished))
            entries[fitter], said = summarise(pd.DataFrame(finished[key]))
            remarks += [f"{fitter}: {', '.join(said)}"] if said else []
        by_target = pd.DataFrame(entries, columns=list(REPLICATES)).dropna(how="all").fillna("")
        label = name
        for target, row in by_target.iterrows() if len(by_target) else [("", {})]:
            rows.append({"design": label, "of": target, **row, "remarks": "; ".join(remarks)})
            label, remarks = "", []
    return pd.DataFrame(rows).fillna("")

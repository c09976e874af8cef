"""Other tools' fits of the nearest model that each can write.

Each gives its seconds and, for likelihood fits, the grouping factors' standard deviations.
"""

import functools
import importlib.util
import json
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

_R_PACKAGES = {
    "lmer": "lme4",
    "glmmTMB": "glmmTMB",
    "clmm": "ordinal",
    "bam": "mgcv",
    "coxph": "survival",
    "brms": "brms",
    "mmrm": "mmrm",
}
_GPBOOST_FAMILIES = {"bernoulli": "bernoulli_logit", "negbinomial": "negative_binomial"}


@functools.cache
def is_installed(peer):
    if peer not in _R_PACKAGES:
        return importlib.util.find_spec(peer.lower()) is not None
    command = ["Rscript", "-e", f"library({_R_PACKAGES[peer]})"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True, check=False).returncode
    )


def in_r(peer, formula, data, family, edges=None, patience=None):
    """Raises `subprocess.TimeoutExpired` after so many seconds of patience."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.astype(dict.fromkeys(data.select_dtypes(bool), int)).to_csv(
            folder / "data.csv", index=False
        )
        if edges is not None:
            pd.DataFrame(edges).to_csv(folder / "edges.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), peer, formula, family, folder]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True, timeout=patience)
        return json.loads((folder / "result.json").read_text())


def gpboost(formula, data, family):
    """Maximum likelihood by Laplace's approximation, with the coefficients' standard errors. A
    smooth is eight unpenalised B-splines."""
    import gpboost

    response, terms = formula.split(" ~ ")
    columns, groups = [np.ones(len(data))], []
    for term in terms.split(" + "):
        if found := re.fullmatch(r"\(1 \| (.*)\)", term):
            nesting = found[1].split(" / ")
            groups += [data.groupby(nesting[: depth + 1]).ngroup() for depth in range(len(nesting))]
        elif found := re.fullmatch(r"s\((.*)\)", term):
            x = data[found[1]].to_numpy()
            knots = np.pad(np.linspace(x.min(), x.max(), 7), 3, mode="edge")
            columns.append(BSpline.design_matrix(x, knots, 3).toarray()[:, 1:])
        else:
            columns.append(pd.get_dummies(data[[term]], drop_first=True).to_numpy(float))
    began = time.perf_counter()
    model = gpboost.GPModel(
        group_data=np.column_stack(groups), likelihood=_GPBOOST_FAMILIES.get(family, family)
    )
    model.fit(data[response].to_numpy(float), np.column_stack(columns))
    model.get_coef(std_err=True)
    seconds = time.perf_counter() - began
    variances = model.get_cov_pars().to_numpy()[0, -len(groups) :]
    return {"seconds": seconds, "deviations": np.sqrt(variances).tolist()}

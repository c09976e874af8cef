"""Large models beside their peers.

Each fit has a process of its own: ``python -m benchmarks.sizes METHOD MODEL``.
"""

import json
import resource
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import qdldl
from scipy import sparse

from benchmarks.large_cases import LARGE
from benchmarks.peers import gpboost, in_r, is_installed
from benchmarks.speed import fresh

PATIENCE = 60  # seconds, after which a peer is stopped
MAPS = "map, 3,136 regions", "map, 30,276 regions"
# No peer samples these in useful time, so they are held against likelihood fits.
POSTERIORS = {
    "Bernoulli, 20,000 rows": ("GPBoost", "glmmTMB"),
    "Bernoulli, 100,000 rows": ("GPBoost",),
    "Bernoulli, 1,000,000 rows": ("GPBoost",),
    "poisson, 100,000 rows": ("GPBoost",),
    "negbinomial, 100,000 rows": ("GPBoost",),
    "cumulative, 100,000 rows": ("clmm",),
    **{f"{kind}, 100,000 rows": () for kind in ("sigma", "slopes", "awkward")},
    **{
        f"{kind}, 1,000,000 rows": ()
        for kind in ("poisson", "negbinomial", "cumulative", "sigma", "slopes", "awkward")
    },
    "crossed Bernoulli, 100,000 rows": ("GPBoost",),
    "cox, 20,000 rows": ("coxph",),
    "colon": (),
    "InstEval": ("GPBoost", "lmer"),
    "Chem97": ("GPBoost", "lmer"),
    "VerbAgg": ("GPBoost", "glmmTMB"),
    "guImmun": ("GPBoost", "glmmTMB"),
    "crossed, 1,000,000 rows": ("GPBoost",),
    MAPS[0]: ("bam",),
}
LIKELIHOODS = {
    "Bernoulli, 100,000 rows": ("GPBoost",),
    "Bernoulli, 1,000,000 rows": ("GPBoost",),
    "InstEval": ("GPBoost", "lmer"),
    "nested, 10,000 schools": ("GPBoost", "lmer"),
    "crossed, 500,000 rows": ("GPBoost",),
    **dict.fromkeys(MAPS, ("one sparse factor",)),
}


def _ours(method, case):
    options = {"seed": 1, "progress": False} if method == "sample" else {}
    began = time.perf_counter()
    fit = getattr(case.model(), method)(**options)
    found = {
        "seconds": time.perf_counter() - began,
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }
    if method == "reml":
        deviations = [fit.covariance(own.name).iloc[0, 0] ** 0.5 for own in fit._structure.groups]
        return found | {"converged": fit.converged, "deviations": deviations}
    diagnosis = fit.diagnose()
    return found | {
        "sampler": fit._draws.result.sampler,
        "ESS": diagnosis.table.ess_bulk.min(),
        "passes": diagnosis.ok,
    }


def _one_factor(case):
    """Of the map's Laplacian plus the identity, with its ordering known: the least of nine."""
    size, spans = len(case.data), []
    joined = sparse.coo_array((np.ones(len(case.edges)), case.edges.T), shape=(size, size))
    matrix = sparse.csc_matrix(sparse.csgraph.laplacian(joined + joined.T) + sparse.eye(size))
    solver = qdldl.Solver(matrix)
    for _ in range(9):
        began = time.perf_counter()
        solver.update(matrix)
        spans.append(time.perf_counter() - began)
    return {"seconds": min(spans)}


def _peer(peer, name):
    """None if it ran out of time."""
    if peer == "GPBoost":
        try:
            return fresh(peer, name, module="sizes")
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGALRM:
                raise
            return None
    case = LARGE[name]()
    if peer == "one sparse factor":
        return _one_factor(case)
    try:
        return in_r(peer, case.formula, case.data, case.family, case.edges, PATIENCE)
    except subprocess.TimeoutExpired:
        return None


def _table(method, models):
    rows = []
    for name, peers in models.items():
        ours = fresh(method, name, module="sizes")
        deviations, row = ours.pop("deviations", None), {"model": name, **ours}
        peers = [own for own in peers if own == "one sparse factor" or is_installed(own)]
        for peer in peers:
            found = _peer(peer, name)
            row |= {
                "peer": peer,
                "its seconds": found["seconds"] if found else f"over {PATIENCE}",
                "ratio": ours["seconds"] / found["seconds"] if found else np.nan,
            }
            if deviations and found and "deviations" in found:
                gaps = np.sort(deviations) / np.sort(found["deviations"]) - 1
                row["deviations differ by"] = f"{np.abs(gaps).max():.2%}"
            rows.append(row)
            print(row, flush=True)
            row = {}
        rows += [row] * (not peers)
    return pd.DataFrame(rows)


def posteriors(_):
    return _table("sample", POSTERIORS)


def likelihoods(_):
    return _table("reml", LIKELIHOODS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    method, case = sys.argv[1], LARGE[sys.argv[2]]()
    if method == "GPBoost":
        signal.alarm(PATIENCE)
        print(json.dumps(gpboost(case.formula, case.data, case.family)))
    else:
        print(json.dumps(_ours(method, case)))

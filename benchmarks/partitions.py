"""Posteriors from Parquet, on worker processes that are limited to 2 GB each."""

import json
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed.partitioned.rows.partitions import DaskPartitions

FILE_ROWS = 500_000
FORMULA = "y ~ s(x1) + s(x2) + s(x3) + (1 | g)"
FAMILIES = "gaussian", "bernoulli"
# The family, the rows and the workers.
CASES = [(family, rows, 2) for rows in (5 * 10**6, 5 * 10**7) for family in FAMILIES]


def write(folder, family, rows):
    """Clusters of about ten rows, which are scattered over all files."""
    effects = np.random.default_rng(0).normal(0, 0.7, rows // 10)
    size = min(rows, FILE_ROWS)
    for index in range(rows // size):
        rng = np.random.default_rng([1, index])
        data = pd.DataFrame(rng.uniform(-1, 1, (size, 3)), columns=["x1", "x2", "x3"])
        data["g"] = rng.integers(len(effects), size=size)
        mean = np.sin(3 * data.x1) + data.x2**2 + np.tanh(4 * data.x3) / 2 + effects[data.g]
        data["y"] = rng.normal(mean) if family == "gaussian" else rng.logistic(size=size) < mean
        data.to_parquet(Path(folder) / f"{index:04}.parquet")


def peak_memory():
    """Of this process, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(folder, family, workers):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    gather, passes = DaskPartitions.gather, []

    def counted(partitions, step):
        began, found = time.perf_counter(), gather(partitions, step)
        passes.append((time.perf_counter() - began, len(pickle.dumps(found))))
        return found

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with (
        LocalCluster(n_workers=int(workers), threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        mock.patch.object(DaskPartitions, "gather", counted),
    ):
        began = time.perf_counter()
        model = bm.Model(FORMULA, dd.read_parquet(folder), family)
        built, reading = time.perf_counter(), len(passes)
        sizes = client.nbytes(summary=False)
        kept = sum(sizes[key] for key in set().union(*client.has_what().values()))
        fit = model.sample(seed=1, progress=False)
        ended, (waited, received) = time.perf_counter(), np.sum(passes, axis=0)
        return {
            "model, s": built - began,
            "posterior, s": ended - built,
            "outside passes, s": ended - began - waited,
            "passes": f"{reading} + {len(passes) - reading}",
            "kept, MB": kept / 2**20,
            "to the client, MB": received / 2**20,
            "a worker, GB": max(client.run(peak_memory).values()),
            "client, GB": peak_memory(),
            "sd(g), of 0.7": fit.covariance("g").iloc[0, 0] ** 0.5,
            "passes diagnose()": fit.diagnose().ok,
        }


def run(family, rows, workers):
    """In a process of its own, whose memory is the client's."""
    with tempfile.TemporaryDirectory() as folder:
        write(folder, family, rows)
        command = [sys.executable, "-m", __name__, folder, family, str(workers)]
        found = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    row = {"family": family, "rows": rows, "workers": workers} | json.loads(found)
    print(row, file=sys.stderr, flush=True)
    return row


def table(executor):
    for family in FAMILIES:
        run(family, 100_000, 1)  # so that no timed case compiles
    found = pd.DataFrame([run(*case) for case in CASES])
    found.insert(
        5, "s a million rows", (found["model, s"] + found["posterior, s"]) / found.rows * 1e6
    )
    return found


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))

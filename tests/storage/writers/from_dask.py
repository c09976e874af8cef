"""Writes a small fit of a Dask DataFrame."""

import sys
from pathlib import Path

import numpy as np

import bayesmixed as bm
from tests.storage.writers.further import NEW_ROWS, rows
from tests.support.common import ESTIMATES
from tests.support.partitions import in_partitions, tables_of


def tables(fit):
    found = tables_of(fit) | {"new rows": fit.predict(NEW_ROWS, groups="zero")}
    answers = fit.predictions("x")
    found["answers"] = answers[[*answers.columns.drop(ESTIMATES), *ESTIMATES]]
    return {name: np.asarray(table, dtype=float) for name, table in found.items()}


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    fit = bm.Model("y ~ x + s(z, k=6) + (1 | g)", in_partitions(rows())).reml()
    fit.save(folder / "outline.nc")
    np.savez_compressed(folder / "expected.npz", **tables(fit))

"""Writes small fits with what format version 5 added."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

import bayesmixed as bm
from tests.storage.writers.further import rows, write
from tests.support.common import quietly


def fits():
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    visits = data.assign(id=np.arange(len(data)) // 3, visit=np.arange(len(data)) % 3)
    levels = sorted(data.g.unique())
    related = {"A": pd.DataFrame(linalg.toeplitz(0.5 ** np.arange(len(levels))), levels, levels)}
    zoned = data.set_axis(pd.date_range("2021-03-27", periods=len(data), tz="Europe/Berlin"))
    with quietly():
        return {
            "relatives": bm.Model("y ~ x + (1 | gr(g, cov=A))", data, covariances=related).reml(),
            "unstructured": bm.Model("y ~ x + unstr(visit, id)", visits).reml(),
            "monotone": bm.Model("y ~ s(x, k=5, monotone='increasing')", data).reml(),
            "attempts": bm.Model("y ~ x + (1 | g)", zoned).sample(**short),
        }


if __name__ == "__main__":
    write(Path(sys.argv[1]), fits())

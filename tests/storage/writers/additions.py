"""Writes small fits with what format version 4 added."""

import sys
from pathlib import Path

import numpy as np

import bayesmixed as bm
from tests.storage.writers.further import rows, write
from tests.support.common import quietly


def fits():
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    gaps = data.assign(y=data.y.mask(data.index % 11 == 3))
    close = data.assign(z=data.x + data.z / 100)
    skewed = data.assign(y=data.y + 3 * np.sin(25 * data.z))
    with quietly():
        return {
            "dropped-rows": bm.Model("y ~ x + ar(gr=g) + (1 | g)", gaps).reml(),
            "wider-priors": bm.Model("y ~ x + z + (1 | g)", close).sample(**short),
            "probability-weights": bm.Model("y ~ x", data, probability_weights="t").ml(),
            "left-out": bm.Model("y ~ x + t + s(z, k=6) + (1 | g)", data).boost(progress=False),
            "chosen-basis": bm.Model("y ~ x + s(z) + (1 | g)", skewed).reml(),
            "thin-plate": bm.Model("y ~ s(x, z, k=10) + (1 | g)", data).ml(),
            "free-curves": bm.Model("y ~ x + fs(z, g, k=4)", data).reml(),
            "grouped-times": bm.Model("Surv(t, n > 1) ~ x", data, "cox").reml(),
            "counts": bm.Model("n ~ x + offset(log(t)) + (1 | g)", data, "poisson").reml(),
        }


if __name__ == "__main__":
    write(Path(sys.argv[1]), fits())

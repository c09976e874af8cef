"""Writes small fits with what format version 6 added."""

import sys
from pathlib import Path

import bayesmixed as bm
from tests.storage.writers.further import rows, write
from tests.support.common import quietly


def fits():
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    with quietly():
        points = bm.Model("y ~ x + (1 + x | gr(g, dist='mass', points=2))", data)
        curves = bm.Model("y ~ x + s(z, k=6, order=3) + (1 | g)", data)
        return {
            "adaptive": curves.boost(progress=False),
            "prices": curves.boost(selection_price=1, stopping_price=1.5, progress=False),
            "slopes-on-points": points.ml(),
            "slopes-on-points-drawn": points.sample(**short),
            "specific": bm.Model("grade ~ x", data, "cumulative(threshold='specific')").ml(),
            "gcv": bm.Model("y ~ s(z, k=6, df='gcv')", data).reml(),
        }


if __name__ == "__main__":
    write(Path(sys.argv[1]), fits())

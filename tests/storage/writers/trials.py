"""Writes small fits with the covariances over visits, and with Kenward and Roger's errors."""

import sys
from pathlib import Path

import bayesmixed as bm
from tests.storage.writers.further import rows, write
from tests.support.common import quietly


def fits():
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    data = data.assign(id=data.index // 4)
    with quietly():
        models = {
            term: bm.Model(f"y ~ x + {term}(t | id)", data) for term in ("us", "csh", "toep", "ar1")
        }
        return {
            "kenward-roger": models["us"].reml().kenward_roger(),
            "symmetry": models["csh"].sample(**short),
            "toeplitz": models["toep"].ml(),
            "visit-to-visit": models["ar1"].reml(),
            "moving-average": bm.Model("y ~ x + ma(t, id)", data).reml(),
        }


if __name__ == "__main__":
    write(Path(sys.argv[1]), fits())

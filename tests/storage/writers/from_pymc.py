"""Writes small fits that have to do with PyMC."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed.interop.versions import container, dataset
from bayesmixed.latent import markov_field
from tests.storage.writers.further import rows, write

SHORT = {"draws": 5, "tune": 20, "chains": 2, "seed": 1, "progress": False}


def fits():
    model, rng = bm.Model("y ~ x + (1 | g)", rows()), np.random.default_rng(0)
    posterior = dataset(model.sample(**SHORT).idata, "posterior").assign(
        own=(("chain", "draw", "day", "arm"), rng.normal(size=(2, 5, 2, 2)))
    )
    posterior = posterior.assign_coords(day=pd.date_range("2020", periods=2), arm=["a", "b"])
    edges, data = [(k, k + 1) for k in range(11)], rows().assign(place=np.arange(60) // 5)
    with mock.patch.object(markov_field, "SPARSE_REGIONS", 2):
        field = bm.Model("y ~ mrf(place) + (1 | g)", data, graphs={"map": edges})
    return {
        "extended": model.from_idata(container({"posterior": posterior}), likelihood=True),
        "eigenvectors": field.sample(sampler="collapsed", **SHORT),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.FitWarning)
    write(Path(sys.argv[1]), fits())

"""Writes small fits of the kinds that large data get."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import bayesmixed as bm
from bayesmixed.algebra import choice
from bayesmixed.latent import markov_field
from tests.storage.writers.further import rows, write


def large_kinds():
    """What large data get, made to happen on few rows."""
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    data["place"], path = np.arange(60) // 5, [(place, place + 1) for place in range(11)]
    data["y"] += np.sin(data.place / 2)
    mapped = "y ~ x + s(z, k=6) + mrf(place) + (1 | g)"
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(markov_field, "SPARSE_REGIONS", 5),
    ):
        field = bm.Model(mapped, data, graphs={"place": path})
        counts = bm.Model("n ~ x + s(z, k=6) + offset(log(t)) + (1 | g)", data, "poisson")
        with mock.patch.multiple(choice, _FEW=0, _EXACT=0, _MAX_WORK=0):
            iterative = bm.Model("y ~ x + (1 | g) + (1 | t)", data.assign(y=data.y + data.t)).reml()
        return {
            "field-reml": field.reml(),
            "field-blocked": field.sample(**short, sampler="blocked"),
            "iterative": iterative,
            "corrected": counts.sample(**short, sampler="corrected"),
        }


if __name__ == "__main__":
    write(Path(sys.argv[1]), large_kinds())

"""The corrected sampler's likelihood, against sums over a fine grid of each cluster's effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.sampling.corrected import integral
from bayesmixed.sampling.corrected.shortcuts import LOGISTIC, Shortcut

# The largest cluster's likelihood is far below the smallest floating-point number.
SIZES = [1, 2, 3, 10, 10, 40, 2500]


@pytest.mark.parametrize(
    ("link", "weight", "has_shortcut"),
    [("logit", 1, True), ("logit", 2, False), ("probit", 1, False)],
)
@pytest.mark.slow
def test_binary_clusters_are_integrated_out(link, weight, has_shortcut):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(len(SIZES)), SIZES)
    chance_of = special.expit if link == "logit" else stats.norm.cdf
    x, y = rng.normal(size=len(codes)), rng.uniform(size=len(codes)) < 0.5
    data = pd.DataFrame({"x": x, "y": y, "g": codes, "w": weight})
    design = bm.Model("y ~ x + (1 | g)", data, "bernoulli", link=link, repeats="w")._design
    joint, deviations = rng.normal(0, 0.2, (3, 2)), np.array([0.05, 0.7, 1.2])

    clusters, values = (
        Clusters.of(design),
        Values(joint, np.empty((3, 0)), deviations[:, None, None].copy()),
    )
    assert (Shortcut.of(design.family, clusters.part(0)).kind == LOGISTIC) == has_shortcut
    found = integral.log_likelihoods(values.take(1), Rule.gauss_hermite(45, 1), values, clusters)

    grid, step = np.linspace(-8, 8, 3201, retstep=True)
    for coefficients, deviation, own in zip(joint, deviations, found, strict=True):
        predictors = (design.rows.matrix @ coefficients)[:, None] + deviation * grid
        rows = pd.DataFrame(weight * np.log(chance_of((2 * y - 1)[:, None] * predictors)))
        logs = rows.groupby(codes).sum() + stats.norm.logpdf(grid) + np.log(step)
        assert own == pytest.approx(special.logsumexp(logs, axis=1).sum(), abs=1e-6)

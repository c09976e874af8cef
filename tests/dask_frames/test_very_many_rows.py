"""The search for the variances at sizes that no test can hold, from sums of repeated clusters."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.algebra.equations import PooledClusters
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import climb, make_objective
from bayesmixed.partitioned.objectives import PartitionedGaussian

ROWS = 20_000


@pytest.fixture(scope="module")
def likelihood():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (ROWS, 3)), columns=["a", "b", "c"])
    data["g"] = rng.integers(ROWS // 10, size=ROWS)
    curves = np.sin(3 * data.a) + data.b**2 + np.tanh(4 * data.c) / 2
    data["y"] = rng.normal(curves + rng.normal(0, 0.7, ROWS // 10)[data.g])
    model = bm.Model("y ~ s(a) + s(b) + s(c) + (1 | g)", dd.from_pandas(data, npartitions=1))
    return make_objective(model._design, True, None)


def repeated(likelihood, times):
    outline, equations = likelihood.design, likelihood.equations
    mean, pooled = outline.structure.predictors[0], equations.pooled
    groups = tuple(replace(own, total_levels=times * own.total_levels) for own in mean.groups)
    outline = replace(
        outline,
        structure=outline.structure.with_predictors([replace(mean, groups=groups)]),
        known=outline.known | {"count": times * ROWS, "row_count": times * ROWS},
    )
    pooled = PooledClusters(pooled.information, times * pooled.counts, times * pooled.grams)
    equations = replace(equations, gram=times * equations.gram, pooled=pooled)
    return PartitionedGaussian(outline, equations, True)


@pytest.mark.parametrize("rows", [1e7, 5e7, 1e8, 2e8, 5e8, 1e9])
def test_no_smooth_runs_away_while_the_other_variances_gain_millions(likelihood, rows):
    near = climb(likelihood, Coordinates(likelihood.design), None).theta
    large = repeated(likelihood, int(rows) // ROWS)
    found, expected = (climb(large, Coordinates(large.design), start) for start in (None, near))
    assert found.minimum.converged
    assert found.minimum.value == pytest.approx(expected.minimum.value, abs=0.01)
    np.testing.assert_allclose(found.theta.penalty, expected.theta.penalty, rtol=0.02)


def test_a_deviation_whose_square_overflows_has_no_likelihood(likelihood):
    near = climb(likelihood, Coordinates(likelihood.design), None).theta
    with np.errstate(all="ignore"), pytest.raises(np.linalg.LinAlgError):
        likelihood(near.replace(penalty=near.penalty * [1e200, 1, 1]))

"""Each figure draws the numbers of its table, on the axes that it is given."""

import functools

import numpy as np
import pytest
from matplotlib import pyplot
from support import load, simulated, sleep_model
from test_families import generate

import bayesmixed as bm


@functools.cache
def sleep():
    return sleep_model().reml()


def test_partial_residuals():
    data = simulated()
    fit = bm.Model("y ~ t + s(x) + (1 | g)", data).reml()
    ax = pyplot.subplots()[1]
    assert bm.plots.smooths(fit, ax=ax, residuals=True)[0] is ax
    expected = fit.curve("s(x)", at=data.x).estimate + data.y - fit.predict().estimate
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], expected)


def test_clusters():
    (ax,) = bm.plots.clusters(sleep(), "Days", levels=[309])
    rows = load("lme4/sleepstudy").query("Subject == 309")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata()[[0, -1]], sleep().predict(rows).estimate.iloc[[0, -1]]
    )
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], rows.Reaction)
    assert len(bm.plots.clusters(sleep(), "Days")) == 12


def test_effects_and_residuals():
    slopes = np.sort(sleep().random_effects("Subject").estimate[:, "Days"])
    np.testing.assert_allclose(bm.plots.caterpillar(sleep())[1].lines[-1].get_ydata(), slopes)
    np.testing.assert_allclose(
        bm.plots.normal_quantiles(sleep())[1].collections[0].get_offsets()[:, 1], slopes
    )
    np.testing.assert_allclose(
        bm.plots.residuals(sleep())[1].collections[0].get_offsets()[:, 1],
        np.sort(sleep().residuals()),
    )
    with pytest.raises(ValueError, match="needs 2 axes"):
        bm.plots.residuals(sleep(), ax=pyplot.subplots()[1])


def test_category_probabilities():
    fit = bm.Model(
        "y ~ C(w) + t + (1 | g)", generate("cumulative", "logit", 80, 10), "cumulative"
    ).reml()
    (ax,) = bm.plots.category_probabilities(fit, "w", t=0.5)
    expected = fit.predict({"w": [1, 2], "t": 0.5}, groups="marginal")
    np.testing.assert_allclose(
        [bar.get_height() for bar in ax.patches], expected.T.to_numpy().ravel()
    )
    assert len(bm.plots.category_probabilities(fit, "t")[0].collections) == 4

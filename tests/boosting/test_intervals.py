"""Boosting's own intervals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, special, stats

import bayesmixed as bm
from tests.support.common import quietly, simulated
from tests.support.curvature import curvature_errors
from tests.support.saved_files import SAVED


def close_pair(seed, count=100):
    """Both covariates matter, and boosting takes one."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=count)
    b = a + 0.2 * rng.normal(size=count)
    return pd.DataFrame({"a": a, "b": b, "y": a + b + rng.normal(size=count)})


def test_the_error_is_the_root_mean_square_distance_from_least_squares():
    data = close_pair(1)
    fit = bm.Model("y ~ a + b", data).boost(progress=False)
    (term,) = fit.selected
    matrix = np.column_stack([np.ones(len(data)), data.a, data.b])
    inverse = np.linalg.inv(matrix.T @ matrix)
    sigma, table = fit.family_parameters().estimate["sigma"], fit.coef()
    gaps = inverse @ matrix.T @ data.y - table.estimate
    expected = np.sqrt(sigma**2 * inverse.diagonal() + gaps**2)
    np.testing.assert_allclose(table.se[["Intercept", term]], expected[["Intercept", term]], 1e-6)
    # A prediction allows for what the other term may have done.
    row = np.array([1, 1, -1])
    expected = np.sqrt(sigma**2 * row @ inverse @ row + (row @ gaps) ** 2)
    assert fit.predict({"a": [1], "b": [-1]}).se.item() == pytest.approx(expected, rel=1e-6)


def test_few_clusters_give_the_t_interval_of_their_means():
    rng, g = np.random.default_rng(2), np.arange(48) // 8
    y = rng.normal(size=6)[g] + rng.normal(size=48)
    model = bm.Model("y ~ arm + (1 | g)", {"y": y, "arm": g % 2, "g": g})
    interval = model.boost(keep="arm", progress=False).coef().loc["arm", ["lower", "upper"]]
    means = y.reshape(6, 8).mean(axis=1)
    expected = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    np.testing.assert_allclose(interval, expected, atol=1e-3)


def test_binary_pairs_get_the_variance_and_the_errors_of_the_exact_likelihood():
    rng, g = np.random.default_rng(4), np.arange(1000) // 2
    x = rng.normal(size=1000)
    y = 1.2 * x + 2 * rng.normal(size=500)[g] + rng.logistic(size=1000) > 1
    nodes, weights = special.roots_hermitenorm(60)

    def minus_loglik(at):
        predictor = at[0] + at[1] * x + at[2] * nodes[:, None]
        chances = special.expit((2 * y - 1) * predictor).reshape(60, -1, 2).prod(axis=2)
        return -np.log(weights @ chances).sum()

    best = optimize.minimize(minus_loglik, [-1, 1, 2]).x
    errors = curvature_errors(lambda *at: -minus_loglik(at), best)
    fit = bm.Model("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "bernoulli").boost(progress=False)
    estimates = [*fit.coef().estimate, fit.covariance("g").iloc[0, 0] ** 0.5]
    # REML's variance is a little larger than ML's.
    assert (abs(estimates - best) < 0.15 * errors).all()
    np.testing.assert_allclose(fit.coef().se, errors[:2], rtol=0.03)


def test_a_term_that_was_left_out_has_no_interval(tmp_path):
    data = simulated().assign(noise=np.random.default_rng(3).normal(size=len(simulated())))
    fresh = bm.Model("y ~ t + noise + s(x, k=8) + s(o, k=6) + (1 | g)", data).boost(progress=False)
    assert sorted(fresh.selected) == ["s(x)", "t"]
    fresh.save(tmp_path / "fit.nc")
    for fit in (fresh, bm.load(tmp_path / "fit.nc"), fresh.bootstrap(10, progress=False)):
        curves = fit.curve("s(o)"), fit.curve("s(o)", simultaneous=True)
        answers = fit.slopes("o"), fit.comparisons({"noise": [0, 1]})
        for table in (fit.coef().loc[["noise"]], *curves, *answers):
            np.testing.assert_allclose(table.estimate, 0, atol=1e-8)
            assert table[["se", "lower", "upper"]].isna().all(axis=None)
        assert fit.coef().se.drop("noise").gt(0).all() and fit.curve("s(x)").se.gt(0).all()
        assert fit.slopes("t").se.item() > 0
    left_out, selected = fresh.plot(["s(o)", "s(x)"], rug=False)
    bands = [
        sum(len(p.vertices) for c in ax.collections for p in c.get_paths())
        for ax in (left_out, selected)
    ]
    assert bands[0] == 0 < bands[1]
    pyplot.close("all")


def test_the_interval_of_a_term_that_only_just_got_in_reaches_its_conditional_limit():
    rng = np.random.default_rng(0)
    x, noise = np.linalg.qr(np.c_[np.ones(2000), rng.normal(size=(2000, 2))])[0].T[1:]
    model = bm.Model("y ~ x", {"x": x, "y": 3.3 * x + 1998**0.5 * noise})
    limit = model.boost(progress=False).coef().lower["x"]
    threshold = np.log(2000) ** 0.5
    selected = stats.norm.sf(threshold - limit) + stats.norm.cdf(-threshold - limit)
    assert stats.norm.sf(3.3 - limit) / selected == pytest.approx(0.025, rel=0.02)
    assert model.boost(keep="x", progress=False).coef().se["x"] == pytest.approx(1, rel=1e-3)


def test_the_band_of_a_fit_stopped_far_too_early_holds_the_unshrunk_curve():
    model = bm.Model("y ~ t + s(x, k=8) + (1 | g)", simulated())
    early, unshrunk = model.boost(progress=False).at_step(2), model.reml().curve("s(x)")
    assert (abs(early.curve("s(x)").estimate - unshrunk.estimate) > 3 * unshrunk.se).any()
    for fit in (early, early.bootstrap(10, progress=False)):
        curve = fit.curve("s(x)")
        assert unshrunk.estimate.between(curve.lower, curve.upper).all()


def test_an_older_file_says_what_its_intervals_lack():
    old = bm.load(SAVED / "version-1-further" / "boosted-counts.nc")
    for fit in (old, old.at_step(1)):
        assert "An earlier release saved this fit" in str(fit.summary())


@pytest.mark.long
@pytest.mark.parametrize("design", ["close", "weak", "wide"])
def test_the_intervals_that_are_given_cover(design):
    hits = []
    for seed in range(150):
        data, rng = close_pair(seed), np.random.default_rng([1, seed])
        formula, truth = "y ~ a + b", pd.Series({"a": 1.0, "b": 1.0})
        if design == "weak":
            data["y"] -= data.b + 0.85 * data.a
            formula, truth = "y ~ a", pd.Series({"a": 0.15})
        elif design == "wide":
            data = data.join(pd.DataFrame(rng.normal(size=(100, 110))).add_prefix("z"))
            formula = "y ~ ."
        with quietly():
            table = bm.Model(formula, data).boost(progress=False).coef().loc[truth.index]
        hits += truth.between(table.lower, table.upper)[table.se.notna()].tolist()
    assert len(hits) > 20
    assert stats.binomtest(sum(hits), len(hits), 0.95, alternative="less").pvalue > 1e-3

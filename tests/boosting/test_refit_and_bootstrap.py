"""Boosting's refit and its bootstrap."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from bayesmixed.design.clusters import find_clustering
from bayesmixed.design.other_rows import resampled
from bayesmixed.design.other_terms import with_terms
from bayesmixed.likelihood.estimate import usual_estimate
from tests.support.common import quietly, simulated
from tests.support.model_kinds import KINDS, clustered, model_of
from tests.support.monte_carlo import spread_margin


@functools.cache
def boosted():
    return bm.Model("y ~ t + o + s(x, k=8) + (1 | g)", simulated()).boost(progress=False)


@functools.cache
def bootstrapped():
    return boosted().bootstrap(10, seed=1)


def test_the_refit_is_the_reml_fit_of_the_selected_terms(tmp_path):
    assert sorted(boosted().selected) == ["s(x)", "t"]
    boosted().save(tmp_path / "fit.nc")
    bm.load(tmp_path / "fit.nc").refit().save(tmp_path / "fit.nc")
    refit, direct = (
        bm.load(tmp_path / "fit.nc"),
        bm.Model("y ~ t + s(x, k=8) + (1 | g)", simulated()).reml(),
    )
    assert repr(refit) == repr(direct)
    assert refit.loglik == pytest.approx(direct.loglik)
    rows = simulated()[["t", "x", "g"]]
    pd.testing.assert_frame_equal(refit.predict(rows), direct.predict(rows))
    assert "choice of terms as given" in str(refit.summary())


@pytest.mark.parametrize(
    ("terms", "chosen", "expected"),
    [
        ("f * t + u", ["f:t"], "f + t + f:t"),
        ("f + u + s(x, by=f, k=5) + offset(o)", ["s(x, by=f)"], "f + s(x, by=f, k=5) + offset(o)"),
        ("s(x, k=5) + s(u, k=5) + te(x, t, k=4)", ["te(x, t)"], "s(x, k=5) + te(x, t, k=4)"),
        ("0 + f + x + s(x, k=5) + (1 + t || g)", [], "0 + f + (1 + t || g)"),
        ("t + I(x + u) + s(h, bs='re') - 1", ["I(x + u)"], "0 + I(x + u) + s(h, bs='re')"),
        ("t + mrf(g) + rw(w)", ["mrf(g)"], "mrf(g)"),
        ("(t + u + x)^2", [], "1"),
    ],
)
def test_a_smaller_model_is_that_of_its_own_formula(terms, chosen, expected):
    graphs = {"map": [(k, k + 1) for k in range(29)]} if "mrf" in terms else None
    with quietly():
        whole, direct = (
            bm.Model(f"y ~ {own}", simulated(), graphs=graphs) for own in (terms, expected)
        )
    smaller = with_terms(whole._design, chosen)
    assert smaller.structure.text == f"y ~ {expected}"
    np.testing.assert_allclose(smaller.rows.matrix, direct._design.rows.matrix, atol=1e-10)


def test_a_resample_is_the_data_with_its_clusters_copied_and_renamed():
    data, formula = clustered(20), "nested ~ x + arm + ar(visit, g:half) + (1 | g)"
    design = bm.Model(formula, data)._design
    drawn = resampled(design, find_clustering(design, None, ""), np.random.default_rng(0))
    counts = drawn.frame.g.value_counts() // 6
    assert counts.sum() == 20 > len(counts)
    copies = [
        data[data.g == g].assign(g=f"{g}.{k}") for g, count in counts.items() for k in range(count)
    ]
    with quietly():
        direct = bm.Model(formula, pd.concat(copies)).reml()
    assert usual_estimate(drawn).loglik == pytest.approx(direct.loglik, abs=1e-4)


@pytest.mark.slow
def test_the_bootstrap_of_a_kept_slope_is_the_sandwich():
    data = clustered(100)
    model = bm.Model("y ~ z", data)
    found = model.boost(keep="z").bootstrap(300, by=data.g).coef().se
    np.testing.assert_allclose(
        found, model.reml().robust("CR0", by=data.g).coef().se, rtol=spread_margin(300, 2)
    )
    assert found["Intercept"] > 1.2 * model.reml().coef().se["Intercept"]


@pytest.mark.slow
def test_weighted_rows_are_drawn_as_their_repeats():
    data = simulated().assign(w=9)
    model = bm.Model("y ~ t", data, repeats="w")
    found = model.boost(keep="t").bootstrap(300).coef().se
    np.testing.assert_allclose(
        found, model.reml().robust("CR0").coef().se, rtol=spread_margin(300, 2)
    )


class Pickling(ThreadPoolExecutor):
    """As another process would receive the work."""

    def map(self, function, tasks):
        return super().map(*pickle.loads(pickle.dumps((function, tasks))))


def test_a_seed_gives_the_same_on_any_executor():
    with Pickling(2) as executor:
        again = boosted().bootstrap(10, seed=1, executor=executor)
    pd.testing.assert_frame_equal(again.curve("s(x)"), bootstrapped().curve("s(x)"))
    pd.testing.assert_series_equal(again.coef().estimate, boosted().coef().estimate)
    assert not np.allclose(boosted().bootstrap(10, seed=2).coef().se, again.coef().se)


def test_frequencies_are_shown_and_saved(tmp_path):
    bootstrapped().save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.selection_frequency["s(x)"] == 1 > fit.selection_frequency["o"]
    table = bm.compare({"once": boosted(), "resampled": fit}).selection
    assert table.resampled.tolist() == fit.selection_frequency.tolist()
    assert "10 resamples of 30 clusters (g)" in str(fit.summary())
    assert "resamples" in bm.plots.inclusion(fit)[0].get_xlabel()
    pyplot.close("all")
    assert boosted().selection_frequency is None
    with pytest.raises(ValueError, match="resamples must be"):
        fit.bootstrap(5)


def test_resamples_that_lack_a_kept_level_are_counted():
    data = simulated()
    model = bm.Model("y ~ rare + t + (1 | g)", data.assign(rare=data.g == 0))
    with pytest.warns(bm.FitWarning, match=r"failed on \d+ of 20"):
        fit = model.boost(keep="rare").bootstrap(20)
    assert fit.coef().se.max() < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["scaled", "sigma", "serial", "quasi", "cox", "censored", "nominal"]
)
def test_other_kinds_of_model_refit_and_resample(kind):
    with quietly():
        fit = model_of(kind, clustered(40), terms=" + z").boost(progress=False)
        refit, drawn = fit.refit(), fit.bootstrap(10)
        direct = bm.Model(refit._structure.text.split(";"), clustered(40), KINDS[kind][1])
        direct = direct.pql() if kind == "quasi" else direct.reml()
    pd.testing.assert_frame_equal(refit.coef(), direct.coef(), atol=1e-4)
    assert drawn.selection_frequency.filter(like="s(x)").max() > 0.5
    assert "10 resamples" in str(drawn.summary())


def test_a_refit_keeps_a_packages_prefix_in_its_formula():
    fit = bm.Model("y ~ mgcv::s(x, k=8) + (1 | g)", simulated()).boost(keep="s(x)")
    assert "s(x, k=8)" in fit.refit().summary().facts["Formula"]

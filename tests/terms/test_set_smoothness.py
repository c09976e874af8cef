"""Smoothness that the formula sets: by df, by mgcv's sp, or by a criterion."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import linalg, special

import bayesmixed as bm
from tests.support import dense
from tests.support.common import ROOT, load, quietly, simulated
from tests.support.model_kinds import KINDS, clustered, fit_of
from tests.support.monte_carlo import assert_agree, assert_mixed, estimated

FROM_R = json.loads((ROOT / "tests" / "from_r" / "robust.json").read_text())


@pytest.mark.parametrize(
    ("data", "formula", "family"),
    [
        ("MASS/mcycle", "accel ~ s(times, bs='ps', k=10, sp=3)", "gaussian"),
        ("datasets/quakes", "stations ~ s(mag, bs='ps', k=10, m=c(2, 1), sp=500)", "poisson"),
    ],
)
def test_sp_is_mgcvs(data, formula, family):
    with quietly(bm.FitWarning):
        fit = bm.Model(formula, load(data), family).reml()
    found = [fit.edf.iloc[1], *fit.predict().estimate.iloc[[0, 9, 24]]]
    np.testing.assert_allclose(found, FROM_R[data.split("/")[1]], rtol=1e-4)


OZONE = "log(Ozone) ~ s(Wind, {0}) + s(Temp, {0}) + s(Solar.R, {0}) + Day"


@pytest.mark.parametrize(
    ("data", "formula", "family", "expected", "near"),
    [
        (
            "datasets/airquality",
            OZONE.format("k=8, knots='equal', df='gcv'"),
            "gaussian",
            [2.2568, 4.3272, 2.2165],
            0.06,
        ),
        (
            "MASS/mcycle",
            "accel ~ s(times, k=20, knots='equal', df='gcv')",
            "gaussian",
            [10.1654],
            0.06,
        ),
        # mgcv also follows how the working weights change with the smoothness.
        (
            "datasets/discoveries",
            "value ~ s(time, k=12, knots='equal', df='aic')",
            "poisson",
            [7.1899],
            0.15,
        ),
    ],
)
def test_gcv_and_aic_give_the_edf_of_mgcvs_gcv_cp(data, formula, family, expected, near):
    with quietly():
        fit = bm.Model(formula, load(data).dropna(), family).reml()
    np.testing.assert_allclose(fit.edf.filter(like="s("), expected, atol=near)


@pytest.mark.parametrize("rule", ["aic", "gcv"])
def test_a_criterion_is_least_by_dense_algebra_with_crossed_effects(rule):
    data = simulated()
    with quietly():
        fit = bm.Model(f"y ~ s(x, df='{rule}') + s(u) + (1 + t | g) + (1 | h)", data).reml()
    design, theta, y = fit._design, fit._estimate.theta, data.y.to_numpy()
    of_rows = dense.marginal_covariance(design, theta.replace(penalty=0 * theta.penalty + 1e-30))
    precision, matrix = np.linalg.inv(of_rows), design.rows.matrix

    def loss(factor):
        sds = design.structure.diagonal_prior.sds(theta.penalty * [factor, 1])[0]
        gram = matrix.T @ precision @ matrix + np.diag(~design.structure.unpenalised / sds**2)
        hat = matrix @ np.linalg.solve(gram, matrix.T @ precision)
        squares, freedom = (y - hat @ y) @ precision @ (y - hat @ y), np.trace(hat)
        price = 2 * freedom if rule == "aic" else -2 * len(y) * np.log(len(y) - freedom)
        return len(y) * np.log(squares) + price

    losses = [loss(factor) for factor in np.geomspace(0.05, 20, 41)]
    assert loss(1) < min(losses) + 0.01 < min(losses[0], losses[-1]) - 0.5


def test_gcv_needs_a_scale():
    with pytest.raises(bm.FormulaError, match="write df='aic'"):
        bm.Model("n2 ~ s(x, df='gcv')", clustered(30), "poisson")


def test_df_is_the_trace_of_the_dense_hat_matrix():
    with quietly():
        fit = bm.Model("y ~ s(x, df=3) + s(u) + te(t, o, k=4, df=6) + (1 | g)", simulated()).reml()
    leverages = dense.gaussian_posterior(fit._design, fit._estimate.theta)[2]
    for term, asked in {"s(x)": 3, "te(t, o)": 6}.items():
        assert leverages[fit._structure.term_columns[term]].sum() == pytest.approx(asked, abs=2e-3)
    assert fit.edf["s(u)"] > 2


def test_at_remls_own_df_the_fit_is_remls():
    free = bm.Model("y ~ s(x) + (1 | g)", simulated()).reml()
    held = bm.Model(f"y ~ s(x, df={free.edf['s(x)']}) + (1 | g)", simulated()).reml()
    assert held.loglik == pytest.approx(free.loglik, abs=1e-4)
    # Only the free fit's intervals allow for the error in its smoothness.
    found, expected = (fit.predict()[["estimate", "se"]] for fit in (held, free))
    pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_each_level_and_each_fitter_gets_its_df():
    model = bm.Model(
        "n2 ~ C(arm) + s(x, by=C(arm), k=8, df=2.5) + (1 | g)", clustered(30), "poisson"
    )
    for fit in (model.reml(), model.ml(), model.ml(5), model.pql()):
        for smooth in fit._structure.smooths:
            assert fit._estimate.degrees_of_freedom[smooth.span].sum() == pytest.approx(
                2.5, abs=0.01
            )


@pytest.mark.parametrize("regions", [12, 420])
def test_a_field_gets_its_df(regions):
    place, rng = np.arange(2 * regions) // 2, np.random.default_rng(0)
    data = {"place": place, "y": np.sin(6 * place / regions) + rng.normal(size=len(place))}
    graphs = {"map": [(k, k + 1) for k in range(regions - 1)]}
    with quietly():
        fit = bm.Model("y ~ mrf(place, df=4)", data, graphs=graphs).reml()
    assert fit.edf["mrf(place)"] == pytest.approx(4, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [k for k in KINDS if k != "scaled"])
def test_every_kind_of_model_takes_df_and_cross_validation(kind):
    data = clustered(40)
    with quietly():
        fixed, chosen, by_aic = (
            fit_of(kind, data, f", df={own}") for own in (3.5, "'cv'", "'aic'")
        )
    assert not any("did not settle" in problem for problem in by_aic._problems)
    np.testing.assert_allclose(fixed.edf.filter(like="s(x)"), 3.5, atol=2e-3)
    for term, curve in chosen.smoothing_curves().groupby("term"):
        if term.endswith("s(x)"):
            assert np.interp(chosen.edf[term], curve.edf, curve.loss) < 0.02


@pytest.mark.parametrize("sampler", ["auto", pytest.param("plain", marks=pytest.mark.long)])
def test_the_posterior_holds_the_smoothness_too(sampler, tmp_path):
    model = bm.Model("y ~ s(x, k=8, df=2.5) + (1 | g)", simulated())
    with quietly():
        model.sample(500, seed=1, sampler=sampler, progress=False).save(tmp_path / "fit.nc")
        posterior, likelihood = bm.load(tmp_path / "fit.nc"), model.reml()
    assert_mixed(posterior)
    assert posterior.edf["s(x)"] == pytest.approx(2.5, abs=0.05)
    ours, theirs = (
        estimated(lambda own: own.curve("s(x)").estimate, posterior),
        likelihood.curve("s(x)"),
    )
    assert_agree(ours, theirs.estimate, allowed=0.05 * theirs.se)
    assert "held by the formula" in repr(model)


def test_the_gaussian_curve_equals_dense_refits_without_each_cluster():
    data = simulated(12)
    fit = bm.Model("y ~ t + s(x, k=8) + s(u, k=5) + (1 | g)", data).reml()
    design, theta, width = fit._design, fit._estimate.theta, fit._structure.width
    matrix, span = design.rows.matrix, fit._structure.smooths[0].span
    same = np.equal.outer(*[data.g.to_numpy()] * 2)
    precision = linalg.inv(
        theta.roots.item() ** 2 * same + theta.family[0] ** 2 * np.eye(len(data))
    )

    def refitted(tau):
        own = theta.replace(penalty=np.array([tau, theta.penalty[1]]))
        penalty = linalg.pinvh(
            dense.prior_covariance(fit._structure, own)[:width, :width], rtol=1e-14
        )
        loss, whole = 0, matrix.T @ precision @ matrix
        for held in np.unique(same, axis=0):
            pulled = (precision @ matrix)[~held].T
            best = linalg.solve(pulled @ matrix[~held] + penalty, pulled @ design.y[~held])
            left = (design.y - matrix @ best) * held
            loss += left @ precision @ left / 2
        return linalg.solve(whole + penalty, whole).diagonal()[span].sum(), loss

    freedoms, losses = np.transpose([refitted(tau) for tau in np.geomspace(0.05, 20, 150)])
    curve = fit.smoothing_curves().query("term == 's(x)' and @freedoms[0] < edf < @freedoms[-1]")
    assert len(curve) > 20
    np.testing.assert_allclose(
        curve.loss, np.interp(curve.edf, freedoms, losses) - losses.min(), atol=0.01
    )


@pytest.mark.slow
def test_the_binary_curve_is_near_that_of_true_refits():
    data, formula = clustered(100), "event ~ s(x, k=12, df={}) + (1 | g)"
    chosen = bm.Model(formula.format("'cv'"), data, "bernoulli").ml()
    curve, freedoms = chosen.smoothing_curves(5), np.array([1.5, 2.5, 4, 8])
    folds, grid = (np.random.default_rng(0).permutation(100) % 5)[data.g], np.linspace(-6, 6, 61)

    def loss(fit, held):
        predictor = fit.predict(held, scale="link", groups="zero").estimate.to_numpy()[:, None]
        predictor = predictor + fit.covariance("g").iloc[0, 0] ** 0.5 * grid
        rows = special.log_expit(np.where(held.event, 1, -1)[:, None] * predictor)
        return -special.logsumexp(rows.reshape(20, 6, -1).sum(axis=1) - grid**2 / 2, axis=1).sum()

    losses = np.zeros(len(freedoms))
    for fold, place in np.ndindex(5, len(freedoms)):
        with quietly():
            model = bm.Model(formula.format(freedoms[place]), data[folds != fold], "bernoulli")
            losses[place] += loss(model.ml(), data[folds == fold])
    found = np.interp(freedoms, curve.edf, curve.loss)
    assert np.argmin(found) == np.argmin(losses)
    np.testing.assert_allclose(found - found.min(), losses - losses.min(), rtol=0.25, atol=0.5)


def test_cross_validation_over_clusters_is_not_fooled_by_their_own_wiggles():
    """Rice and Silverman's case: the clusters are seen at different times, and each wanders."""
    rng, g = np.random.default_rng(0), np.arange(600) // 30
    x = g + rng.uniform(0, 3, 600)
    data = {
        "g": g,
        "x": x,
        "y": x / 5 + np.sin(3 * x + rng.uniform(0, 7, 20)[g]) + rng.normal(0, 0.2, 600),
    }
    with quietly():
        free, chosen = (
            bm.Model(f"y ~ s(x, k=40{own}) + (1 | g)", data).reml() for own in ("", ", df='cv'")
        )
    assert chosen.edf["s(x)"] < 5 < 15 < free.edf["s(x)"]


def test_the_picture_has_the_curves():
    fit = bm.Model("y ~ s(x, df='cv') + s(u) + (1 | g)", simulated()).reml()
    axes, curves = bm.plots.smoothing(fit, folds=11), fit.smoothing_curves(11)
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), curves.query("term == 's(u)'").loss)
    assert axes[0].lines[1].get_xdata()[0] == pytest.approx(fit.edf["s(x)"])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, df=1)", {}, "above 1"),
        ("s(x, k=5, df=4)", {}, "below 4"),
        ("s(x, df=3, sp=1)", {}, "Keep one"),
        ("s(x, bs='ps', sp=-1)", {}, "positive number"),
        ("s(x, df='bic')", {}, "positive number, 'cv', 'gcv' or 'aic'"),
        ("te(x, t, sp=1)", {}, "mgcv's scale"),
        ("s(x, fx=TRUE, df=3)", {}, "no penalty"),
        ("fs(x, g, df=3)", {}, "several variances"),
        ("s(x, df=3) + (1 + s(x) | g)", {}, "With cluster scaling"),
        ("s(x, df='cv') + (1 | g) + (1 | h)", {}, "independent clusters"),
        ("s(x, df=3)", {"select": True}, "select=True"),
        ("s(x, df=3)", {"priors": {"s(x)": bm.Prior("HalfNormal")}}, "a prior too"),
    ],
)
def test_what_cannot_be_honoured_is_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(f"y ~ {terms}", simulated(), **options)


def test_boosting_refuses_and_a_bare_sp_warns():
    with pytest.warns(bm.DataWarning, match="not of mgcv's default"):
        model = bm.Model("y ~ s(x, sp=2)", simulated())
    with pytest.raises(ValueError, match=r"cannot give s\(x\) sp=2"):
        model.boost()

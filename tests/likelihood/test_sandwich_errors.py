"""Sandwich standard errors over clusters."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import bayesmixed as bm
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.design.clusters import find_clustering
from bayesmixed.likelihood.errors.working_clusters import WorkingClusters
from bayesmixed.likelihood.estimate import usual_estimate
from tests.support import dense
from tests.support.common import ROOT, central_differences, load, quietly, simulated, sleep_model
from tests.support.model_kinds import KINDS, clustered, fit_of
from tests.support.monte_carlo import assert_agree, spreads

FROM_R = json.loads((ROOT / "tests" / "from_r" / "robust.json").read_text())


def dense_sandwich(fit, clusters, kind):
    """With the rows' covariance written out. CR3 refits without each cluster."""
    design, theta = fit._design, fit._estimate.theta
    width, columns = design.structure.width, dense.full_matrix(design)
    prior = dense.prior_covariance(design.structure, theta)
    matrix, effects = columns[:, :width], columns[:, width:]
    rows = effects @ prior[width:, width:] @ effects.T + theta.family[0] ** 2 * np.eye(len(matrix))
    pulled, penalty = linalg.solve(rows, matrix), linalg.pinvh(prior[:width, :width], rtol=1e-14)

    def estimate(kept):
        return linalg.solve(
            pulled[kept].T @ matrix[kept] + penalty, pulled[kept].T @ design.y[kept]
        )

    whole, marks = estimate(slice(None)), [clusters == own for own in np.unique(clusters)]
    inverse = linalg.inv(pulled.T @ matrix + penalty)
    scores = np.array([pulled[own].T @ (design.y - matrix @ whole)[own] for own in marks])
    spread = scores.T @ scores * (len(marks) / (len(marks) - 1) if kind == "CR1" else 1)
    if kind == "tutz":
        return linalg.solve(spread + penalty, linalg.solve(spread + penalty, spread).T)
    if kind == "CR3":
        changes = np.array([estimate(~own) - whole for own in marks])
        return changes.T @ changes + inverse @ penalty @ inverse
    return inverse @ (spread + penalty) @ inverse


@pytest.mark.parametrize("kind", ["CR0", "CR1", "CR3", "tutz"])
@pytest.mark.parametrize("effects", ["(1 + t | g)", "(1 | g/f)"])
def test_gaussian_sandwiches_equal_dense_algebra(effects, kind):
    data = simulated()
    with quietly():
        fit = bm.Model(f"y ~ t + s(x, k=7) + {effects}", data).reml()
    found = fit.robust(kind)._estimate.covariance.of_columns(slice(fit._structure.width))
    np.testing.assert_allclose(found, dense_sandwich(fit, data.g.to_numpy(), kind), 1e-6, 1e-10)


def test_balanced_slopes_have_the_error_of_the_subjects_own_lines():
    data = load("lme4/sleepstudy")
    slopes = data.groupby("Subject")[["Days", "Reaction"]].apply(
        lambda own: np.polyfit(*own.T.values, 1)[0]
    )
    wrong = bm.Model("Reaction ~ Days + (1 | Subject)", data).reml()
    assert wrong.coef().se["Days"] < 0.6 * slopes.sem()
    assert wrong.robust("CR1").coef().se["Days"] == pytest.approx(slopes.sem())
    plain = bm.Model("Reaction ~ Days", data).reml().robust("CR1", by=data.Subject)
    assert plain.coef().se["Days"] == pytest.approx(slopes.sem())


def test_censored_rows_match_survregs_robust_errors():
    data = load("survival/cancer").dropna(subset="inst")
    model = bm.Model("Surv(time, died) ~ age + sex", data.assign(died=data.status == 2), "weibull")
    fit = model.ml().robust("CR0", by=data.inst)
    shape = fit.family_parameters().iloc[0]
    found = [*fit.coef().se[1:], shape.se / shape.estimate]
    np.testing.assert_allclose(found, FROM_R["weibull"][1:], rtol=2e-3)


def test_binary_clusters_match_a_sandwich_from_a_grid():
    data = clustered(60)
    fit = bm.Model("event ~ x + (1 | g)", data, "bernoulli").ml(20)
    grid = np.linspace(-7, 7, 141)

    def logs(at):
        predictor = (at[0] + at[1] * data.x.to_numpy())[:, None] + at[2] * grid
        rows = special.log_expit(np.where(data.event, 1, -1)[:, None] * predictor)
        return special.logsumexp(rows.reshape(60, 6, -1).sum(axis=1) - grid**2 / 2, axis=1)

    at = np.append(fit.coef().estimate, fit.covariance("g").iloc[0, 0] ** 0.5)
    scores = central_differences(logs, at)
    inverse = linalg.inv(
        central_differences(lambda own: central_differences(logs, own, 1e-4).sum(axis=1), at, 1e-3)
    )
    expected = {"CR0": inverse @ scores @ scores.T @ inverse, "tutz": linalg.inv(scores @ scores.T)}
    for kind, covariance in expected.items():
        np.testing.assert_allclose(
            fit.robust(kind).coef().se, covariance.diagonal()[:2] ** 0.5, 1e-3
        )


@pytest.mark.parametrize(
    ("child", "points", "published"),
    [
        ("child", 8, [0.544, 0.214, 0.175, 0.251, 0.026, 0.465]),
        ("gr(child, dist='mass', points=3)", 1, [0.535, 0.234, 0.179, 0.244, 0.027, 0.473]),
    ],
)
@pytest.mark.slow
def test_equation_15_gives_the_errors_of_tutzs_table_1(child, points, published):
    terms = "vit_a + sine + cosine + female + height + stunted + s(age)"
    model = bm.Model(f"infection ~ {terms} + (1 | {child})", load("respiratory.csv"), "bernoulli")
    with quietly():
        np.testing.assert_allclose(model.ml(points).robust("tutz").coef().se[1:], published, 0.03)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_a_right_models_errors_hardly_change(kind):
    """With 1,500 clusters, a robust error varies by about 5% at a curve's ends."""
    with quietly():
        fit = fit_of(kind, clustered(1500))
    robust, parameter = fit.robust(), {"nominal": 1}.get(kind)
    for table in (lambda own: own.coef(), lambda own: own.curve("s(x)", parameter=parameter)):
        assert np.all(np.abs(np.log(table(robust).se / table(fit).se)) < 0.15)
    assert not np.allclose(table(robust).se, table(fit).se, rtol=1e-3)


def test_a_weight_counts_its_row_again():
    data = simulated()
    repeated = data.loc[data.index.repeat(data.w)]
    for formula in ("y ~ t + s(x, k=6)", "y ~ t + (1 | g)"):
        fits = bm.Model(formula, data, repeats="w").reml(), bm.Model(formula, repeated).reml()
        for kind in ("CR1", "CR3"):
            np.testing.assert_allclose(*(fit.robust(kind).coef() for fit in fits), rtol=1e-4)


def test_sparse_equations_give_the_dense_ones_errors():
    data = clustered(120)
    fit = bm.Model("nested ~ arm + x + (1 | g/half)", data).reml()
    assert isinstance(fit._estimate.covariance, SparseCovariance)
    design = replace(fit._design, equations="dense")
    other = type(fit)(design, usual_estimate(design), 0)
    np.testing.assert_allclose(
        fit.robust().predict(), other.robust().predict(), rtol=1e-4, atol=1e-5
    )


def test_every_table_and_the_saved_file_follow(tmp_path):
    fit = bm.Model("Reaction ~ Days + (1 | Subject)", load("lme4/sleepstudy")).reml()
    fit.robust().save(tmp_path / "fit.nc")
    robust = bm.load(tmp_path / "fit.nc")
    se, step = robust.coef().se["Days"], robust.comparisons({"Days": [0, 2]})
    assert step.se.item() == pytest.approx(2 * se)
    assert robust.slopes("Days").se.item() == pytest.approx(se, rel=1e-4)
    assert "robust (CR3), over 18 clusters (Subject)" in step.attrs["note"]
    assert "robust (CR3)" in str(robust.summary())
    drawn = robust.predict_draws({"Days": [0, 1], "Subject": 308}).diff().iloc[1]
    assert_agree(spreads(drawn), se)
    pd.testing.assert_series_equal(robust.predict().estimate, fit.predict().estimate)
    for call in (robust.robust, robust.test):
        with pytest.raises(ValueError, match="robust"):
            call()


def test_few_clusters_are_warned_of():
    data = simulated()
    with pytest.warns(bm.FitWarning, match="only 6 clusters"):
        bm.Model("y ~ t + (1 | h)", data).reml().robust()
    fit = bm.Model("y ~ t + alone", data.assign(alone=1.0 * (data.g == 0))).reml()
    for kind in ("CR0", "CR3"):
        with pytest.warns(bm.FitWarning, match="of 'alone' rest mostly on 1 or so"):
            robust = fit.robust(kind, by=data.g)
        # Its own cluster's residuals say nothing of it, so the model's error stays.
        assert 0.9 < robust.coef().se["alone"] / fit.coef().se["alone"] < 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + (1 | g) + (1 | h)", {}, "g ties together rows from different levels of h"),
        ("y ~ f + (1 | g)", {"by": "f"}, "g ties together"),
        ("y ~ t", {"by": "g"}, r"by=data\['g'\]"),
        ("y ~ t", {"by": [1, 2]}, "one a row"),
        ("y ~ t + ar()", {}, "several clusters"),
        ("y ~ t", {"kind": "CR2"}, "Unknown kind"),
    ],
)
def test_what_has_no_independent_clusters_is_refused(formula, options, message):
    with quietly(), pytest.raises(ValueError, match=message):
        bm.Model(formula, simulated()).reml().robust(**options)


def test_labels_follow_the_rows_that_were_dropped():
    data = simulated()
    gappy = data.assign(t=data.t.mask(data.index % 7 == 0), name=data.g.astype(str))
    with quietly():
        fits = [
            bm.Model("y ~ t", own).reml().robust(by=own.name) for own in (gappy, gappy.dropna())
        ]
    pd.testing.assert_frame_equal(*(fit.coef() for fit in fits))
    with pytest.raises(bm.DataError, match="missing"):
        sleep_model().reml().robust(by=[None] * 180)


def test_the_scores_of_corrected_pql_sum_to_zero():
    rng, g = np.random.default_rng(0), np.arange(800) // 4
    data = pd.DataFrame({"g": g, "t": rng.normal(size=800)})
    data["y"] = rng.logistic(size=800) < data.t - 2 + rng.normal(0, 1.5, 200)[g]
    fit = bm.Model("y ~ t + (1 | g)", data, "bernoulli").pql(corrected=True)
    clustering = find_clustering(fit._design, None, "this")
    scores = WorkingClusters(fit._design, fit._estimate).scores(clustering)
    assert np.all(np.abs(scores.sum(axis=0)) < 1e-3 * np.linalg.norm(scores, axis=0))

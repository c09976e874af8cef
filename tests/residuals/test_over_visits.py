"""mmrm's covariances, against dense algebra and against the general likelihood and sampler."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.compiled import bound
from bayesmixed.design.repeated import repeated_measures
from bayesmixed.formula.serial import WITH_A_BAR
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.sampling.shaped import shaping
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.records import RepeatedRows
from bayesmixed.sampling.start.point import find_start, for_starting
from tests.support.common import pointwise, quietly, tiers
from tests.support.monte_carlo import assert_agree, assert_mixed, estimated
from tests.support.trials import MMRM, observed

VISITS = ["week 2", "week 6", "week 12"]


def rows():
    return observed().dropna().assign(w=lambda data: 1 + data.index % 2)


@functools.cache
def fitted(kind):
    return bm.Model(MMRM.replace("us(", f"{kind}("), rows()).reml()


@pytest.mark.parametrize("kind", WITH_A_BAR)
def test_the_matrix_gives_the_likelihood_and_the_forecasts(kind):
    fit, data = fitted(kind), observed()
    assert fit.residual_covariance().index.tolist() == VISITS
    visits, ids, seen = data.visit.map(VISITS.index), data.id.to_numpy(), data.y.notna().to_numpy()
    whole = fit.residual_covariance().to_numpy()[np.ix_(visits, visits)] * (ids == ids[:, None])
    covariance, centres = whole[np.ix_(seen, seen)], fit.predict(data, scale="link").estimate
    columns = pd.get_dummies(data.visit + data.arm).assign(base=data.base)[seen].to_numpy(float)
    information = columns.T @ np.linalg.solve(covariance, columns)
    loglik = stats.multivariate_normal.logpdf(data.y[seen], centres[seen], covariance)
    assert fit.loglik == pytest.approx(loglik - np.linalg.slogdet(information / 2 / np.pi)[1] / 2)
    gains = whole[np.ix_(~seen, seen)] @ np.linalg.solve(covariance, (data.y - centres)[seen])
    np.testing.assert_allclose(fit.predict(data[~seen]).estimate, centres[~seen] + gains)


def test_the_two_spellings_are_one_model():
    for kind, term, sigma in (("us", "unstr", True), ("csh", "cosy", True), ("cs", "cosy", False)):
        formulas = [f"y ~ base + arm * visit + {term}(visit, id)"] + ["sigma ~ 0 + visit"] * sigma
        assert bm.Model(formulas, rows()).reml().loglik == pytest.approx(fitted(kind).loglik)


def test_compound_symmetry_is_a_random_intercept_but_may_be_negative():
    intercepts = bm.Model("y ~ base + arm * visit + (1 | id)", rows()).reml()
    pd.testing.assert_frame_equal(fitted("cs").coef(), intercepts.coef(), rtol=5e-3)
    data = rows().assign(y=rows().y - 0.9 * rows().groupby("id").y.transform("mean"))
    for term in ("cs(visit | id)", "cosy(gr=id)"):
        assert -0.5 < bm.Model(f"y ~ {term}", data).reml().family_parameters().estimate["cosy"] < 0


def test_a_formula_for_sigma_gains_the_visit():
    fit = bm.Model([MMRM, "sigma ~ arm"], rows()).reml()
    slopes = fit.coef(parameter="sigma").estimate
    assert len(slopes) == 4
    drug, control = (fit.residual_covariance({"arm": arm}) for arm in ("drug", "control"))
    np.testing.assert_allclose(drug / control, np.exp(2 * slopes["arm[T.drug]"]))


def test_visits_go_by_their_numbers_or_their_declared_order():
    words = dict(zip(VISITS, ["early", "middle", "late"], strict=True))
    data, formula = rows().assign(visit=rows().visit.map(words)), MMRM.replace("us(", "ar1(")
    with pytest.raises(bm.DataError, match="needs the order of visit"):
        bm.Model(formula, data)
    declared = data.assign(visit=pd.Categorical(data.visit, words.values()))
    assert bm.Model(formula, declared).reml().loglik == pytest.approx(fitted("ar1").loglik)
    assert "week 2 < week 6 < week 12" in fitted("ar1").summary().facts["Series"]


@pytest.mark.parametrize(
    ("term", "family", "message"),
    [
        ("us(visit + 0 | id)", "gaussian", "glmmTMB's random effects"),
        ("us(visit | arm / id)", "gaussian", "each group its own covariance"),
        ("toep(visit, id)", "gaussian", "takes the visit, a bar and the series"),
        ("cosy(visit | id)", "gaussian", "takes a comma"),
        ("arm:cs(visit | id)", "gaussian", "cannot stand inside an interaction"),
        ("us(id | visit)", "gaussian", "2 to 30 visits"),
        ("us(visit | id)", "poisson", "no residuals to correlate"),
        ("arma(visit, id, p=0, q=0)", "gaussian", "has no correlation"),
    ],
)
def test_what_cannot_be_meant_is_refused(term, family, message):
    data = rows().assign(y=rows().y.abs().round())
    with pytest.raises(ValueError, match=message):
        bm.Model(f"y ~ {term}", data, family)


MODELS = {
    "unstructured": ([MMRM], {}),
    "curve and precisions": (["y ~ s(base, k=6) + toep(visit | id)"], {"precision": "w"}),
    "sigma by arm": (["y ~ base + offset(w) + ar1h(visit | id)", "sigma ~ arm + offset(w)"], {}),
    "known errors": (["y | se(w) ~ base + cs(visit | id)"], {}),
}


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_the_patterns_have_the_likelihood_of_the_rows(name, restricted):
    design = bm.Model(MODELS[name][0], rows(), **MODELS[name][1])._design
    coordinates = Coordinates(design)
    theta = coordinates.theta(coordinates.start() + 0.3)
    quick = make_objective(design, restricted, None)
    general = LaplaceLikelihood(design, restricted, None, initial_coefficients(design))
    assert type(quick) is not type(general)
    (value, gradient), (expected, slopes) = quick(theta), general(theta)
    assert value == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(gradient.values, slopes.values, 1e-3, 1e-3)
    np.testing.assert_allclose(
        quick.mode(theta).coefficients, general.mode(theta).coefficients, atol=1e-4
    )


def test_the_paths_do_not_grow_with_the_patients():
    sizes = [
        repeated_measures(bm.Model(MMRM, observed(n).dropna())._design).paths.shape
        for n in (2000, 4000)
    ]
    assert sizes[0] == sizes[1]
    assert sizes[0][1] < 50


@pytest.mark.parametrize("name", tiers(MODELS))
def test_the_samplers_density_is_that_of_the_rows(name, monkeypatch):
    model = bm.Model(MODELS[name][0], rows(), **MODELS[name][1])
    design = for_starting(model._design, model._priors, "a test")
    start = find_start(design, model._priors, None)
    quick = shaping.make_shaping(design, model._priors, start)
    monkeypatch.setattr(shaping, "by_patterns", lambda design, _: (design, RepeatedRows()))
    general = shaping.make_shaping(design, model._priors, start)
    assert quick.data.repeated.address
    point = np.pad(start.position, (0, quick.size))
    point += np.random.default_rng(0).normal(size=len(point)) / 2
    ours, theirs = (bound(shaped_density, each)(point) for each in (quick, general))
    assert ours.log_density == pytest.approx(theirs.log_density)
    np.testing.assert_allclose(ours.gradient, theirs.gradient, 1e-6, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["us", "csh", "toep", "ar1h"])
def test_every_fitter_and_score_takes_them(kind, tmp_path):
    model, reml = bm.Model(MMRM.replace("us(", f"{kind}("), rows()), fitted(kind)
    posterior, plain = (model.sample(seed=1, sampler=k, progress=False) for k in ("auto", "plain"))
    assert_mixed(posterior)
    assert_agree(
        *(
            estimated(lambda f: f.family_parameters()[["estimate", "se"]], p)
            for p in (posterior, plain)
        )
    )
    boosted = model.boost(keep=["base", "arm", "visit", "arm:visit"], progress=False)
    np.testing.assert_allclose(boosted.residual_covariance(), reml.residual_covariance(), 0.05)
    with quietly(bm.FitWarning):
        refitted = bm.cross_validate(model, by="id", folds=10, progress=False)
        by_series = pointwise(posterior.loo(by="id"))
    assert np.corrcoef(by_series, refitted.pointwise["reml", "log_density"])[0, 1] > 0.97
    posterior.save(tmp_path / "fit.nc")
    assert (
        bm.load(tmp_path / "fit.nc").residual_covariance().equals(posterior.residual_covariance())
    )

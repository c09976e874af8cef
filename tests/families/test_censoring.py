"""Censored rows: their chances against SciPy's, their slopes, and fits against R's survreg."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.families.records import Given
from bayesmixed.families.table import FAMILIES
from bayesmixed.numerics.incomplete import beta_tail, gamma_tail
from tests.support.common import load, quietly
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.families import assert_gradients, assert_rows_equal_pymcs, generate, truths
from tests.support.monte_carlo import assert_agree, assert_mixed, estimated

ABLE = [name for name, family in FAMILIES.items() if family.tail]


def censored_data(family, link, clusters=10, size=6):
    """A quarter of the rows of each kind, at bounds that do not depend on the row's own value."""
    data = generate(family, link, clusters, size)
    cuts = np.unique(np.quantile(data.y[data.y > 0], [0.2, 0.4, 0.6, 0.8], method="lower"))
    cell, coarse = np.searchsorted(cuts, data.y), np.arange(len(data)) % 4 > 0
    status = np.select([cell == 0, cell == len(cuts)], ["left", "right"], "interval")
    return data.assign(
        status=np.where(coarse, status, "none"),
        y=np.where(coarse, cuts[np.maximum(cell - 1, 0)], data.y),
        upper=np.where(coarse & (status == "interval"), cuts[cell.clip(max=len(cuts) - 1)], np.nan),
    )


@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name in ABLE for link in FAMILIES[name].links]
)
@pytest.mark.slow
def test_a_censored_row_has_the_chance_of_its_interval(family, link):
    """test_moments_and_draws.py holds `cdf` to the density."""
    data = censored_data(family, link)
    precision = "w" if FAMILIES[family].takes_precision else None
    model = bm.Model("y | cens(status, upper) ~ t", data, family, link, precision=precision)
    design, own = model._design, model._design.family
    predictor = design.centre + 0.3 * data.t.to_numpy()
    parameters = np.array(truths(family, own.constants), dtype=float)
    given = Given(own.unlinked(predictor)[0], parameters, 1.0, design.response.precision)
    at_y, at_upper = (own.cdf(data[end].fillna(1).to_numpy(), given) for end in ("y", "upper"))
    chances = np.select(
        [data.status == "left", data.status == "right"], [at_y, 1 - at_y], at_upper - at_y
    )
    found = design.terms(predictor, parameters).log_density + own.base_measure(design.outcomes)
    censored = data.status != "none"
    assert set(data.status) == {"none", "left", "right", "interval"}
    np.testing.assert_allclose(np.exp(found[censored]), chances[censored], rtol=1e-7)
    # PyMC's normal distribution function takes √2 in single precision.
    assert_rows_equal_pymcs(model, 1e-7 if family.endswith(("gaussian", "lognormal")) else 1e-8)


@pytest.mark.parametrize("is_above", [False, True])
def test_tails_and_their_slopes_hold_far_out_and_for_whole_shapes(is_above):
    def check(tail, reference, shape):
        logarithm, slope = tail
        assert logarithm == pytest.approx(reference(shape), rel=1e-9, abs=1e-12)
        rise = (reference(shape * (1 + 1e-6)) - reference(shape * (1 - 1e-6))) / (2e-6 * shape)
        assert slope == pytest.approx(rise, rel=1e-5, abs=1e-8)

    side = "logsf" if is_above else "logcdf"
    for shape in (0.05, 1.0, 2.0, 37.5, 4000.0):
        for chance in (1e-200, 1e-9, 0.3, 0.5):
            for x in (stats.gamma.ppf(chance, shape), stats.gamma.isf(chance, shape)):
                if x > 1e-300:
                    reference = lambda a, x=x: getattr(stats.gamma, side)(x, a)  # noqa: E731
                    check(gamma_tail(shape, x, is_above), reference, shape)
        for other in (0.5, 3.0, 900.0):
            for x in stats.beta.ppf([1e-9, 0.3, 0.9], shape, other).clip(1e-100, 1 - 1e-6):
                reference = lambda a, b=other, x=x: getattr(stats.beta, side)(x, a, b)  # noqa: E731
                check(beta_tail(shape, other, x, 1 - x, 1.0, 0.0, is_above), reference, shape)


@pytest.mark.parametrize("family", ["lognormal", "negbinomial"])
@pytest.mark.slow
def test_likelihood_gradients_with_a_predictor_for_the_spread(family):
    other = "sigma ~ t" if family == "lognormal" else "alpha ~ t"
    data = censored_data(family, FAMILIES[family].links[0], 15, 10)
    model = bm.Model(["y | cens(status, upper) ~ s(x, k=5) + (1 | g)", other], data, family)
    assert_gradients(model._design)


@pytest.mark.slow
def test_shaped_density_is_the_plain_one():
    formula = "y | cens(status, upper) ~ t + s(x, k=5) + (1 + s(x) | g)"
    data = censored_data("weibull", "log", 6, 12)
    assert_shaped_equals_plain(*prepared(formula, {}, data, family="weibull", repeats="w"))


# survreg(Surv(time, status) ~ age + sex, lung, dist=...) of survival 3.5: the log-likelihood, the
# scale, and the two slopes with their standard errors.
SURVREG = {
    "weibull": (-1147.0544, 0.754051, [-0.012257, 0.382085], [0.0069575, 0.12748]),
    "lognormal": (-1158.7501, 1.05268, [-0.0233565, 0.519254], [0.0083882, 0.15515]),
    "gaussian": (-1178.9907, 240.761, [-3.09157, 112.599], [1.9245, 35.727]),
}


@pytest.mark.parametrize("family", SURVREG)
def test_lung_as_survreg_fits_it(family):
    loglik, scale, slopes, errors = SURVREG[family]
    fit = bm.Model("Surv(time, status) ~ age + sex", load("survival/cancer"), family).ml()
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    (parameter,) = fit.family_parameters().estimate
    assert parameter == pytest.approx(1 / scale if family == "weibull" else scale, rel=1e-4)
    np.testing.assert_allclose(fit.coef().estimate[1:], slopes, rtol=1e-4)
    np.testing.assert_allclose(fit.coef().se[1:], errors, rtol=2e-3)


def test_survival_curves_carry_the_uncertainty_of_the_shape():
    model = bm.Model("Surv(time, status) ~ sex", load("survival/cancer"), "weibull")
    fit, posterior = model.ml(), model.sample(seed=1, progress=False)
    table = fit.survival({"sex": [1, 2]}, [30, 300, 900])
    (alpha,), (level, slope) = fit.family_parameters().estimate, fit.coef().estimate
    scales = np.exp(level + slope * np.repeat([1, 2], 3)) / special.gamma(1 + 1 / alpha)
    np.testing.assert_allclose(
        table.estimate, stats.weibull_min.sf([30, 300, 900] * 2, alpha, 0, scales)
    )
    drawn = estimated(lambda own: own.survival({"sex": [1, 2]}, [30, 300, 900]).se, posterior)
    assert_agree(drawn, table.se, allowed=0.05 * table.se)


def test_every_spelling_gives_the_same_fit():
    data = censored_data("gaussian", "identity").query("status in ['none', 'right']")
    data = data.assign(code=1 * (data.status == "right"), event=data.status == "none")
    spellings = ["y | cens(status)", "y | cens(code)", "y | resp_cens(1 - event)", "Surv(y, event)"]
    spellings += ["censored(y, status)", "Surv(y, 1 + event)", "Surv(time=y, event=code == 0)"]
    assert (
        np.ptp([bm.Model(f"{left} ~ t", data, "gaussian").ml().loglik for left in spellings]) < 1e-9
    )


def test_brms_leaves_a_counts_bound_out_and_bambi_takes_it_in():
    data = pd.DataFrame({"y": [0, 1, 2, 1, 3, 3], "status": ["none"] * 4 + ["right"] * 2})
    for left, least in (("y | cens(status)", 4), ("censored(y, status)", 3)):
        fit = bm.Model(f"{left} ~ 1", data, "poisson").ml()
        counts = stats.poisson(np.exp(fit.coef().estimate.iloc[0]))
        assert fit.loglik == pytest.approx(
            counts.logpmf(data.y[:4]).sum() + 2 * counts.logsf(least - 1)
        )


def test_an_interval_may_start_at_zero():
    data = censored_data("weibull", "log")
    left = data.status == "left"
    moved = data.assign(
        upper=data.upper.mask(left, data.y),
        y=data.y.mask(left, 0),
        status=data.status.mask(left, "interval"),
    )
    fits = [bm.Model("y | cens(status, upper) ~ t", own, "weibull").ml() for own in (data, moved)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)


@pytest.mark.slow
def test_all_fitters_recover_the_truth_and_save_and_score(tmp_path):
    data = censored_data("lognormal", "identity", 60, 10)
    model = bm.Model("y | cens(status, upper) ~ t + s(x, k=8) + (1 | g)", data, "lognormal")
    model = pickle.loads(pickle.dumps(model))  # as an executor would
    posterior = model.sample(seed=1, progress=False)
    assert_mixed(posterior)
    for fit in (model.reml(), model.ml(5), model.pql(), model.boost(progress=False), posterior):
        slope, sigma = fit.coef().loc["t"], fit.family_parameters().loc["sigma"]
        assert abs(slope.estimate - 0.4) < 3 * slope.se
        assert abs(sigma.estimate - 0.6) < 3 * sigma.se
        fit.save(tmp_path / "fit.nc")
        assert bm.load(tmp_path / "fit.nc").residuals().equals(fit.residuals())
    assert "left" in str(posterior.summary())
    with quietly(bm.FitWarning):
        loo = posterior.loo()
    scores = bm.cross_validate(model, folds=10, progress=False).scores.iloc[0]
    assert scores.elpd == pytest.approx(getattr(loo, "elpd", None) or loo.elpd_loo, abs=15)
    assert np.isnan(scores.mse)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("y | cens(w + 2)", "gaussian", "'left', 'none', 'right'"),
        ("y | cens(status)", "gaussian", "must end above its start"),
        ("y | cens(status, upper)", "cox", "right censoring only"),
        ("w | cens(status, upper)", "cumulative", "cannot be censored"),
        ("Surv(y, n)", "weibull", "Say which value is the event"),
        ("Surv(x, y, w)", "weibull", "takes times of entry"),
        ("Surv(y, upper, type='interval2')", "weibull", r"cens\(status, upper\)"),
        ("y | cens(status) + weights(w)", "gaussian", "Pass repeats="),
        ("y | se(w, sigma=TRUE)", "gaussian", "an effect for each row"),
        ("y | se(w)", "lognormal", "no σ for se"),
    ],
)
def test_what_cannot_be_fitted_is_refused(left, family, message):
    with pytest.raises(ValueError, match=message), quietly():
        bm.Model(f"{left} ~ t", censored_data("weibull", "log"), family)

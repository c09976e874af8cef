"""Proportional hazards, against the partial likelihood fits of R's survival 3.5."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.sampling.shaped.risk_sets import find_profiles
from tests.support.common import load, pointwise, quietly
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.families import generate
from tests.support.monte_carlo import assert_agree, assert_mixed, means, spreads

COXPH = {
    "Surv(time, status) ~ age + sex": (
        "survival/cancer",
        [0.0170453, -0.513219],
        [0.0092233, 0.167458],
    ),
    "Surv(time / 365.25, status == 2) ~ age + sex": (
        "survival/cancer",
        [0.0170453, -0.513219],
        [0.0092233, 0.167458],
    ),
    "Surv(start, stop, event) ~ age + year + surgery + transplant": (
        "survival/heart",
        [0.0271666, -0.146346, -0.63721, -0.0102508],
        [0.0137141, 0.070468, 0.367226, 0.313755],
    ),
    # With frailty(litter, distribution="gaussian"), and with strata(sex).
    "Surv(time, tumor) ~ trt + (1 | litter)": ("KMsurv/rats", [0.912061], [0.32251]),
    "Surv(time, status) ~ C(sex) + s(log(time), by=C(sex), k=6) + age + ph.karno": (
        "survival/cancer",
        [0.0114575, -0.0141365],
        [0.0093657, 0.00596441],
    ),
    # A few early deaths decide this slope, so a free baseline moves it by 0.4 standard errors. The
    # estimates are those of glm() on each day at risk, with a baseline that is linear in log time.
    "Surv(time, status) ~ sex + ph.karno + ph.karno:log(time)": (
        "survival/cancer",
        [-0.511599, -0.0766855, 0.0115384],
        [0.167693, 0.0306834, 0.00559562],
    ),
}


@pytest.mark.parametrize("formula", COXPH)
def test_hazard_ratios_are_near_the_partial_likelihoods(formula):
    """The baseline is smooth here and free there, so they differ by a part of a standard error."""
    name, estimates, errors = COXPH[formula]
    with quietly(bm.DataWarning):
        fit = bm.Model(formula, load(name), "cox").reml()
    found = fit.coef()[-len(estimates) :]
    assert np.abs((found.estimate - estimates) / errors).max() < 0.3
    np.testing.assert_allclose(found.se, errors, rtol=0.1)


@functools.cache
def lung():
    model = bm.Model("Surv(time, status) ~ age + sex", load("survival/cancer"), "cox")
    return model, model.sample(seed=1, progress=False)


def test_survival_curves_are_near_survfits(tmp_path):
    estimates = [0.6882639, 0.3552262, 0.08063905, 0.7996237, 0.5382048, 0.221562]
    errors = np.array([0.03610429, 0.04331892, 0.02660257, 0.03122522, 0.05062324, 0.05336827])
    (model, posterior), rows = lung(), pd.DataFrame({"age": 60, "sex": [1, 2]})
    assert_mixed(posterior)
    for fit in (model.reml(), posterior, model.boost(keep=["age", "sex"], progress=False)):
        table = fit.survival(rows, [180, 365, 730])
        assert np.abs((table.estimate - estimates) / errors).max() < 1
        if fit is posterior:
            drawn = fit.predict_draws(rows.merge(pd.Series([180, 365, 730], name="time"), "cross"))
            np.testing.assert_allclose(table.se, drawn.std(axis=1))
            assert_agree(spreads(drawn.T), errors, allowed=0.15 * errors)
        else:
            np.testing.assert_allclose(table.se, errors, rtol=0.2)
        one = fit.predict(rows.assign(time=365))
        np.testing.assert_allclose(one, table.xs(365, level="time"))
        fit.save(tmp_path / "fit.nc")
        assert bm.load(tmp_path / "fit.nc").survival(rows, [180, 365, 730]).equals(table)
    assert len(bm.plots.survival(fit, rows)[0].lines) == 2
    assert fit.plot()[0].get_ylabel() == "s(log(time))"
    with pytest.warns(bm.DataWarning, match="beyond the last"):
        fit.survival(rows, [5000])
    with pytest.raises(bm.DataError, match="use survival"):
        fit.predict(rows)


def test_density_hazard_and_drawn_times_agree_with_the_curve():
    posterior, data = lung()[1], load("survival/cancer")
    survival, log_hazard = (posterior.predict_draws(scale=own)[0] for own in ("response", "link"))
    found = posterior.add_groups("log_likelihood")["log_likelihood"]["time"].values[0, 0]
    np.testing.assert_allclose(found, np.log(survival) + (data.status == 2) * log_hazard)
    assert np.isfinite(pointwise(posterior.loo())).all()
    times, drawn = (
        [50, 300, 900],
        posterior.predict_draws(data.iloc[[0] * 25], interval="observation"),
    )
    shares = np.transpose([(drawn > time).mean() for time in times])
    assert_agree(means(shares), posterior.survival(data[:1], times).estimate)


def test_frailties_and_a_bent_baseline_are_recovered():
    rng = np.random.default_rng(0)
    clinic, x = np.arange(1500) // 15, rng.normal(size=1500)
    baseline = stats.lognorm(0.8)  # its hazard rises and falls
    risk = np.exp(0.7 * x + rng.normal(0, 0.6, 100)[clinic])
    times, ends = baseline.isf(rng.uniform(size=1500) ** (1 / risk)), rng.uniform(1, 5, 1500)
    data = {"time": np.minimum(times, ends), "event": times < ends, "x": x, "clinic": clinic}
    fit = bm.Model("Surv(time, event) ~ x + (1 | clinic)", data, "cox").reml(points=1)
    # By coxph() on these rows, whose slope happens to lie three standard errors from the truth.
    np.testing.assert_allclose(fit.coef().loc["x"][:2], [0.81297, 0.036332], rtol=0.01)
    assert fit.covariance("clinic").iloc[0, 0] == pytest.approx(0.3047, rel=0.05)
    grid = np.array([0.3, 1, 2, 4])
    frailties = np.exp(0.6 * stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000)))
    averaged = np.mean(baseline.sf(grid)[:, None] ** frailties, axis=1)
    for groups, truth in (("zero", baseline.sf(grid)), ("marginal", averaged)):
        table = fit.survival({"x": [0]}, grid, groups=groups)
        assert (np.abs(table.estimate - truth) < 3 * table.se).all()


@pytest.mark.parametrize(
    ("terms", "has_profiles"),
    [
        ("C(w > 1) + s(log(y), k=4, by=C(w > 1)) + offset(t) + (1 + t | g)", True),
        ("t:log(y) + (1 | g)", False),
    ],
)
@pytest.mark.slow
def test_shaped_density_is_the_plain_one_with_strata_and_late_entry(terms, has_profiles):
    data = generate("cox", "log", 6, 12).assign(entry=lambda data: data.y * (data.n > 4) / 2)
    formula = f"Surv(entry, y, n > 2) ~ {terms}"
    model, start = prepared(formula, {}, data, family="cox", repeats="w")
    assert (find_profiles(model._design) is not None) == has_profiles
    assert_shaped_equals_plain(model, start)


def test_events_at_time_zero_and_durations_are_taken():
    data = load("survival/cancer").assign(time=lambda data: data.time - 5)
    fits = [
        bm.Model("Surv(time, status) ~ sex", own, "cox").reml()
        for own in (data, data.assign(time=pd.to_timedelta(data.time, "D")))
    ]
    assert fits[0].coef().estimate["sex"] == pytest.approx(-0.531, abs=0.03)  # coxph
    assert fits[0].loglik == pytest.approx(fits[1].loglik)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ strata(sex)", r"by=g"),
        ("Surv(time, status) ~ frailty(inst)", r"\(1 \| group\)"),
        ("Surv(time - 10, status) ~ age", "time since the start"),
        ("Surv(age, time, status) ~ sex", "must lie before"),
        ("Surv(time, status == 3) ~ age", "fewer than three"),
        ("Surv(time / 7, status) ~ age:time", "cannot follow"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(formula, load("survival/cancer"), "cox")

"""ar() finds the step of its times: each spelling of them gives the fit on the visits' numbers."""

import functools

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import quietly

VISITS = np.arange(16)


def dates(frequency, start="2019-10-01", **options):
    return pd.date_range(start, periods=len(VISITS), freq=frequency, **options)


SPELLINGS = {
    "weeks in days": 3 + 7 * VISITS,
    "tenths": 0.1 * VISITS,
    "seconds since 1970": 1.7e9 + 0.25 * VISITS,
    "rounded years": (2020 + VISITS / 12).round(2),
    "months in days": (dates("MS") - dates("MS")[0]).days,
    "durations": pd.to_timedelta(20 * VISITS, "min"),
    "months": dates("MS"),
    "months' last business days": dates("BME"),
    "first Mondays": dates("WOM-1MON"),
    "quarters": dates("QE"),
    "years": dates("YS"),
    "four weeks": dates("28D"),
    "business days": dates("B"),
    "days over a change of clocks": dates("D", "2021-03-20", tz="Europe/Berlin"),
    "hours over a change of clocks": dates("h", "2021-03-27 20:00", tz="Europe/Berlin"),
    "monthly periods": dates("MS").to_period("M"),
    "weekly periods": dates("W").to_period("W"),
    "categories of dates": pd.CategoricalIndex(dates("MS")),
}


@functools.cache
def panel(phi=-0.6):
    """Twelve series of twelve visits, of which a fifth were missed."""
    rng = np.random.default_rng(4)
    root = np.linalg.cholesky(phi ** np.abs(np.subtract.outer(VISITS[:12], VISITS[:12])))
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 12), "k": np.tile(VISITS[:12], 12)})
    data["y"] = (rng.standard_normal((12, 12)) @ root.T).ravel()
    return data.assign(y=data.y.mask(rng.uniform(size=144) < 0.2))


@functools.cache
def by_number(order=1):
    return bm.Model(f"y ~ ar(k, id, p={order})", panel().dropna()).reml()


def spelt(name, rows):
    return rows.assign(t=pd.Index(SPELLINGS[name])[rows.k])


FUTURE = pd.DataFrame({"id": [0, 0, 3, 5], "k": [12, 13, 15, 4]})


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_the_times_gives_one_fit_and_one_forecast(name):
    fit = bm.Model("y ~ ar(t, id)", spelt(name, panel().dropna())).reml()
    assert fit.family_parameters().estimate["ar[1]"] < -0.4
    assert fit.loglik == pytest.approx(by_number().loglik)
    np.testing.assert_allclose(fit.predict(spelt(name, FUTURE)), by_number().predict(FUTURE), 1e-5)


@pytest.mark.parametrize("name", ["business days", "monthly periods"])
def test_a_saved_fit_keeps_its_step(name, tmp_path):
    bm.Model("y ~ ar(t, id, p=2)", spelt(name, panel().dropna())).reml().save(tmp_path / "fit.nc")
    forecast = bm.load(tmp_path / "fit.nc").predict(spelt(name, FUTURE))
    np.testing.assert_allclose(forecast, by_number(2).predict(FUTURE), 1e-5)


def test_each_series_may_start_on_a_day_of_its_own():
    data = panel().dropna()
    for time in (
        7 * data.k + data.id / 3,
        pd.to_datetime({"year": 2021, "month": data.k + 1, "day": 2 * data.id + 1}),
    ):
        fit = bm.Model("y ~ ar(t, id)", data.assign(t=time)).reml()
        assert fit.loglik == pytest.approx(by_number().loglik)


def test_the_summary_names_the_step():
    fit = bm.Model("y ~ ar(t, id)", spelt("quarters", panel().dropna())).reml()
    assert fit.summary().facts["Series"].endswith("in steps of 3 months")


def test_periods_stay_labels_in_the_other_terms():
    data = spelt("monthly periods", panel().dropna())
    fits = (bm.Model(own, data).reml() for own in ("y ~ t + ar(t, id)", "y ~ C(k) + ar(k, id)"))
    np.testing.assert_allclose(*(fit.coef() for fit in fits), 1e-5)


def test_visits_that_are_many_uneven_steps_apart_have_the_correlation_of_ou():
    data = panel(0.7).dropna()
    data = data.assign(day=90 * data.k + np.random.default_rng(0).integers(-20, 21, len(data)))
    steps, smooth = (bm.Model(f"y ~ {own}(day, id)", data).reml() for own in ("ar", "ou"))
    assert steps.loglik == pytest.approx(smooth.loglik)
    assert steps.family_parameters().estimate["ar[1]"] ** 90 == pytest.approx(
        np.exp(-90 / smooth.family_parameters().estimate["ou_range"]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "time"), [("weeks in days", 90), ("business days", pd.Timestamp("2019-10-19"))]
)
def test_a_forecast_between_two_steps_is_refused(name, time):
    fit = bm.Model("y ~ ar(t, id)", spelt(name, panel().dropna())).reml()
    with pytest.raises(bm.DataError, match="between the steps"):
        fit.predict({"id": [0], "t": [time]})
    assert fit.predict({"id": [0], "t": [time]}, groups="zero").notna().all(axis=None)


def test_without_a_time_dropped_rows_leave_gaps(tmp_path):
    data = panel().sort_values(["k", "id"])
    with quietly():
        model, timed = (bm.Model(f"y ~ ar({own}id)", data) for own in ("gr=", "k, "))
        fit = model.reml()
        scores = [bm.cross_validate(own, folds=2, by="id", seed=1) for own in (model, timed)]
    fit.save(tmp_path / "fit.nc")
    for own in (fit, bm.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(own.coef(), by_number().coef(), 1e-5)
        assert own.check(seed=1).table.equals(fit.check(seed=1).table)
    np.testing.assert_allclose(*(own.pointwise for own in scores), 1e-5)

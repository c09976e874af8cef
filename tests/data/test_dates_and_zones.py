"""Dates, periods and time zones."""

import datetime
import functools

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from tests.support.saved_files import SAVED

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("error::bayesmixed.DataWarning")]

HOURS = pd.date_range("2024-03-01", periods=48, freq="h")
TOKYO = HOURS.tz_localize("Asia/Tokyo")
NOISE = np.random.default_rng(0).normal(0, 0.1, 48)
Y = np.sin(np.arange(48) / 8) + NOISE


@functools.cache
def in_days():
    return bm.Model("y ~ s(t, k=8)", {"y": Y, "t": np.arange(48) / 24}).reml()


def fitted_on(times):
    return bm.Model("y ~ s(t, k=8)", {"y": Y, "t": times}).reml()


ZONED = [
    TOKYO,
    list(TOKYO.to_pydatetime()),
    TOKYO.tz_convert(dateutil.tz.gettz("Asia/Tokyo")),
    TOKYO.tz_convert(datetime.timezone(datetime.timedelta(hours=9))),
    pd.Categorical(TOKYO),
    pa.array(TOKYO),
    pd.Series(pa.array(TOKYO), dtype=pd.ArrowDtype(pa.array(TOKYO).type)),
    pl.Series(HOURS.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
]


@pytest.mark.parametrize("times", ZONED)
def test_zoned_times_are_instants_shown_on_the_fits_clock(times, tmp_path):
    fitted_on(times).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    for new in (None, {"t": times}, {"t": TOKYO.tz_convert("America/Lima")}):
        np.testing.assert_allclose(fit.predict(new), in_days().predict(), atol=1e-6)
    for at in (None, TOKYO.tz_convert("UTC")):
        assert str(fit.curve("s(t)", at=at).t[0]) == "2024-03-01 00:00:00+09:00"


def test_a_zone_on_one_side_only_means_local_time():
    with pytest.warns(bm.DataWarning, match="t has no time zone, but had Asia/Tokyo"):
        naive_after = fitted_on(TOKYO).predict({"t": HOURS})
    with pytest.warns(bm.DataWarning, match="t has the time zone Asia/Tokyo, but had none"):
        zoned_after = fitted_on(HOURS).predict({"t": TOKYO})
    with pytest.warns(bm.DataWarning, match="no time zone"):
        curve = fitted_on(TOKYO).curve("s(t)", at=HOURS[6])
    np.testing.assert_allclose(naive_after, in_days().predict(), atol=1e-6)
    np.testing.assert_allclose(zoned_after, in_days().predict(), atol=1e-6)
    assert curve.estimate[0] == pytest.approx(in_days().curve("s(t)", at=0.25).estimate[0])


def test_times_that_cannot_be_placed():
    with pytest.raises(bm.DataError, match="mixes times with and without a zone"):
        fitted_on([*HOURS[:24], *TOKYO[24:]])
    fit = fitted_on(HOURS.tz_localize("Europe/Berlin"))
    with pytest.warns(bm.DataWarning), pytest.raises(bm.DataError, match="skip or repeat"):
        fit.predict({"t": pd.Timestamp("2024-10-27 02:30")})


@pytest.mark.parametrize(
    "term",
    [
        "I(a - b)",
        "I(a - (b + 1))",
        "I(as.numeric(a) - as.numeric(b))",
        "I(a > mean(b))",
        "pmax(a, b)",
        "ifelse(y > 0, a, b)",
    ],
)
def test_times_with_and_without_a_zone_do_not_mix(term):
    with pytest.raises(bm.DataError, match=r"only one of the times has a zone.*Asia/Tokyo"):
        bm.Model(f"y ~ {term}", {"y": Y, "a": TOKYO, "b": HOURS[::-1]})


def test_a_file_without_a_record_of_zones_reads_zoned_times_as_utc():
    fit = bm.load(SAVED / "version-1" / "reml.nc")
    rows = fit._design.frame
    zoned = rows.assign(when=rows.when.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    with pytest.warns(bm.DataWarning, match="does not say whether when had a time zone"):
        pd.testing.assert_frame_equal(fit.predict(zoned), fit.predict(rows))


def test_plots_and_folds_keep_the_zone():
    data = {"y": Y + np.arange(48) % 2, "t": TOKYO, "g": np.arange(48) % 2}
    model = bm.Model("y ~ s(t, k=8) + (1 | g)", data)
    fit = model.reml()
    for ax in (*fit.plot(residuals=True), *bm.plots.clusters(fit, "t")):
        assert ax.format_xdata(ax.get_lines()[-1].get_xydata()[0, 0]).startswith("2024-03-01 0")
    pyplot.close("all")
    assert bm.cross_validate(model, folds=2, progress=False).scores.mse.iloc[0] < 0.05


@pytest.mark.parametrize(("start", "unit"), [("1700-01-01", "ns"), ("0800-01-01", "s")])
def test_dates_over_centuries(start, unit):
    dates = (np.datetime64(start) + np.arange(48) * np.timedelta64(4000, "D")).astype(f"M8[{unit}]")
    fit = fitted_on(dates)
    np.testing.assert_allclose(fit.predict({"t": dates}), in_days().predict(), atol=1e-6)
    assert list(fit.curve("s(t)").t.iloc[[0, -1]]) == list(dates[[0, -1]])
    assert list(fit.curve("s(t)", at=dates).t) == list(dates)


def test_zoned_dates_over_centuries():
    start = datetime.datetime(1400, 1, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
    fit = fitted_on([start + datetime.timedelta(4000 * step) for step in range(48)])
    np.testing.assert_allclose(fit.predict(), in_days().predict(), atol=1e-6)
    assert str(fit.curve("s(t)").t[0]) == "1400-01-01 00:00:00+02:00"


@pytest.mark.parametrize("times", [HOURS, TOKYO])
@pytest.mark.parametrize(
    ("written", "rows"),
    [
        ("t == '2024-03-02'", [24]),
        ("t != '2024-03-01 05:00'", [*range(5), *range(6, 48)]),
        ("t < '2024-03-02'", range(24)),
        ("t >= '2024-03-02'", range(24, 48)),
        ("'2024-03-02' < t", range(25, 48)),
    ],
)
def test_a_date_compared_with_text(times, written, rows):
    fit = bm.Model(f"y ~ I({written})", {"y": Y, "t": times}).reml()
    assert fit.coef().estimate.sum() == pytest.approx(Y[list(rows)].mean())
    assert fit.predict({"t": times[rows[0]]}).estimate[0] == pytest.approx(Y[list(rows)].mean())
    with pytest.raises(bm.DataError, match="held dates in the fit"):
        fit.predict({"t": [1.0]})


def test_a_date_in_text_must_be_unambiguous():
    with pytest.raises(bm.DataError, match="year first"):
        bm.Model("y ~ I(t > '02/03/2024')", {"y": Y, "t": HOURS})


def test_periods_are_dates_under_a_curve_and_labels_elsewhere(tmp_path):
    periods = HOURS.to_period("h")
    fitted_on(periods).save(tmp_path / "fit.nc")
    for new in (periods, HOURS, pa.array(pd.Series(periods))):
        predicted = bm.load(tmp_path / "fit.nc").predict({"t": new})
        np.testing.assert_allclose(predicted, in_days().predict(), atol=1e-6)
    by_day = bm.Model("y ~ 0 + t", {"y": Y, "t": HOURS.to_period("D")}).reml().coef().estimate
    assert by_day["t[2024-03-02]"] == pytest.approx(Y[24:].mean())


def test_dates_as_labels_match_whatever_their_type():
    days = HOURS.floor("D")
    spellings = [days, pd.Categorical(days.date), pl.Series(list(days.date)), days.astype(str)]
    for fitted in spellings:
        fit = bm.Model("y ~ C(t)", {"y": Y, "t": fitted}).reml()
        for new in spellings:
            assert fit.predict({"t": new}).estimate[47] == pytest.approx(Y[24:].mean())

"""Ties, heaps, late entry and effects that change with time, against Kaplan and Meier's estimate,
the partial likelihood and the binary model of each period, all written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesmixed as bm
from bayesmixed.sampling.shaped.risk_sets import find_profiles
from tests.support.common import quietly
from tests.support.densities import assert_shaped_equals_plain, prepared

VISITS = np.array([0.1, 0.25, 0.5, 1, 2, 3, np.inf])


def cohort(kind, count=500, seed=3):
    """A log hazard ratio of 0.7 for x, with the times recorded in one of several ways."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)
    exact = rng.exponential(size=count) / (risk := np.exp(0.7 * x))
    is_struck = rng.exponential(size=count) < 0.3 * risk
    times, end = {
        "exact": (exact, 2),
        "quarters": (np.ceil(4 * exact), 8),
        "completed quarters": (np.floor(4 * exact), 8),
        "two periods": (np.ceil(2 * exact), 2),
        "months in days": (np.round(np.ceil(24 * exact) * 30.44), 1826),
        "visits": (VISITS[np.searchsorted(VISITS, exact)], 3),
        "heap at zero": (np.where(is_struck, 0, exact), 2),
        "heap within": (np.where(is_struck & (exact > 1), 1, exact), 2),
        "long wait": (exact + 40, 42),
    }[kind]
    columns = {"t": np.minimum(times, end), "e": 1 * (times <= end), "x": x}
    return pd.DataFrame(columns).assign(g=rng.choice(list("abc"), count), start=0.0)


def kaplan_meier(data, times):
    events = np.unique(data.t[data.e == 1])[:, None]
    at_risk = (data.t.to_numpy() >= events) & (
        (data.start.to_numpy() < events) | (data.start.to_numpy() == 0)
    )
    failing = ((data.t.to_numpy() == events) & (data.e.to_numpy() == 1)).sum(axis=1)
    factors = 1 - failing / at_risk.sum(axis=1)
    return np.array([factors[events[:, 0] <= time].prod() for time in times])


def fit(formula, data, **options):
    return bm.Model(formula, data, "cox", **options).reml()


def cut_in_two(data):
    cuts = data.start + (data.t - data.start) * np.linspace(0.02, 0.98, len(data))
    earlier = data.assign(t=cuts, e=0)[data.t > data.start]
    return pd.concat([data.assign(start=cuts), earlier], ignore_index=True)


@pytest.mark.parametrize(
    "kind",
    [
        "quarters",
        "completed quarters",
        "two periods",
        "months in days",
        "visits",
        "heap at zero",
        "heap within",
        "long wait",
    ],
)
def test_survival_is_kaplan_and_meiers(kind):
    data = cohort(kind)
    times = np.quantile(data.t[data.e == 1], [0.1, 0.4, 0.75], method="lower")
    table = fit("Surv(t, e) ~ 1", data).survival(data[:1], times)
    assert (np.abs(table.estimate - kaplan_meier(data, times)) < 1.5 * table.se).all()


@pytest.mark.parametrize("kind", ["quarters", "completed quarters", "two periods", "visits"])
def test_grouped_times_have_the_binary_model_of_each_period(kind):
    data = cohort(kind)
    ends = np.unique(data.t)
    rows, periods = np.nonzero(data.t.to_numpy()[:, None] >= ends)
    fails = (data.e.to_numpy()[rows] == 1) & (data.t.to_numpy()[rows] == ends[periods])
    columns = np.c_[np.eye(len(ends))[periods], data.x.to_numpy()[rows]]

    def scores(coefficients):
        hazards = np.exp(columns @ coefficients)
        return np.where(fails, hazards / np.expm1(hazards), -hazards) @ columns

    root = optimize.root(scores, np.r_[np.full(len(ends), -1.0), 0]).x
    error = np.sqrt(np.linalg.inv(-optimize.approx_fprime(root, scores))[-1, -1])
    estimate, se = fit("Surv(t, e) ~ x", data).coef().loc["x"][:2]
    assert abs(estimate - root[-1]) < 0.2 * error
    assert se == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("step", ["x:I(t > 0.5)", "I(x * (t > 0.5))", "x:cut(t, c(0, 0.5, 9))"])
def test_step_effect_is_the_partial_likelihoods(step):
    data = cohort("exact").eval("x = x + 30")
    t, x, events = data.t.to_numpy(), data.x.to_numpy() - 30, data.e.to_numpy() == 1

    def slope(marks):
        at_risk = t >= t[marks, None]

        def score(beta):
            risks = at_risk * np.exp(beta * x)
            return np.sum(x[marks] - risks @ x / risks.sum(axis=1))

        return optimize.brentq(score, -3, 3)

    early, late = slope(events & (t <= 0.5)), slope(events & (t > 0.5))
    table = fit(f"Surv(t, e) ~ x + {step}", data).coef()[-2:]
    assert (np.abs(table.estimate - [early, late - early]) < 0.2 * table.se).all()


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        ("exact", "x + x:t"),
        ("exact", "x + s(t, by=x, k=6)"),
        ("quarters", "x + g + g:I(t >= 3)"),
        ("heap at zero", "x + x:log(t)"),
        ("heap at zero", "x + g + s(log(t), by=g, k=5)"),
    ],
)
def test_origins_reference_levels_and_cut_spells_change_nothing(kind, terms):
    data, rows = cohort(kind, 300), pd.DataFrame({"x": [0.0, 1.0], "g": ["a", "b"]})
    times = np.quantile(data.t, [0.4, 0.7])
    expected = fit(f"Surv(t, e) ~ {terms}", data).survival(rows, times).estimate
    other = cut_in_two(data).assign(x=lambda d: d.x + 50, g=lambda d: pd.Categorical(d.g, [*"cab"]))
    table = fit(f"Surv(start, t, e) ~ {terms}", other).survival(rows.eval("x = x + 50"), times)
    np.testing.assert_allclose(table.estimate, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["exact", "quarters", "heap at zero"])
def test_unit_and_origin_of_time_and_tallies_change_nothing(kind):
    data, row = cohort(kind, 300).assign(n=lambda d: 1 + d.index % 2), {"x": [1.0]}
    times = pd.Series(np.quantile(data.t, [0.4, 0.7]))
    expected = fit("Surv(t, e) ~ x", data.loc[data.index.repeat(data.n)]).survival(row, times)
    for convert in (
        lambda t: 0.1 * t - 7,
        lambda t: pd.to_timedelta(30 * t, "D"),
        lambda t: pd.Timestamp("2001-03-04", tz="Asia/Tokyo") + pd.to_timedelta(30 * t, "D"),
    ):
        other = data.assign(start=convert(data.start), t=convert(data.t))
        table = fit("Surv(start, t, e) ~ x", other, repeats="n").survival(row, convert(times))
        np.testing.assert_allclose(table.estimate, expected.estimate, atol=1e-5)


def test_no_hazard_where_nobody_was_at_risk(tmp_path):
    rng = np.random.default_rng(1)
    start = rng.uniform(50, 52, 600) + 20 * (np.arange(600) % 2)
    wait = rng.exponential(15, 600)
    data = pd.DataFrame({"start": start, "t": start + wait.clip(max=6), "e": 1 * (wait < 6)})
    fit("Surv(start, t, e) ~ 1", data).save(tmp_path / "fit.nc")
    saved, times = bm.load(tmp_path / "fit.nc"), [30, 55, 60, 69, 75]
    with pytest.warns(bm.DataWarning, match="Nobody was at risk"):
        table = saved.survival({"id": [0]}, times)
    assert table.estimate.iloc[0] == 1
    assert table.estimate.iloc[2] == table.estimate.iloc[3]
    assert (np.abs(table.estimate - kaplan_meier(data, times)) <= 1.5 * table.se).all()
    later = pd.DataFrame({"start": [55.0], "t": 75.0})
    ratio = table.estimate.iloc[4] / table.estimate.iloc[1]
    assert saved.predict(later).estimate.item() == pytest.approx(ratio)
    assert saved.survival(later, [53, 75]).estimate.tolist() == pytest.approx([1, ratio])
    drawn = saved.predict(later, interval="observation", seed=0)
    assert drawn.lower.item() > 55


@pytest.mark.long
def test_survival_is_covered_while_the_rows_enter():
    """Gompertz's hazard. Few rows are at risk at first, so the baseline's form decides."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        start = rng.uniform(0, 10, 400)
        times = 10 * np.log(np.exp(start / 10) + 10 * rng.exponential(size=400))
        data = {"start": start, "t": np.minimum(times, start + 20), "e": times < start + 20}
        with quietly():
            row = fit("Surv(start, t, e) ~ 1", data).survival({"id": [0]}, [3]).iloc[0]
        covered.append(
            row.lower < np.exp(0.1 * (np.exp(start.min() / 10) - np.exp(0.3))) < row.upper
        )
    assert np.mean(covered) > 0.85


def test_events_at_zero_in_one_stratum_only():
    data = cohort("heap at zero").query("t > 0 or g != 'b'")
    table = fit("Surv(t, e) ~ g + s(log(t), by=g, k=5)", data).survival({"g": [*"abc"]}, [0])
    np.testing.assert_allclose(table.estimate, (data.t > 0).groupby(data.g).mean(), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quarters", "heap at zero"])
def test_shaped_density_is_the_plain_one_with_grouped_times(kind):
    model, start = prepared("Surv(start, t, e) ~ x", {}, cut_in_two(cohort(kind, 80)), family="cox")
    assert find_profiles(model._design) is not None
    assert_shaped_equals_plain(model, start)


def test_boosting_keeps_the_baselines_terms():
    data = cohort("heap at zero")
    with quietly(bm.FitWarning):
        boosted = bm.Model("Surv(t, e) ~ g", data, "cox").boost(progress=False)
    table = boosted.survival(data[:1], [0])
    assert table.estimate.item() == pytest.approx((data.t > 0).mean(), abs=0.005)


def test_computed_time_is_not_held_beside_its_column():
    answer = fit("Surv(t / 12, e) ~ x", cohort("exact", 200)).predictions({"x": [0], "t": [1]})
    assert not answer.attrs["held"]


def test_times_to_events_must_name_their_family():
    data = cohort("exact", 50)
    with pytest.raises(bm.FormulaError, match="name its family"):
        bm.Model("Surv(t, e) ~ x", data)
    assert "gaussian" in repr(bm.Model("Surv(t, e) ~ x", data, "gaussian"))
    dated = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D"))
    with pytest.raises(bm.DataError, match="only one of start and t holds dates"):
        bm.Model("Surv(start, t, e) ~ x", dated, "cox")

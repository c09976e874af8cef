"""Empty cells, levels with few values and rows without trials: what is fitted, and what is not."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import special

import bayesmixed as bm
from tests.support.common import quietly, simulated

pytestmark = pytest.mark.filterwarnings("error::bayesmixed.DataWarning")

DATA = simulated().assign(k=lambda d: np.where(d.t > 2, "p", "q"))
# The first level has one dose, the second two, and the third many.
DOSES = DATA.assign(
    dose=np.select([DATA.f == "low", DATA.f == "mid"], [0, 1 + 2 * (DATA.t > 2)], DATA.x + 3)
)
CELLS = pd.DataFrame({"f": np.repeat(["low", "mid", "top"], 2), "k": ["p", "q"] * 3, "g": 0})
UNDETERMINED = "cannot determine"


def without_cell(f, k):
    return DATA[(DATA.f != f) | (DATA.k != k)]


def fitted(formula, data, method="reml", **options):
    with quietly():
        model = bm.Model(formula, data, **options)
        if method == "sample":
            return model.sample(100, 150, 1, seed=1, progress=False)
        return getattr(model, method)()


def test_levels_with_one_or_two_values_agree_with_mgcv():
    with pytest.warns(bm.DataWarning) as caught:
        fit = bm.Model("y ~ f + s(dose, by=f, k=8)", DOSES).reml()
    assert [str(own.message).split(", so")[0] for own in caught] == [
        "s(dose, by=f)[low] has too few distinct values for a trend",
        "s(dose, by=f)[mid] has too few distinct values to bend",
    ]
    rows = {"f": ["low", "mid", "mid", "mid", "top"], "dose": [0, 1, 2, 3, 2]}
    # gam(y ~ f + s(dose, by = f, bs = "ps", k = 8), method = "REML")
    expected = [1.77594, 1.80399, 1.96249, 2.12099, 0.47223]
    np.testing.assert_allclose(fit.predict(rows).estimate, expected, atol=0.005)
    assert fit.curve("s(dose)").f.value_counts().to_dict() == {"low": 1, "mid": 100, "top": 100}
    with pytest.warns(bm.DataWarning, match="determine its curve at 1 of these"):
        np.testing.assert_array_equal(
            fit.curve("s(dose, by=f)[low]", at=[0, 1]).estimate, [0, np.nan]
        )
    assert fit.test().p_value["s(dose, by=f)", "nonlinear"] < 0.05


@pytest.mark.parametrize(
    ("terms", "method", "select"),
    [
        *(("f + s(dose, by=f, k=6)", method, False) for method in ("ml", "boost", "sample")),
        *(("f + s(dose, by=f, k=6)", method, True) for method in ("reml", "sample")),
        ("0 + s(dose, by=f, k=6)", "pql", False),
        ("f + s(dose, k=6) + s(dose, by=f, k=6)", "reml", False),
        ("f + s(dose, by=f, k=6, order=3)", "reml", False),
        ("f + s(dose, by=f, k=6, bs='cc', period=7)", "reml", False),
        ("f + te(dose, u, by=f, k=4)", "reml", False),
    ],
)
def test_a_control_arm_gets_its_mean_and_nothing_else(terms, method, select, tmp_path):
    data = DOSES.assign(y=DOSES.y + 5 * (DOSES.f == "low"))
    fitted(f"y ~ {terms}", data, method, select=select).save(tmp_path / "fit.nc")
    fit, control = bm.load(tmp_path / "fit.nc"), data[data.f == "low"]
    exact = method in ("reml", "ml", "pql") and not select
    mean = fit.predict(control).estimate.mean()
    assert mean == pytest.approx(control.y.mean(), abs=1e-6 if exact else 0.3)
    with pytest.warns(bm.DataWarning, match=UNDETERMINED):
        assert fit.predict(control.assign(dose=1)).isna().all(axis=None)
    assert "by=f" in str(fit.summary())
    assert all(ax.has_data() for ax in fit.plot(residuals=True))
    pyplot.close("all")
    if method == "sample":
        fit.idata.to_netcdf(tmp_path / "idata.nc")
        assert fit.effect_sizes().estimate.gt(0).all()


@pytest.mark.parametrize("form", ["mixed", "random_walk"])
def test_a_control_arm_in_pymc(form):
    with quietly():
        model = bm.Model("y ~ f + s(dose, by=f, k=6)", DOSES).to_pymc(form)
    names = [f"s(dose, by=f)[{level}]_coef" for level in ("low", "mid", "top")]
    drawn = pm.draw([model[name] for name in names], random_seed=1, mode="FAST_COMPILE")
    assert list(map(len, drawn)) == [0, 1, 5]


def test_an_empty_cell_in_a_bracket():
    with pytest.warns(bm.DataWarning, match=r"aliased effect\(s\) 'f\[top\]:k\[p\]' of g"):
        model = bm.Model("y ~ f + k + (0 + f:k | g)", without_cell("top", "p"))
    with quietly(bm.FitWarning):
        fit = model.ml()
    assert fit.loglik == pytest.approx(-377.0170, abs=1e-3)  # lmer(REML = FALSE)
    with pytest.warns(bm.DataWarning, match=r"determine '\(f:k \| g\)' for 1 row"):
        assert list(fit.predict(CELLS).estimate.isna()) == [False] * 4 + [True, False]
    for groups in ("zero", "marginal"):
        assert fit.predict(CELLS, groups=groups).notna().all(axis=None)


@pytest.mark.parametrize("terms", ["f * k", "0 + f:k", "f/k"])
@pytest.mark.parametrize("cell", [("low", "p"), ("top", "q")])
def test_an_empty_cell_has_no_prediction_and_the_others_their_means(terms, cell):
    data = without_cell(*cell)
    with pytest.warns(bm.DataWarning, match="determine 'f:k' for 1 row"):
        predicted = fitted(f"y ~ {terms}", data).predict(CELLS).estimate
    means = data.groupby(["f", "k"]).y.mean().reindex(pd.MultiIndex.from_frame(CELLS[["f", "k"]]))
    np.testing.assert_allclose(predicted, means)


@pytest.mark.parametrize(
    ("response", "family", "method"),
    [
        ("y", "gaussian", "boost"),
        ("y", "gaussian", "sample"),
        ("w", "poisson", "pql"),
        ("w", "cumulative", "ml"),
        ("w", "sequential", "ml"),
    ],
)
def test_an_empty_cell_in_every_kind_of_fit(response, family, method, tmp_path):
    formula = f"{response} ~ f * k + (1 | g)"
    fitted(formula, without_cell("low", "q"), method, family=family).save(tmp_path / "fit.nc")
    fit, empty = bm.load(tmp_path / "fit.nc"), np.arange(6) == 1
    with pytest.warns(bm.DataWarning, match=UNDETERMINED):
        tables = [fit.predict(CELLS), fit.predict_draws(CELLS, interval="observation")]
    for table in tables:
        assert table[empty].isna().all(axis=None) and table[~empty].notna().all(axis=None)
    with pytest.raises(bm.DataError, match=UNDETERMINED):
        fit.predict(CELLS, given=CELLS.assign(g=99, **{response: 1}))


@pytest.mark.parametrize(
    ("terms", "change"),
    [
        ("t + twice", {"twice": 0.0}),
        ("t + year", {"year": 2021}),
        ("t + lone", {"lone": "b"}),
        ("s(t, k=5) + twice", {"twice": 0.0}),
        ("s(t, k=5) + s(twice, k=5)", {"twice": 5.0}),
    ],
)
@pytest.mark.parametrize("method", ["reml", "boost"])
def test_rows_that_part_aliased_columns(terms, change, method):
    data = simulated(300).assign(twice=lambda d: 2 * d.t + 1, year=2020, lone="a")
    fit = fitted(f"y ~ {terms}", data, method)
    inside = data[data.t.between(0, 4)]
    rounded = fit.predict(inside.astype({"t": "float32", "twice": "float32"}))
    np.testing.assert_allclose(rounded, fit.predict().loc[inside.index], atol=1e-5)
    with pytest.warns(bm.DataWarning, match=UNDETERMINED):
        assert fit.predict(inside.iloc[:5].assign(**change)).isna().all(axis=None)


@pytest.mark.parametrize(
    "terms",
    [
        "x + s(x, k=6)",
        "I(1e6 * x + 1e9) + s(x, k=6, knots='quantile')",
        "x + s(x, k=6, bs='radial')",
        "poly(x, 2) + s(x, k=6, order=3)",
        "f * x + s(x, k=6) + s(x, by=f, k=6)",
        "x * u + s(x, k=6) + te(x, u, k=4)",
    ],
)
def test_overlap_by_design_determines_every_row(terms):
    fit = fitted(f"y ~ {terms}", DATA)
    with quietly(bm.DataWarning):
        assert fit.predict(DATA.assign(x=np.linspace(-50, 50, len(DATA)))).notna().all(axis=None)


def test_a_fold_survives_without_a_cell():
    lone = DATA[(DATA.f == "top") & (DATA.k == "q")].iloc[:1]
    data = pd.concat([lone, without_cell("top", "q")])
    with pytest.warns(bm.DataWarning, match="training rows lack"):
        result = bm.cross_validate(bm.Model("y ~ f * k", data), folds=3, progress=False)
    assert result.pointwise.index.equals(data.index[1:])
    assert result.pointwise.notna().all(axis=None)


def test_a_dropped_row_in_an_empty_cell_has_no_prediction():
    empty = (DATA.f == "top") & (DATA.k == "q")
    with pytest.warns(bm.DataWarning, match=UNDETERMINED):
        predicted = fitted("y ~ f * k", DATA.assign(y=DATA.y.mask(empty))).predict()
    assert predicted.estimate.isna().equals(empty.rename("estimate"))


@pytest.mark.parametrize("method", ["reml", "ml", "pql", "boost"])
def test_rows_without_trials_are_ignored(method):
    data = DATA.assign(n=DATA.index % 4).assign(
        hits=lambda d: (d.n * special.expit(d.y - 2)).round()
    )
    formula = "cbind(hits, n - hits) ~ x + (1 | g)"
    with pytest.warns(bm.DataWarning, match=f"there are no trials in {sum(data.n == 0)}"):
        fit = getattr(bm.Model(formula, data, "binomial"), method)()
    without = fitted(formula, data[data.n > 0], method, family="binomial")
    pd.testing.assert_frame_equal(fit.predict(), without.predict(data))
    with pytest.warns(bm.DataWarning, match="without trials has no observed proportion"):
        assert list(fit.predict(data[:2], interval="observation").upper.isna()) == [True, False]


@pytest.mark.parametrize("method", ["reml", "ml", "pql", "boost"])
@pytest.mark.parametrize("rows", [1, 3])
def test_equal_proportions_give_their_logit(method, rows):
    model = bm.Model("cbind(k, n - k) ~ 1", {"k": [12] * rows, "n": 20}, "binomial")
    estimate, se = getattr(model, method)().coef().iloc[0, :2]
    assert estimate == pytest.approx(np.log(12 / 8), abs=1e-5)
    assert se == pytest.approx(np.sqrt((1 / 12 + 1 / 8) / rows), abs=1e-4)


@pytest.mark.parametrize("method", ["ml", "pql", "boost"])
def test_a_lone_count_gives_a_rate(method):
    model = bm.Model("k ~ offset(log(n))", {"k": [9], "n": [20]}, "poisson")
    np.testing.assert_allclose(
        getattr(model, method)().coef().iloc[0, :2], [np.log(9 / 20), 1 / 3], atol=1e-4
    )


def test_a_table_of_counts_with_an_empty_cell_is_saturated():
    table = CELLS[1:].assign(hits=[3, 8, 11, 6, 15])
    with pytest.warns(bm.DataWarning, match="aliased column"):
        fit = bm.Model("cbind(hits, 20 - hits) ~ f * k", table, "binomial").ml()
    with pytest.warns(bm.DataWarning, match=UNDETERMINED):
        np.testing.assert_allclose(
            fit.predict(CELLS).estimate, [np.nan, *table.hits / 20], rtol=1e-5
        )


def test_a_mean_that_does_not_exist_is_explained():
    rng = np.random.default_rng(0)
    # Zero lies within three standard deviations of the typical group.
    rate = 0.01 * DATA.u + np.linspace(0.005, 0.045, 30)[DATA.g]
    data = DATA.assign(y=rng.gamma(5, 0.2, len(DATA)) / rate)
    fit, row = bm.Model("y ~ u + (1 | g)", data, "gamma", "inverse").reml(), {"u": [0.5]}
    for predict in (fit.predict, fit.predict_draws):
        with pytest.warns(bm.DataWarning, match="does not exist.*groups='zero'"):
            assert predict(row, groups="marginal").isna().any(axis=None)
    typical = 1 / (fit.coef().estimate @ [1, 0.5])
    assert fit.predict(row, groups="zero").estimate[0] == pytest.approx(typical)
    with pytest.warns(bm.DataWarning, match="only where the predictor is positive"):
        assert fit.predict({"u": [-50]}, groups="zero").estimate.isna().all()


def test_an_undefined_term_is_explained():
    fit = bm.Model("w ~ log(u)", DATA, "cumulative").ml()
    with pytest.warns(bm.DataWarning, match="first at index 1, make a term .* undefined"):
        drawn = fit.predict_draws({"u": [0.5, -1]}, interval="observation")
    assert list(drawn.isna().all(axis="columns")) == [False, True]

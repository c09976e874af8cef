"""Data as it really comes: the right value, or a message with the cause and the cure."""

import functools
import tracemalloc

import numpy as np
import pandas as pd
import polars
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from tests.support.common import ESTIMATES, quietly, simulated
from tests.support.monte_carlo import assert_agree, means

pytestmark = pytest.mark.libraries

DATA = simulated().round(2)
FORMULA = "y ~ t + f + s(x, k=8) + offset(o) + (1 | g)"


@functools.cache
def base():
    return bm.Model(FORMULA, DATA).reml()


def assert_same(fit, other=None):
    np.testing.assert_allclose(fit.predict(), (other or base()).predict(), atol=1e-5)


def test_subsets_and_reordered_levels_predict_alike():
    rows = DATA.query("f == 'top' and x > 1")
    relabelled = rows.assign(f=pd.Categorical(rows.f, ["top", "low"]), g=rows.g.astype(str))
    pd.testing.assert_frame_equal(base().predict(relabelled), base().predict().loc[rows.index])


def test_a_new_groups_effect_is_drawn_once_for_all_its_rows():
    rows = DATA.iloc[:4].assign(g=["p", "p", "q", "q"])
    with pytest.warns(bm.DataWarning, match=r"2 level\(s\) of g"):
        effects = base().predict_draws(rows) - base().predict_draws(rows, groups="zero")
    np.testing.assert_allclose(effects.iloc[0], effects.iloc[1])
    assert_agree(means(effects.iloc[0] * effects.iloc[2]), 0)
    assert_agree(means(effects.iloc[0] ** 2), base().covariance("g").iloc[0, 0])


def test_new_data_that_cannot_be_answered():
    with pytest.raises(bm.DataError, match=r"f has the level\(s\) 'new'"):
        base().predict(DATA.assign(f="new"))
    with pytest.raises(bm.DataError, match="no column 'o'"):
        base().predict(DATA.drop(columns="o"))
    with pytest.warns(bm.DataWarning, match="outside the range"):
        far = base().predict(DATA.iloc[[0] * 3].assign(x=[5, 6, 7])).estimate
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-10)
    moved = base().predict(DATA.assign(o=DATA.o + 1)).estimate
    np.testing.assert_allclose(moved, base().predict().estimate + 1)


def test_missing_values_and_the_callers_index():
    data = (
        DATA.assign(unused=np.nan, w=1.0)
        .sample(frac=1, random_state=0)
        .rename(index="row {}".format)
    )
    for row, column in enumerate(["y", "x", "g", "o", "w"]):
        data[column] = data[column].mask(np.arange(len(data)) == row)
    with pytest.warns(
        bm.DataWarning, match="Dropped 5 of .* y is missing in 1.*weight is missing in 1"
    ):
        fit = bm.Model(FORMULA, data, repeats="w").reml()
    predicted = fit.predict()
    assert predicted.index.equals(data.index)
    assert list(predicted.estimate.isna()[:6]) == [False, True, True, True, False, False]
    pd.testing.assert_frame_equal(
        predicted.iloc[5:], bm.Model(FORMULA, data.iloc[5:]).reml().predict()
    )
    assert fit.residuals().index.equals(data.index[5:])


def test_binary_responses():
    high = DATA.y > DATA.y.median()
    fits = [
        bm.Model("y ~ t", DATA.assign(y=y), "bernoulli").reml()
        for y in (high, high.astype(int), high.map({False: "no", True: "yes"}))
    ]
    assert fits[0].coef().equals(fits[1].coef()) and fits[0].coef().equals(fits[2].coef())
    assert "yes (against no)" in str(fits[2].summary())


@pytest.mark.parametrize(
    "data",
    [
        DATA.astype(object),
        DATA.convert_dtypes(),
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        DATA.astype({"f": "category", "g": "category", "x": "category"}),
        DATA.astype({"x": "float32", "t": "float32", "g": "float32"}),
        polars.DataFrame(DATA.to_dict("list")),
        {name: column.to_numpy() for name, column in DATA.items()},
    ],
    ids=["object", "nullable", "arrow", "categorical", "float32", "polars", "dict"],
)
def test_column_types(data):
    with quietly(bm.DataWarning):
        assert_same(bm.Model(FORMULA, data).reml())
        np.testing.assert_allclose(base().predict(data), base().predict(), atol=1e-5)


def test_nullable_booleans_count_as_numbers():
    flag = DATA.t > 2
    fits = [
        bm.Model("y ~ b", DATA.assign(b=b)).reml() for b in (flag.astype("boolean"), flag * 1.0)
    ]
    pd.testing.assert_frame_equal(fits[0].coef(), fits[1].coef())


@pytest.mark.parametrize("term", ["t", "s(t)"])
@pytest.mark.parametrize("value", ["1,5", " 3", "n/a"])
def test_numbers_stored_as_text(term, value):
    text = DATA.t.astype(str).mask(DATA.index == 0, value)
    with pytest.raises(bm.DataError, match=f"such as '{value}'"):
        bm.Model(f"y ~ {term}", DATA.assign(t=text))


@pytest.mark.parametrize("label", ["Lów ", "lo\u0301w", "lów.", "ｌów", "lów\t"])
def test_labels_that_look_alike(label):
    with pytest.warns(bm.DataWarning, match="differ only in .*'lów'"):
        bm.Model("y ~ f", DATA.assign(f=DATA.f.replace("low", "lów").mask(DATA.index == 0, label)))


def test_unused_levels():
    with pytest.warns(bm.DataWarning, match="declared levels 'never'"):
        assert_same(
            bm.Model(
                FORMULA, DATA.assign(f=pd.Categorical(DATA.f, ["low", "never", "mid", "top"]))
            ).reml()
        )


def test_a_fold_survives_without_a_level():
    data = DATA.assign(f=DATA.f.mask(DATA.index == 0, "rare"))
    model = bm.Model(FORMULA, data, priors={"f[T.rare]": bm.Prior("Normal")})
    with pytest.warns(bm.DataWarning, match="training rows lack"):
        result = bm.cross_validate(model, folds=3)
    assert list(result.pointwise.index) == list(data.index[1:])


@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2020-03-01", tz="Europe/Berlin"), pd.Timedelta(days=9)]
)
def test_dates_and_durations(origin, tmp_path):
    data = DATA.assign(x=origin + pd.to_timedelta(DATA.x, unit="D"))
    bm.Model(FORMULA, data).reml().save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert_same(fit)
    pd.testing.assert_frame_equal(fit.predict(data.iloc[[3]]), fit.predict().iloc[[3]])
    assert fit.curve("s(x)").x.dtype.kind == data.x.dtype.kind
    assert fit.curve("s(x)", at=data.x[:1]).estimate[0] == pytest.approx(
        base().curve("s(x)", at=DATA.x[0]).estimate[0]
    )
    fit.plot(residuals=True)[0].figure.canvas.draw()
    pyplot.close("all")


def test_awkward_names_and_labels(tmp_path):
    names = {"y": "résumé <b>", "t": "class", "f": "a.b", "x": "cost in $ / $", "g": "chain/draw"}
    data = DATA.replace({"top": "<script>$x^$"}).rename(columns=names)
    model = bm.Model(
        "`résumé <b>` ~ class + a.b + s(`cost in $ / $`, k=8) + offset(o) + (1 | `chain/draw`)",
        data,
    )
    model.sample(seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert_same(model.reml())
    assert np.corrcoef(fit.predict(data).estimate, base().predict().estimate)[0, 1] > 0.999
    assert "chain÷draw_sd" in fit.idata["posterior"]
    for page in (fit.summary()._repr_html_(), model._repr_html_()):
        assert "&lt;b&gt;" in page and "<script>" not in page and "tex2jax_ignore" in page
    (ax,) = fit.plot()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == r"cost in \$ / \$"
    pyplot.close("all")
    assert model.to_pymc().observed_RVs[0].name == "résumé <b>"


ORDERED = pd.Categorical(DATA.f, ["low", "gone", "mid", "top"], ordered=True)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("y ~ tt", {}, {}, "Did you mean 't'"),
        ("y ~ t", {}, {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ t", {}, {"link": "logit"}, "link for the gaussian"),
        ("f ~ t", {"f": ORDERED}, {"family": "cumulative"}, "middle category 'gone'"),
        ("w ~ t", {"w": DATA.w.replace(3, 4)}, {"family": "sequential"}, "middle category '3'"),
        ("f ~ t", {}, {"family": "cumulative"}, "have no order"),
        ("w ~ t", {"w": DATA.w - 2}, {"family": "poisson"}, "negative value -1"),
        ("u ~ t", {}, {"family": "negbinomial"}, "fraction"),
        ("cbind(w, 2 - w) ~ t", {}, {"family": "binomial"}, "cannot exceed trials"),
        ("w ~ t", {}, {"family": "bernoulli"}, "must be 0 and 1"),
        ("y ~ t", {}, {"family": "gamma"}, "positive values"),
        ("y ~ t", {"t": DATA.t.mask(DATA.index == 4, np.inf)}, {}, "t is infinite .* index 4"),
        ("y ~ log(x)", {}, {}, r"log\(x\) is infinite or undefined"),
        ("y ~ t", {"y": np.nan}, {}, "no rows to fit"),
        ("y ~ t", {"y": 3.0}, {}, "y is constant"),
        ("y ~ (1 | g)", {"g": 1}, {}, "one level only"),
        ("y ~ (1 | g)", {"g": DATA.index}, {}, "one row for each level"),
        ("y ~ s(b)", {"b": DATA.w % 2}, {}, "only 2 distinct"),
        ("y ~ t", {}, {"weights": -DATA.w}, "negative"),
        ("y ~ te(x, t, k=200)", {}, {}, "limit of 1000"),
    ],
)
def test_refusals(formula, changes, options, message):
    with pytest.raises(ValueError, match=message), quietly(bm.DataWarning):
        bm.Model(formula, DATA.assign(**changes), **options)


def test_common_slips_name_the_cure():
    data = simulated()
    with pytest.raises(TypeError, match="in that order"):
        bm.Model("y ~ x", "gaussian", data)
    with pytest.raises(TypeError, match=r"Prior\('Normal', mu=..., sigma=...\)"):
        bm.Prior("Normal", 0, 1)
    fit = bm.Model("y ~ x + (1 | g)", data).reml()
    with pytest.raises(bm.DataError, match="groups='zero'"):
        fit.predict({"x": [0]})
    with pytest.raises(bm.DataError, match="Did you mean 'G'"):
        fit.predict({"x": [0], "G": [1]})
    with pytest.raises(TypeError, match="not a fit"):
        bm.cross_validate(fit)


def test_no_rows():
    with pytest.raises(bm.DataError, match="the data are empty"):
        bm.Model(FORMULA, DATA.iloc[:0])


def test_separation():
    model = bm.Model(
        "b ~ t + f + (1 | g)", DATA.assign(b=(DATA.f == "top") | (DATA.y > 2)), "bernoulli"
    )
    for method in (model.reml, model.ml, model.pql):
        with pytest.raises(bm.DataError, match="Separation: 'f' predicts b"):
            method()
    assert 2 < model.sample(seed=1, progress=False).coef().estimate["f[T.top]"] < 15


def test_large_covariates():
    fit = bm.Model(FORMULA, DATA.assign(t=DATA.t * 1e6 + 5e9, x=DATA.x + 2000)).reml()
    assert_same(fit)
    units = [1e6] * len(ESTIMATES) + [1, 1]
    np.testing.assert_allclose(fit.coef().loc["t"] * units, base().coef().loc["t"], rtol=1e-5)


def test_aliased_columns():
    data = DATA.assign(twice=2 * DATA.t + 1, same=7.0, lone="a")
    with pytest.warns(bm.DataWarning, match=r"aliased column\(s\) 'twice', 'same', 'x', 'lone'"):
        fit = bm.Model(FORMULA + " + twice + same + x + lone", data).reml()
    np.testing.assert_allclose(fit.predict(data), base().predict(), atol=1e-6)


def test_few_distinct_values():
    with pytest.warns(bm.DataWarning, match="only 5 distinct values, so k=20 became k=5"):
        fit = bm.Model("y ~ s(r)", DATA.assign(r=DATA.x.round().clip(-2, 2))).reml()
    assert 1 < fit.edf["s(r)"] < 4


def test_memory_is_linear_with_many_groups():
    rng = np.random.default_rng(0)
    peaks = []
    for groups in (3000, 30_000):
        g = np.arange(6 * groups) // 6
        x = rng.uniform(0, 6, len(g))
        data = {
            "g": g,
            "x": x,
            "y": np.sin(x) + rng.normal(size=groups)[g] + rng.normal(size=len(g)),
        }
        tracemalloc.start()
        fit = bm.Model("y ~ s(x) + (1 | g)", data).reml()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 11 * peaks[0]
    assert fit.covariance("g").iloc[0, 0] == pytest.approx(1, abs=0.05)

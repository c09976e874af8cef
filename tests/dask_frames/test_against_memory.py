"""Models of a Dask DataFrame against those of the same rows in memory, without a cluster."""

import functools
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from bayesmixed.likelihood.search import pilot
from bayesmixed.partitioned import equations as partitioned
from bayesmixed.partitioned import pilots
from bayesmixed.partitioned.rows import shuffle
from tests.storage.writers.from_dask import tables
from tests.support.common import quietly
from tests.support.partitions import assert_same_fit, both, in_partitions, registry
from tests.support.saved_files import SAVED, SavedFile

DATA = registry()
FORMULA = "y ~ f + t + s(x, k=8) + (1 | g)"


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"), quietly(bm.DataWarning):
        yield


@functools.cache
def fits():
    return [model.reml() for model in both(FORMULA, DATA)]


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("cells", [partitioned.POOLED_CELLS, 0], ids=["pooled", "in passes"])
def test_gaussian_fits_are_those_in_memory(method, cells):
    models = both("y ~ f + t + s(x, k=8) + (1 + t | g) + (1 | h)", DATA, repeats="w", precision="u")
    with mock.patch.object(partitioned, "POOLED_CELLS", cells):
        assert_same_fit(*(getattr(model, method)() for model in models))


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("event ~ t + s(x, k=6) + (1 | g)", "bernoulli", "reml"),
        ("n ~ t + s(x, k=6) + offset(log(u))", "poisson", "reml"),
        *(
            pytest.param(*own, marks=pytest.mark.slow)
            for own in [
                ("event ~ t + (1 | g)", "binomial(link=probit)", "ml"),
                ("n ~ f + s(x, k=6) + offset(log(u)) + (1 | g) + (1 | h)", "negbinomial", "reml"),
                ("cbind(n, w) ~ t + s(x, k=6) + (1 + t || g)", "binomial", "reml"),
            ]
        ),
    ],
)
def test_laplace_fits_are_those_in_memory(formula, family, method):
    assert_same_fit(*(getattr(model, method)() for model in both(formula, DATA, family)))


@pytest.mark.parametrize(
    "terms",
    [
        "scale(t) + poly(x, 2) + I(u - mean(u)) + cut(t * u, 3) + factor(round(u * 2)) + (1 | h:f)",
        "f + s(x, by=f, k=5) + s(t, by=u, k=5) + s(day, k=5, bs='cr') + rw(w) + (1 | g)",
        "x + s(x, k=5, df=3) + te(x, t, k=4) + s(u, k=5, bs='tp')",
    ],
)
def test_terms_are_frozen_from_all_rows(terms):
    """With far more rows than witnesses, but few distinct values where knots need them all."""
    data = registry(900).round({"u": 2})
    with quietly():
        assert_same_fit(*(model.reml() for model in both(f"y ~ {terms}", data)))


@pytest.mark.parametrize(
    ("formula", "family", "cells"),
    [
        ("y ~ f + t + u + s(x, k=8) + (1 | g) + (1 | h)", "gaussian", partitioned.POOLED_CELLS),
        *(
            pytest.param(*own, 0, marks=pytest.mark.slow)
            for own in [
                ("y ~ u + s(x, k=6) + (1 + t | g)", "gaussian"),
                ("event ~ t + u + s(x, k=6) + (1 | g) + (1 | h)", "bernoulli"),
                ("n ~ t + f + offset(log(u)) + (1 | g)", "negbinomial"),
            ]
        ),
    ],
)
def test_boosting_takes_the_same_steps(formula, family, cells, tmp_path):
    with mock.patch.object(partitioned, "POOLED_CELLS", cells):
        ours, theirs = (model.boost() for model in both(formula, DATA, family))
    pd.testing.assert_frame_equal(ours.path, theirs.path, rtol=1e-8, atol=1e-6)
    pd.testing.assert_frame_equal(ours.predict().compute(), theirs.predict(), atol=1e-6)
    ours.save(tmp_path / "fit.nc")
    assert_same_fit(bm.load(tmp_path / "fit.nc"), theirs)
    assert str(bm.load(tmp_path / "fit.nc").summary()) == str(theirs.summary())
    for call in (ours.refit, ours.bootstrap, ours.plot_path):
        with pytest.raises(ValueError, match="Dask DataFrame"):
            call()


def test_messages_count_all_rows():
    heard = []
    for own in (in_partitions(DATA), DATA):
        with pytest.warns(bm.DataWarning) as caught:
            model = bm.Model("y ~ x + I(2 * x) + (1 | g)", own, repeats="w")
        with pytest.raises(bm.DataError) as undefined:
            bm.Model("y ~ log(t - 1) + (1 | g)", own)
        with pytest.raises(bm.DataError) as absent:
            bm.Model("y ~ xx", own)
        with pytest.raises(bm.DataError, match="Separation: 'I") as separated:
            bm.Model("event ~ t + I(event & t > 3)", own, "bernoulli").reml()
        errors = [str(own.value).partition(", first")[0] for own in (undefined, absent, separated)]
        heard.append([repr(model), *(str(own.message) for own in caught), *errors])
    assert heard[0] == heard[1]


def test_a_frame_in_whole_clusters_is_not_shuffled():
    expected = fits()[1]

    def shuffles_rows(data):
        with mock.patch.object(shuffle, "by_key", wraps=shuffle.by_key) as spy:
            assert_same_fit(bm.Model(FORMULA, data).reml(), expected)
        return sum("y" in call.args[1] for call in spy.call_args_list)

    assert shuffles_rows(in_partitions(DATA)) == 1
    assert shuffles_rows(in_partitions(DATA).shuffle("g")) == 0


@pytest.mark.parametrize("kind", ["category", "string", "Int64"])
def test_the_large_factor_may_have_any_labels(kind, recwarn):
    data = registry(3000).dropna().astype({"g": kind})
    ours, theirs = (model.reml() for model in both("y ~ t + (1 | g)", data))
    assert not [own for own in recwarn if own.category is bm.DataWarning]
    assert_same_fit(ours, theirs)
    pd.testing.assert_frame_equal(ours.predict(data[:5]), theirs.predict(data[:5]), atol=1e-6)


def test_lazy_predictions_warn_when_they_are_computed():
    lazy = fits()[0].predict(in_partitions(DATA.assign(x=9)), groups="zero")
    with pytest.warns(bm.DataWarning, match="outside the range"):
        lazy.compute()


def test_large_partitions_are_cut():
    with mock.patch.object(shuffle, "PARTITION_ROWS", 100):
        model = bm.Model(FORMULA, in_partitions(DATA, ()))
    assert len(model._design.dask_rows.parts) > 4
    assert_same_fit(model.reml(), fits()[1])


@pytest.mark.parametrize("groups", ["conditional", "zero"])
def test_predictions_are_lazy_and_keep_the_rows_order(groups):
    ours, theirs = fits()
    new = DATA.sample(60, random_state=0).drop(columns="y")
    new = new.assign(g=new.g.mask(new.g < 10, 1000).mask(new.g == 20))
    for given, rows in ((None, None), (in_partitions(new), new)):
        lazy = ours.predict(given, groups=groups)
        assert dask.is_dask_collection(lazy)
        pd.testing.assert_frame_equal(
            lazy.compute(), theirs.predict(rows, groups=groups), atol=1e-6
        )
    for rows in (new, new.assign(g=-1)):
        pd.testing.assert_frame_equal(
            *(own.predict(rows, groups=groups) for own in fits()), atol=1e-6
        )


def test_effects_are_lazy():
    ours, theirs = (fit.random_effects("g") for fit in fits())
    found = ours.compute().set_index(["level", "effect"]).sort_index()
    np.testing.assert_allclose(found, theirs, atol=1e-6)
    assert found.index.tolist() == theirs.index.tolist()


def test_answers_hold_the_covariates_as_in_memory():
    for ask in (
        lambda fit: fit.predictions("x"),
        lambda fit: fit.comparisons("f", {"x": [0, 1]}, groups="marginal"),
        lambda fit: fit.slopes("x", {"x": [0, 1]}),
    ):
        pd.testing.assert_frame_equal(*map(ask, fits()), atol=1e-6, check_dtype=False)
    assert str(fits()[0].summary()) == str(fits()[1].summary())
    assert fits()[0].plot()[0].has_data()
    pyplot.close("all")


def test_an_empty_cell_is_not_predicted():
    data = DATA[(DATA.f != "low") | (DATA.h != "a")].query("f != 'rare'")
    rows = {"f": ["low", "top"], "h": "a"}
    found, expected = (model.reml().predict(rows) for model in both("y ~ f * h", data))
    assert found.estimate.isna().tolist() == [True, False]
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_a_label_has_one_key_whatever_its_type():
    (group,) = fits()[0]._structure.formula.groups

    def keys(labels, kind):
        return shuffle.with_keys(group, pd.DataFrame({"g": pd.Series(labels, dtype=kind)}))[
            shuffle.KEY
        ].tolist()

    whole = keys([12, -3, 0], "int64")
    for kind in ("int8", "float64", "category", "Int64", object):
        assert keys([12, -3, 0], kind) == whole
    texts = keys(["12", "-3", "0", "012", "-0", "a", str(2**62)], "string")
    assert texts[:3] == whole
    assert len(set(texts)) == len(texts)
    assert keys([12, 2**62], "int64") == [texts[0], texts[-1]]


@pytest.mark.parametrize("most", [30, 150, 10**6])
def test_some_clusters_are_whole_and_about_as_many_as_asked(most):
    outline, rows = fits()[0]._design, DATA.dropna()
    (found,) = outline.some_clusters(most).gather(lambda own: own.frame.g.value_counts())
    assert found.to_dict() == rows.g.value_counts()[found.index].to_dict()
    assert min(most, len(rows)) <= found.sum() <= most + 12


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_rows_whose_columns_are_not_kept_fit_alike_from_a_pilot(family):
    with (
        mock.patch.object(shuffle, "PARTITION_ROWS", 300),
        mock.patch.object(pilots, "SAMPLE_ROWS", 200),
    ):
        ours, theirs = both("n ~ f + s(x, k=6) + offset(log(u)) + (1 | g)", DATA, family)
        assert pilot.with_pilot(ours._design).guess is not None
        assert_same_fit(ours.reml(), theirs.reml())


def test_a_basis_that_is_too_small_is_found_and_remembered(tmp_path):
    data = DATA.assign(y=DATA.y / 4 + 2 * np.sin(8 * DATA.x))
    with pytest.warns(bm.FitWarning, match="too small"):
        bm.Model("y ~ s(x, k=6)", in_partitions(data)).reml().save(tmp_path / "fit.nc")
    assert "too small" in str(bm.load(tmp_path / "fit.nc").summary())


def test_a_saved_fit_has_no_rows_until_they_are_given_back(tmp_path):
    ours, theirs = fits()
    ours.save(tmp_path / "fit.nc")
    assert not any(np.isin(own, DATA.y).any() for own in SavedFile(tmp_path / "fit.nc").arrays)
    loaded = bm.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, theirs)
    pd.testing.assert_frame_equal(loaded.predictions("x"), ours.predictions("x"))
    for call in (loaded.predict, lambda: loaded.predict(DATA), lambda: loaded.random_effects("g")):
        with pytest.raises(ValueError, match="data=frame"):
            call()
    again = bm.load(tmp_path / "fit.nc", data=in_partitions(DATA, (0.5,)))
    pd.testing.assert_frame_equal(again.predict().compute(), theirs.predict(), atol=1e-6)
    with pytest.raises(bm.DataError, match="not the fitted rows"):
        bm.load(tmp_path / "fit.nc", data=in_partitions(DATA.assign(y=DATA.y + 1)))


def test_a_saved_file_gives_its_writers_numbers():
    folder = SAVED / "version-2-dask"
    found, expected = tables(bm.load(folder / "outline.nc")), np.load(folder / "expected.npz")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "call",
    [
        "fit.residuals()",
        "fit.check()",
        "fit.r2()",
        "fit.icc()",
        "fit.test()",
        "fit.robust()",
        "fit.smoothing_curves()",
        "fit.predict_draws()",
        "fit.predict(DATA, given=DATA)",
        "fit.predictions('x', average=True)",
        "fit.predictions('x', groups='conditional')",
        "fit.plot(residuals=True)",
        "bm.plots.residuals(fit)",
        "bm.plots.check(fit)",
        "bm.plots.caterpillar(fit, 'g')",
        "bm.plots.normal_quantiles(fit, 'g')",
        "bm.plots.clusters(fit, 'x', 'g')",
    ],
)
def test_nothing_takes_the_stand_in_for_the_rows(call):
    with pytest.raises(ValueError, match="Dask"):
        eval(call, {"fit": fits()[0], "bm": bm, "DATA": DATA})
    pyplot.close("all")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (["y ~ x", "sigma ~ t"], {}, "a formula for sigma"),
        ("y ~ x", {"family": "student"}, "the student family"),
        ("n ~ x", {"family": "zero_inflated_poisson"}, "zero_inflated_poisson"),
        ("y | cens(event) ~ x", {}, "the response"),
        ("y ~ x + ar(w, g)", {}, r"ar\(w, g\)"),
        ("y ~ s(x) + (1 + s(x) | g)", {}, "cluster scaling"),
        ("y ~ fs(x, g)", {}, r"fs\(x, g\)"),
        ("y ~ s(x, t)", {}, r"s\(x, t\)"),
        ("y ~ ns(x, 3)", {}, "order of all rows"),
        ("y ~ (1 + x + t + u | g)", {}, "more than 3 effects"),
        ("y ~ x", {"select": True}, "select=True"),
        ("y ~ x", {"repeats": np.ones(len(DATA))}, "given as numbers"),
    ],
)
def test_other_models_are_refused_by_name(formula, options, message):
    with pytest.raises(bm.FormulaError, match=f"Dask DataFrame cannot have.*{message}"):
        bm.Model(formula, in_partitions(DATA), **options)


def test_other_fitters_and_sizes_are_refused_by_name():
    model = bm.Model("event ~ t + (1 | g)", in_partitions(DATA), "bernoulli")
    calls = (
        model.pql,
        model.to_pymc,
        lambda: model.ml(rule="sparse"),
        lambda: bm.cross_validate(model),
    )
    for call in (*calls, lambda: model.sample(sampler="shaped")):
        with pytest.raises(ValueError, match="Dask DataFrame"):
            call()
    large = in_partitions(registry(600).assign(k=lambda own: np.arange(len(own)) % 700))
    for terms, message in (("(1 | g) + (1 | k)", "two large"), ("s(x, bs='cr')", "over 2000")):
        with pytest.raises(bm.FormulaError, match=message):
            bm.Model(f"y ~ {terms}", large)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [("y ~ f + s(x, k=8)", "gaussian", "reml"), ("event ~ f + x", "bernoulli", "ml")],
)
def test_probability_weights_give_the_sandwich_in_memory(formula, family, method, tmp_path):
    models = both(formula, DATA, family, probability_weights="u")
    ours, theirs = (getattr(model, method)() for model in models)
    assert_same_fit(ours, theirs)
    ours.save(tmp_path / "fit.nc")
    assert_same_fit(bm.load(tmp_path / "fit.nc", data=in_partitions(DATA)), theirs)


def test_weights_of_no_stated_kind_are_refused():
    for weights, cause in (("u", "fractions"), ("w", "different things")):
        with pytest.raises(bm.DataError, match=f"{cause}.*repeats=.*precision="):
            bm.Model("y ~ t", in_partitions(DATA), weights=weights)

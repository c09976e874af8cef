"""Imputations against the conditional normal distribution, and what is done with them."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.answers.covariance import residual_covariance
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.table import predict_draws
from tests.support.common import quietly
from tests.support.monte_carlo import assert_agree, means
from tests.support.trials import MMRM, observed

pytestmark = pytest.mark.slow


def sampled(formula, data, family="gaussian"):
    with quietly():
        return bm.Model(formula, data, family).sample(250, seed=1, progress=False)


@functools.cache
def posterior():
    return sampled(MMRM, observed())


def responses(tables):
    return np.array([table.y for table in tables])


def analysis(table):
    return bm.Model("y ~ base + arm", table.query("visit == 'week 12'")).reml().comparisons("arm")


def test_imputations_are_normal_given_the_patients_other_visits():
    post, data, seen = posterior(), observed(), observed().y.notna().to_numpy()
    drawn = responses(post.impute(1000, seed=1))
    assert (drawn[:, seen] == data.y[seen].to_numpy()).all()
    # Each draw has its own mean and covariance. Standardised by those, the imputations are N(0, 1).
    order, draws = post._imputer(1000, seed=1)._draws, []
    design, missing = post._design, np.flatnonzero(~seen)
    centres = (
        predict_draws(order, design, data, Request("link", "zero", "mean", 0.95, 0)).to_numpy().T
    )
    for draw, (centre, values) in enumerate(zip(centres, drawn, strict=True)):
        block = residual_covariance(order.only([draw]), design, None).to_numpy()
        precision = np.kron(np.eye(60), np.linalg.inv(block))
        root = np.linalg.cholesky(precision[np.ix_(missing, missing)])
        draws.append(np.linalg.solve(root, (precision @ (values - centre))[missing]))
    assert_agree(means(np.array(draws)), 0)
    assert_agree(means(np.square(draws)), 1)


def test_a_shift_moves_only_the_imputed_responses_of_its_level():
    post, data = posterior(), observed()
    plain, expected = responses(post.impute(3)), 2.0 * (data.y.isna() & (data.arm == "drug"))
    for delta in ({"arm": {"drug": 2}}, {"drug": 2}, lambda rows: 2 * (rows.arm == "drug")):
        np.testing.assert_allclose(
            responses(post.impute(3, delta)) - plain, [expected] * 3, atol=1e-9
        )


def test_a_jump_takes_the_arms_difference_away_after_the_last_visit():
    post, data = posterior(), observed()
    moves = responses(post.impute(1000, reference="control")) - responses(post.impute(1000))
    has_left = data.y.groupby(data.id).bfill().isna() & (data.arm == "drug")
    assert (data.y.isna() & ~has_left & (data.arm == "drug")).any()
    effects = post.comparisons("arm", "visit").set_index("visit").estimate
    np.testing.assert_allclose(moves.mean(axis=0), -data.visit.map(effects) * has_left, atol=1e-9)


def test_visits_without_a_row_get_one():
    rows = observed().dropna()
    table = sampled(MMRM, rows).impute(1)[0].sort_values(["id", "visit"])
    expected = observed().query("id in @rows.id").sort_values(["id", "visit"])
    assert table.y.notna().all()
    np.testing.assert_array_equal(table[["id", "arm", "base", "visit"]], expected.drop(columns="y"))


def test_a_saved_fit_imputes_into_the_users_table(tmp_path):
    posterior().save(tmp_path / "fit.nc")
    loaded, data = bm.load(tmp_path / "fit.nc"), observed().assign(note="kept")
    with pytest.raises(ValueError, match="Pass the whole table"):
        loaded.impute()
    (table,) = loaded.impute(1, data=data)
    assert table.drop(columns="y").equals(data.drop(columns="y"))
    np.testing.assert_allclose(table.y, posterior().impute(1)[0].y)
    with pytest.raises(bm.DataError, match="must be those that were fitted"):
        loaded.impute(data=data.assign(y=data.y + 1))


@pytest.mark.parametrize("response", ["log(z)", "I(y - base)"])
def test_a_transformed_response_is_imputed_in_its_own_column(response):
    data = observed().assign(z=np.exp(observed().y - observed().base))
    (table,) = sampled(f"{response} ~ visit + (1 | id)", data).impute(1, data=data)
    (expected,) = sampled("d ~ visit + (1 | id)", data.assign(d=np.log(data.z))).impute(1)
    np.testing.assert_allclose(
        np.log(table.z) if "z" in response else table.y - table.base, expected.d, atol=1e-4
    )


def test_labels_are_imputed_as_labels_and_a_jump_needs_the_time():
    data = observed().assign(
        y=observed().y.gt(0).map({True: "yes", False: "no"}).where(observed().y.notna())
    )
    post = sampled("y ~ arm + visit + (1 | id)", data, "bernoulli")
    with pytest.raises(ValueError, match="as time="):
        post.impute(reference="control")
    (table,) = post.impute(1, 50, "control", time="visit")
    assert (table.y == data.y.fillna("yes")).all()


def test_pooling_the_imputations_recovers_the_likelihood_fit():
    pooled = bm.pool(map(analysis, posterior().impute(100)))
    with quietly(bm.DataWarning):
        row = bm.Model(MMRM, observed()).reml().comparisons("arm", {"visit": "week 12"}).iloc[0]
    assert abs(pooled.estimate[0] - row.estimate) < 0.2 * row.se
    assert pooled.se[0] == pytest.approx(row.se, rel=0.15)


def test_ratios_are_pooled_as_logarithms_and_other_questions_are_refused():
    fits = [
        bm.Model("log(z) ~ arm", table.assign(z=np.exp(table.y))).reml()
        for table in posterior().impute(3)
    ]
    ratios = bm.pool([fit.comparisons("arm", kind="ratio") for fit in fits])
    np.testing.assert_allclose(np.log(ratios.lower), bm.pool(fits).lower[1:], 1e-3)
    with pytest.raises(ValueError, match="other rows than the first"):
        bm.pool([fits[0].coef(), fits[1].coef()[1:]])
    with pytest.raises(TypeError, match="Analyse each imputed table first"):
        bm.pool(posterior().impute(2))


def test_the_tipping_point_is_where_the_interval_reaches_zero():
    with ThreadPoolExecutor(2) as executor:
        table = bm.tipping_point(posterior(), analysis, range(-3, 3), "drug", 5, executor=executor)
    tip = table.attrs["tipping_point"]
    there = bm.pool(map(analysis, posterior().impute(5, {"drug": tip})))
    assert there.p[0] == pytest.approx(0.05, abs=0.005)
    (ax,) = bm.plots.tipping_point(table)
    assert ax.lines[-1].get_xdata()[0] == tip
    pd.testing.assert_frame_equal(
        table, bm.tipping_point(posterior(), analysis, range(-3, 3), "drug", 5)
    )


def test_a_draw_that_no_response_gives_is_refused():
    data = observed().assign(y=lambda rows: (rows.y - rows.y.median()) ** 2)
    with pytest.raises(ValueError, match=r"drew values of sqrt\(y\) that no y gives"):
        sampled("sqrt(y) ~ arm + (1 | id)", data).impute(50, seed=1)


def test_rows_that_stand_for_several_are_refused():
    with quietly():
        model = bm.Model("y ~ arm", observed().assign(n=2), repeats="n")
        fit = model.sample(50, seed=1, progress=False)
    with pytest.raises(ValueError, match="stands for several"):
        fit.impute(5)

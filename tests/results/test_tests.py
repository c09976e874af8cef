"""Tests of terms, of nested fits and of equivalence, against closed forms."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from tests.support.common import load, pointwise, quietly
from tests.support.trials import MMRM, observed, plan


@functools.cache
def fit(formula, method="reml", family="gaussian"):
    data = observed().dropna()
    data = data.assign(
        week=data.visit.str[5:].astype(int), n=np.floor(np.exp(data.y)), old=data.base > 0
    )
    with quietly():
        return getattr(bm.Model(formula.split(";"), data, family), method)()


def test_least_squares_has_the_f_of_its_sums_of_squares():
    def squares(terms):
        own = fit(f"y ~ {terms}", "ml")
        return own.family_parameters().estimate["sigma"] ** 2 * len(observed().dropna())

    whole, left = fit("y ~ arm * visit"), len(observed().dropna()) - 6
    gains = {
        (1, "arm"): squares("1") - squares("arm"),
        (2, "arm"): squares("visit") - squares("visit + arm"),
        (2, "visit"): (squares("arm") - squares("visit + arm")) / 2,
    }
    for (kind, term), gain in gains.items():
        row = whole.anova(kind).loc[term]
        assert row.statistic == pytest.approx(gain / squares("arm * visit") * left, rel=1e-4)
        assert row.p == pytest.approx(stats.f.sf(row.statistic, row.df, left), rel=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("coded", ["C(visit, contr.sum) * old", "visit * C(old)", "old * C(week)"])
def test_a_statistic_does_not_depend_on_the_coding(coded, kind):
    ours, theirs = (
        np.sort(fit(f"y ~ {terms}").anova(kind).statistic) for terms in (coded, "visit * old")
    )
    np.testing.assert_allclose(ours, theirs, 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cumulative"])
def test_type_3_tests_the_least_squares_means(family):
    own = fit("pmin(n, 2) ~ arm * visit", family=family)
    row = own.comparisons("arm", average="equal", scale="link").iloc[0]
    assert own.anova(3).p["arm"] == pytest.approx(row.p, rel=1e-3)


def test_a_logistic_models_terms_as_car_tests_them():
    births = load("MASS/birthwt")
    table = bm.Model("low ~ C(race) * C(smoke) + lwt", births, "bernoulli").ml().anova()
    np.testing.assert_allclose(
        table.statistic * table.df, [7.52758, 6.80691, 3.75597, 2.32662], 1e-3
    )


def test_type_3_refuses_empty_cells():
    data = observed().dropna().query("arm == 'drug' or visit != 'week 6'")
    with quietly(), pytest.raises(bm.DataError, match="some have no rows"):
        bm.Model("y ~ arm * visit", data).reml().anova(3)


def test_a_term_that_interacts_with_a_number_says_where_it_is_tested():
    assert "arm is tested at week = 0" in repr(fit("y ~ arm * week").anova())


def test_a_straight_smooth_has_the_test_of_its_slope_and_a_bent_one_more_freedom():
    line, curve = fit("y ~ week + base").anova().loc["base"], fit("y ~ week + s(base, df=1.0001)")
    np.testing.assert_allclose(curve.anova().loc["s(base)"], line, 0.01)
    bent = fit("I(y + cos(2 * base)) ~ s(base, by=arm) + arm").anova()
    assert (bent.df[1:] > 2.5).all()
    assert (bent.p[1:] < 0.01).all()


def test_kenward_and_rogers_f_is_hotellings_and_the_default_says_when_it_is_needed():
    data = plan(12).assign(y=np.random.default_rng(0).normal(size=36))
    reml = bm.Model("y ~ arm * visit + us(visit | id)", data).reml()
    changes = np.diff(data.y.to_numpy().reshape(12, 3))
    gap, pooled = (
        changes[::2].mean(0) - changes[1::2].mean(0),
        (np.cov(changes[::2].T) + np.cov(changes[1::2].T)) / 2,
    )
    expected = 3 * gap @ np.linalg.solve(pooled, gap) * 9 / 20
    row = reml.kenward_roger().anova().loc["arm:visit"]
    np.testing.assert_allclose(row, [expected, 2, 9, stats.f.sf(expected, 2, 9)], 5e-3)
    assert "Use kenward_roger()" in reml.anova().attrs["note"]
    assert "kenward_roger" not in fit(MMRM).anova().attrs["note"]


def test_a_corrected_fit_is_saved_whole(tmp_path):
    corrected = fit(MMRM).kenward_roger()
    corrected.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").anova().equals(corrected.anova())
    assert (corrected.coef().se >= fit(MMRM).coef().se).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MMRM, "ml"), "variances of reml"),
        (("n ~ arm + (1 | id)", "reml", "poisson"), "Gaussian rows"),
    ],
)
def test_kenward_and_rogers_correction_is_refused_where_it_does_not_hold(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(*arguments).kenward_roger()


def test_two_one_sided_tests():
    data = observed().query("visit == 'week 2'").dropna()
    control, drug = (data.y[data.arm == arm] for arm in ("control", "drug"))
    own = bm.Model("y ~ arm", data).reml()
    lower = stats.ttest_ind(drug + 1, control, alternative="greater").pvalue
    upper = stats.ttest_ind(drug - 0.2, control, alternative="less").pvalue
    for table in (own.coef(within=(-1, 0.2)), own.comparisons("arm", within=(-1, 0.2))):
        assert list(table)[-2:] == ["df", "p"]
        np.testing.assert_allclose(
            table[["p_lower", "p_upper", "p"]].iloc[-1], [lower, upper, max(lower, upper)], 1e-3
        )
    assert own.comparisons("arm", within=(-1, np.inf)).p[0] == pytest.approx(lower, rel=1e-3)
    with pytest.raises(ValueError, match="lower and an upper limit"):
        own.coef(within=(1, -1))


def test_the_limits_of_a_ratio_are_ratios():
    own = fit("n ~ arm", family="poisson")
    expected = own.coef(within=np.log([0.2, 1.25])).p.iloc[1]
    assert own.coef(exponentiate=True, within=(0.2, 1.25)).p.iloc[1] == pytest.approx(expected)
    assert own.comparisons("arm", kind="ratio", within=(0.2, 1.25)).p[0] == pytest.approx(
        expected, rel=1e-3
    )


def test_simultaneous_p_values_are_tukeys():
    data = load("datasets/PlantGrowth")
    table = (
        bm.Model("weight ~ group", data).reml().comparisons("group", pairs="all", simultaneous=True)
    )
    expected = stats.tukey_hsd(*(rows.weight for _, rows in data.groupby("group"))).pvalue
    np.testing.assert_allclose(table.p, expected[np.triu_indices(3, 1)], 0.05)


def test_an_estimate_stands_before_what_was_held():
    table = fit(MMRM).comparisons("arm", "visit")
    assert list(table) == [
        "contrast",
        "visit",
        "estimate",
        "se",
        "lower",
        "upper",
        "base",
        "df",
        "p",
    ]


def test_a_bare_fit_shows_its_summary_and_a_variance_of_zero_as_zero():
    data = observed().dropna()
    data = data.assign(y=data.y - data.groupby("id").y.transform("mean"), event=data.index % 2)
    for formula, family in (("y", "gaussian"), ("event", "bernoulli")):
        model = bm.Model(f"{formula} ~ 1 + (1 | id)", data, family)
        with quietly():
            fits = (
                model.reml(),
                model.ml(),
                model.pql(),
                model.ml(algorithm="em"),
                model.boost(progress=False),
            )
        for own in fits:
            assert own.summary().tables["Random effects"].estimate.iloc[0] == 0, own
    assert own._repr_html_() == own.summary()._repr_html_()


def test_a_latent_process_that_is_absent_has_an_sd_of_zero():
    data = pd.DataFrame({"g": np.repeat(range(20), 6), "t": np.tile(range(6), 20)})
    with quietly():
        fit = bm.Model("n ~ 1 + ar(t, g)", data.assign(n=3 + data.t % 2), "poisson").reml()
    assert fit.family_parameters().estimate["ar_sd"] == 0


def test_likelihood_ratios_as_lme4_has_them():
    sleep = load("lme4/sleepstudy")
    terms = "Days + (Days | Subject)", "1 + (1 | Subject)", "Days + (1 | Subject)"
    table = bm.anova(*(bm.Model(f"Reaction ~ {each}", sleep).ml() for each in terms))
    np.testing.assert_allclose(table.parameters, [3, 4, 6])
    np.testing.assert_allclose(table.aic, [1916.541, 1802.079, 1763.939], atol=2e-3)
    np.testing.assert_allclose(table.bic, [1926.120, 1814.850, 1783.097], atol=2e-3)
    fixed, slopes = table.statistic[1:]
    np.testing.assert_allclose(
        table.p[1:], [special.chdtrc(1, fixed), special.chdtrc([1, 2], slopes).mean()]
    )


@pytest.mark.parametrize(
    ("smaller", "larger", "df", "is_on_boundary"),
    [
        ("", "+ (1 | id)", 1, True),
        ("", "+ cs(visit | id)", 1, False),
        ("+ (1 | id)", "+ us(visit | id)", 4, False),
        ("+ (week | id)", "+ us(visit | id)", 2, False),
        ("+ ar1(visit | id)", "+ toeph(visit | id)", 3, False),
        ("+ cs(visit | id)", "+ csh(visit | id)", 2, False),
        ("+ base", "+ s(base)", 1, True),
    ],
)
def test_nested_covariances(smaller, larger, df, is_on_boundary):
    table = bm.anova(fit(f"y ~ visit {larger}"), fit(f"y ~ visit {smaller}"))
    assert (table.df.iloc[1], "boundary" in table.attrs["note"]) == (df, is_on_boundary)


def test_remls_ratio_does_not_depend_on_the_fixed_terms_units():
    larger = fit("y ~ base + (1 | id)")
    ours, theirs = (
        bm.anova(fit(f"y ~ {x}"), larger).statistic.iloc[1] for x in ("base", "I(9 * base)")
    )
    assert ours == pytest.approx(theirs) == 2 * (larger.loglik - fit("y ~ base").loglik)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (("y ~ 1 + (1 | id)",), ("y ~ arm + (1 | id)",), "fixed terms differ"),
        (("y ~ 1", "ml"), ("y ~ arm",), "one is by REML"),
        (("y ~ arm", "ml"), ("y ~ visit", "ml"), "a term that the other lacks"),
        (("y ~ 1 + offset(base)", "ml"), ("y ~ arm", "ml"), "a term that the other lacks"),
        (("y ~ 1; sigma ~ arm", "ml"), ("y ~ us(visit | id)", "ml"), "term for sigma"),
        (("y ~ ar1(visit | id)",), ("y ~ csh(visit | id)",), "no regular case"),
        (("y ~ (1 | id)",), ("y ~ ar1h(visit | id)",), "lacks some of the effects"),
        (("n ~ 1", "ml", "poisson"), ("n ~ arm", "ml"), "a density, and the other a probability"),
        (("y ~ 1", "ml"), ("I(2 * y) ~ arm", "ml"), "responses"),
        (("n ~ 1", "pql", "quasipoisson"), ("n ~ arm", "pql", "quasipoisson"), "no likelihood"),
    ],
)
def test_a_ratio_that_would_be_wrong_is_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        bm.anova(fit(*first), fit(*second))


def test_fits_of_different_rows_are_refused():
    with pytest.raises(ValueError, match="different rows"):
        bm.anova(bm.Model("y ~ 1", observed().dropna()[1:]).ml(), fit("y ~ arm", "ml"))


@pytest.mark.libraries
def test_a_ranking_by_loo_and_a_posteriors_equivalence():
    data = observed().dropna()
    tables = {"flat": ("y ~ 1", data), "line": ("y ~ base", data), "fewer": ("y ~ base", data[1:])}
    flat, line, fewer = (bm.Model(*each).sample(seed=1, progress=False) for each in tables.values())
    table, gaps = bm.loo_compare(flat, line), pointwise(flat.loo()) - pointwise(line.loo())
    assert table.index.tolist() == ["y ~ base", "y ~ 1"]
    np.testing.assert_allclose(
        table.iloc[1][["elpd_diff", "elpd_diff_se"]], [gaps.sum(), stats.sem(gaps) * len(gaps)]
    )
    with pytest.raises(ValueError, match="different rows"):
        bm.loo_compare({"all": line, "fewer": fewer})
    ends = tuple(line.coef(0.8).loc["base", ["lower", "upper"]])
    assert line.coef(within=ends).probability["base"] == pytest.approx(0.8, abs=1e-3)
    assert line.slopes("base", within=ends).probability[0] == pytest.approx(0.8, abs=1e-3)

"""unstr(): against mmrm, and against dense algebra with missing visits."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesmixed as bm
from tests.support.common import central_differences, load, pointwise, quietly
from tests.support.monte_carlo import assert_agree, assert_mixed, estimated, means

VISITS = ["base", "week 2", "week 10", "end"]
TRUTH = np.array([[1, 0.6, -0.2, 0.3], [0.6, 1, 0.1, 0.5], [-0.2, 0.1, 1, 0.4], [0.3, 0.5, 0.4, 1]])
FORMULA = "y ~ x + unstr(visit, id)"


@functools.cache
def trial(patients=40):
    """A fifth of the visits are missing, first ones too, and the rows are shuffled."""
    rng = np.random.default_rng(0)
    patient, visit = np.divmod(np.arange(4 * patients), 4)
    noise = rng.multivariate_normal(np.zeros(4), TRUTH, patients, method="cholesky").ravel()
    data = pd.DataFrame({"id": patient, "x": rng.normal(size=len(visit)), "site": patient // 4})
    data["visit"] = pd.Categorical.from_codes(visit, VISITS)
    data["y"] = 1 + data.x + noise * (1 + visit / 3)
    return data[rng.uniform(size=len(data)) > 0.2].sample(frac=1, random_state=0)


@functools.cache
def fitted(method):
    model = bm.Model(FORMULA, trial())
    return model.sample(seed=1, progress=False) if method == "sample" else getattr(model, method)()


def covariance_of(rows, parameters):
    """From the tables' names."""
    matrix = np.eye(4)
    for first, later in zip(*np.triu_indices(4, 1), strict=True):
        label = f"cortime[{VISITS[first]}, {VISITS[later]}]"
        matrix[first, later] = matrix[later, first] = parameters[label]
    visits, ids = rows.visit.map(VISITS.index).to_numpy(dtype=int), rows.id.to_numpy()
    return matrix[np.ix_(visits, visits)] * (ids == ids[:, None]) * float(parameters["sigma"]) ** 2


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_fit_is_the_maximum_of_the_dense_likelihood(method):
    fit, data = fitted(method), trial()
    table, columns = fit.family_parameters(), np.column_stack([np.ones(len(data)), data.x])

    def least_squares(values):
        covariance = covariance_of(data, dict(zip(table.index, values, strict=True)))
        weighted = np.linalg.solve(covariance, columns)
        information = columns.T @ weighted
        beta = np.linalg.solve(information, weighted.T @ data.y)
        loglik = stats.multivariate_normal.logpdf(data.y, columns @ beta, covariance)
        restriction = np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2
        return loglik + restriction * (method == "reml"), beta, information

    loglik, beta, information = least_squares(table.estimate)
    assert fit.loglik == pytest.approx(loglik)
    np.testing.assert_allclose(fit.coef().estimate, beta)
    np.testing.assert_allclose(fit.coef().se, np.linalg.inv(information).diagonal() ** 0.5, 1e-6)
    slopes = central_differences(lambda values: least_squares(values)[0], table.estimate.to_numpy())
    assert np.abs(slopes * table.se).max() < 1e-3


def test_correlations_have_intervals_from_fishers_z():
    table = fitted("reml").family_parameters().drop("sigma")
    z, errors = np.arctanh(table.estimate), table.se / (1 - table.estimate**2)
    np.testing.assert_allclose(table.upper, np.tanh(z + stats.norm.ppf(0.975) * errors))


def test_a_missing_visit_is_its_regression_on_the_others(tmp_path):
    fit, data = fitted("reml"), trial()
    grid = pd.MultiIndex.from_product([range(40), VISITS], names=["id", "visit"])
    new = grid.difference(pd.MultiIndex.from_frame(data[["id", "visit"]])).to_frame(False)
    both, seen = pd.concat([data, new := new.assign(x=0.5)]), len(data)
    covariance = covariance_of(both, fit.family_parameters().estimate)
    centres = fit.predict(both, scale="link").estimate.to_numpy()
    weighted = np.linalg.solve(covariance[:seen, :seen], data.y - centres[:seen])
    table = fit.predict(new)
    np.testing.assert_allclose(table.estimate, centres[seen:] + covariance[seen:, :seen] @ weighted)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.predict(new).equals(table)
    assert loaded.family_parameters().equals(fit.family_parameters())


def test_given_visits_inform_a_new_patients_others():
    fit = fitted("reml")
    rows = pd.DataFrame({"id": -1, "visit": ["end", "week 2", "base"], "x": 0.0, "y": [4, 3, 0]})
    covariance = covariance_of(rows, fit.family_parameters().estimate)
    level = fit.coef().estimate["Intercept"]
    expected = level + covariance[2, :2] @ np.linalg.solve(covariance[:2, :2], rows.y[:2] - level)
    drawn = fit.predict_draws(rows[2:], given=rows[:2]).T
    # The draws average the regression over the correlations' uncertainty.
    assert_agree(means(drawn), expected, allowed=0.25 * drawn.std().to_numpy())


def test_a_visit_that_the_fit_lacks_informs_nothing():
    fit, rows = fitted("reml"), pd.DataFrame({"id": 3, "visit": ["later"], "x": 0.0, "y": 1.0})
    with pytest.warns(UserWarning, match="correlations unstr.* does not know"):
        assert fit.predict(rows).estimate[0] == pytest.approx(fit.coef().estimate["Intercept"])
    with pytest.raises(ValueError, match="did not have in the fit"):
        fit.predict_draws(rows.assign(visit="end"), given=rows)


@pytest.mark.parametrize("eta", [None, 3.5])
def test_the_prior_is_lkj(eta):
    """Its density in the correlations is a power of their determinant."""
    model = bm.Model(FORMULA, trial(), priors=eta and {"cortime": bm.Prior("LKJ", eta=eta)})
    shapes = [prior.parameters["alpha"] for prior in model._priors.family[1:]]

    def correlations(chances):
        odds = np.r_[1, chances / (1 - chances)]
        return np.array(list(model._design.residuals.derived(odds).values()))

    ratios = []
    for chances in np.random.default_rng(0).uniform(0.2, 0.8, (4, 6)):
        matrix = np.eye(4)
        matrix[np.triu_indices(4, 1)] = matrix.T[np.triu_indices(4, 1)] = correlations(chances)
        jacobian = linalg.det(central_differences(correlations, chances))
        density = stats.beta.pdf(chances, shapes, shapes).prod() / jacobian
        ratios.append(density / linalg.det(matrix) ** ((eta or 1) - 1))
    np.testing.assert_allclose(ratios, ratios[0], 1e-6)


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ unstr(visit, site)", "id >= 0", "repeat a time"),
        ("y ~ unstr(id, visit)", "id >= 0", "2 to 30 visits, but id has 40"),
        ("y ~ unstr(visit, id)", "visit == 'end'", "2 to 30 visits, but visit has 1"),
        ("y ~ unstr(gr=id)", "id >= 0", "needs the rows' times"),
        ("y ~ unstr(visit, id, p=2)", "id >= 0", "Unknown option"),
        (
            "y ~ unstr(visit, id)",
            "(visit != 'base' or id < 20) and (visit != 'end' or id >= 20)",
            "both of the visits .?base and end",
        ),
    ],
)
def test_visits_that_cannot_be_fitted_are_refused(formula, rows, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(formula, trial().query(rows))


def test_a_random_intercept_of_the_same_series_is_reported():
    with pytest.warns(UserWarning, match="already lets the rows of each level of id"):
        bm.Model(f"{FORMULA} + (1 | id)", trial())
    bm.Model(f"{FORMULA} + (1 | site)", trial())


@pytest.mark.long
def test_phosphate_as_mmrm_fits_it():
    data = load("HSAUR/phosphate").drop(columns="rownames")
    data = data.assign(id=range(len(data))).melt(["id", "group"], var_name="visit")
    fit = bm.Model(["value ~ group * visit + unstr(visit, id)", "sigma ~ 0 + visit"], data).reml()
    # With the same means at every visit, REML's covariance is the pooled one.
    wide = data.pivot(index=["group", "id"], columns="visit", values="value")
    pooled = (wide - wide.groupby("group").transform("mean")).corr().to_numpy()
    np.testing.assert_allclose(
        fit.family_parameters().estimate, pooled[np.triu_indices(8, 1)], atol=1e-4
    )
    assert fit.loglik == pytest.approx(-150.41445, abs=1e-4)


@pytest.mark.long
def test_a_posterior_scores_rows_and_series_as_dense_algebra_does(tmp_path):
    posterior, data = fitted("sample"), trial()
    assert_mixed(posterior)
    draw = posterior.idata["posterior"].isel(chain=0, draw=0)
    covariance, residuals = covariance_of(data, draw), data.y - posterior.predict_draws()[0]
    precision = np.linalg.inv(covariance)
    variances = 1 / precision.diagonal()
    np.testing.assert_allclose(
        posterior.add_groups("log_likelihood")["log_likelihood"]["y"].values[0, 0],
        stats.norm.logpdf(precision @ residuals * variances, 0, variances**0.5),
    )
    with quietly(bm.FitWarning):
        by_series = pointwise(posterior.loo(by="id"))
        refitted = bm.cross_validate(bm.Model(FORMULA, data), by="id", folds=4, progress=False)
    assert np.corrcoef(by_series, refitted.pointwise["reml", "log_density"])[0, 1] > 0.97
    posterior.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").family_parameters().equals(posterior.family_parameters())


@pytest.mark.long
def test_pymc_samples_the_same_posterior():
    plain = bm.Model(FORMULA, trial()).sample(seed=1, sampler="plain", progress=False)
    tables = (
        estimated(lambda fit: fit.family_parameters()[["estimate", "se"]], posterior)
        for posterior in (plain, fitted("sample"))
    )
    assert_agree(*tables)


@pytest.mark.long
def test_boosting_and_pql_find_remls_correlations():
    model, expected = bm.Model(FORMULA, trial()), fitted("reml").family_parameters()
    for fit, allowed in ((model.pql(), 0.01), (model.boost(progress=False), 0.5)):
        assert (
            abs(fit.family_parameters().estimate - expected.estimate) < allowed * expected.se
        ).all()

"""What the protocol promises of every kind of correlation in the table."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.formula.serial import SERIAL_ARGUMENTS, SERIAL_KINDS
from bayesmixed.residuals.table import CORRELATIONS
from bayesmixed.residuals.whitening import log_jacobian
from tests.support.common import central_differences

TERMS = [f"{name}(t, id)" for name in SERIAL_ARGUMENTS] + ["toep(t | id)", "ar1(t | id)"]
TERMS += ["ar(t, id, p=3)", "ma(t, id, q=2)", "arma(t, id, p=2, q=2)", "cosy(gr=id)"]


def series_and_values(term):
    """Some series lack their first, their last or a middle time."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((6, 5)).reshape(2, -1).T, columns=["id", "t"])
    data = data.drop([0, 7, 8, 14, 16]).sample(frac=1, random_state=0)
    series = bm.Model(f"y ~ {term}", data.assign(y=rng.normal(size=len(data))))._design.residuals
    return series, np.exp(rng.normal(size=len(series.parameters)))


def test_the_table_and_the_grammar_have_the_same_kinds():
    assert (
        CORRELATIONS.keys()
        == SERIAL_KINDS
        == {series_and_values(term)[0].correlation.name for term in TERMS}
    )


@pytest.mark.parametrize("term", TERMS)
def test_the_band_whitens_a_correlation_matrix_as_pymc_does(term):
    series, values = series_and_values(term)
    cells, whitener = series.cells, series.whitener(values)
    covariance = whitener.covariance_times(np.eye(len(cells.of_rows)))
    np.testing.assert_allclose(covariance.diagonal(), 1)
    assert not covariance[series.codes != series.codes[:, None]].any()
    expected = -np.linalg.slogdet(covariance)[1] / 2
    assert log_jacobian(cells, whitener.band)[0] == pytest.approx(expected)
    np.testing.assert_allclose(whitener.row_precisions(), np.linalg.inv(covariance).diagonal())

    slopes, variance = series.correlation.in_pymc(cells, values, np)
    restated = np.vstack([np.ones(cells.size), -slopes]) / np.sqrt(variance)
    np.testing.assert_allclose(whitener.band, restated, atol=1e-12)


@pytest.mark.parametrize("term", TERMS)
def test_the_gradient_through_the_band_matches_differences(term):
    series, values = series_and_values(term)
    band = series.whitener(values).band
    weights = np.random.default_rng(1).normal(size=band.shape)

    def function(values):
        band = series.whitener(values).band
        return log_jacobian(series.cells, band)[0] + np.vdot(weights, band)

    gradient = series.gradient(values, log_jacobian(series.cells, band)[1] + weights)
    np.testing.assert_allclose(gradient, central_differences(function, values), 1e-6, 1e-6)

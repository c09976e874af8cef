"""arma(): against nlme, and against the autocorrelations of its infinite moving average."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import bayesmixed as bm
from tests.support.common import load


def autocorrelations(ar, ma, count):
    weights = signal.lfilter([1, *ma], [1, *-np.array(ar)], np.eye(1, 3000)[0])
    covariances = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    return covariances[:count] / covariances[0]


def test_lake_huron_as_gls_fits_it(tmp_path):
    lake = load("datasets/LakeHuron")
    fit = bm.Model("value ~ I(time - 1920) + arma(time, p=1, q=1, cov=TRUE)", lake).reml()
    assert fit.loglik == pytest.approx(-105.31321, abs=1e-4)
    np.testing.assert_allclose(fit.family_parameters().estimate, [1.20097, 0.69710, 0.33934], 1e-3)
    fit.save(tmp_path / "fit.nc")
    assert (
        bm.load(tmp_path / "fit.nc").predict({"time": [1975]}).equals(fit.predict({"time": [1975]}))
    )


@pytest.mark.parametrize("term", ["ma(t, id, q=2)", "arma(t, id, p=2, q=1)", "arma(t, id, q=2)"])
def test_the_coefficients_in_the_table_give_the_covariance(term):
    noise = np.random.default_rng(0).normal(size=(30, 60))
    paths = signal.lfilter([1, 0.5, 0.3], [1, -0.5, 0.2], noise)[:, -12:]
    data = pd.DataFrame(np.indices(paths.shape).reshape(2, -1).T, columns=["id", "t"])
    fit = bm.Model(f"y ~ {term}", data.assign(y=paths.ravel()).sample(300, random_state=0)).reml()
    table = fit.family_parameters().estimate
    expected = autocorrelations(*(table.filter(regex=rf"^{part}\[") for part in ("ar", "ma")), 12)
    np.testing.assert_allclose(
        fit.residual_covariance().iloc[0], table["sigma"] ** 2 * expected, atol=1e-9
    )


def test_a_long_series_says_that_it_is_approximated_and_is_close():
    y = signal.lfilter([1, 0.8], [1, -0.5], np.random.default_rng(0).normal(size=150))
    fit = bm.Model("y ~ arma(t)", {"y": y, "t": np.arange(150)}).reml()
    assert "approximated beyond 100 lags" in fit.summary().facts["Series"]
    sigma, ar, ma = fit.family_parameters().estimate
    covariances = fit.residual_covariance({"t": range(150)}).iloc[0]
    np.testing.assert_allclose(covariances, sigma**2 * autocorrelations([ar], [ma], 150), atol=1e-5)

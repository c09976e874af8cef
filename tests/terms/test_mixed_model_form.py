"""The mixed-model form of a P-spline is the penalised regression that it stands for."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import bayesmixed as bm
from tests.support.common import simulated

DATA = simulated()


@pytest.mark.parametrize(
    ("degree", "order"), [(3, 2), (3, 3), (2, 1), (1, 2), (0, 1), (5, 4), (3, 0)]
)
def test_fit_equals_a_difference_penalty_on_plain_b_splines(degree, order):
    model = bm.Model(f"y ~ s(x, k=12, degree={degree}, order={order})", DATA)
    fit, basis = model.reml(), model._design.structure.smooths[0].basis
    step = np.ptp(DATA.x) / (12 - degree)
    knots = DATA.x.min() + step * np.arange(-degree, 13)
    columns = np.column_stack([np.ones(len(DATA)), BSpline(knots, np.eye(12), degree)(DATA.x)])
    theta = fit._estimate.theta
    differences = np.diff(np.eye(13)[1:], n=order, axis=0)
    differences *= theta.family[0] / (theta.penalty[0] * basis.walk.step_size)
    stacked = np.vstack([columns, differences]), np.r_[DATA.y, np.zeros(12 - order)]
    expected = columns @ np.linalg.lstsq(*stacked, rcond=None)[0]
    np.testing.assert_allclose(fit.predict().estimate, expected, atol=1e-6)


def test_columns_are_centred_orthogonal_and_scaled():
    columns = bm.blocks.spline_basis(DATA.x, k=10).columns(DATA.x)
    gram = columns.T @ columns / len(DATA)
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)
    np.testing.assert_allclose([gram[0, 0], np.trace(gram[1:, 1:])], 1)


def test_a_curve_continues_along_its_tangent():
    fit, end = bm.Model("y ~ s(x)", DATA).reml(), DATA.x.max()
    with pytest.warns(bm.DataWarning, match=r"2 value\(s\) lie outside .* s\(x\)"):
        curve = fit.curve("s(x)", at=[end - 1e-6, end, end + 1, end + 5])
    slopes = np.diff(curve.estimate) / np.diff(curve.x)
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-4)


def test_a_pair_of_periods_is_not_taken_for_a_start_and_an_end_in_silence():
    data = DATA.assign(month=np.arange(len(DATA)) % 12, hour=np.arange(len(DATA)) % 23)
    with pytest.warns(bm.DataWarning, match="repeats after 12"):
        bm.Model("y ~ te(month, hour, bs='cc', period=c(12, 24), k=4)", data)


def test_a_thin_plate_has_no_second_derivative():
    with pytest.raises(ValueError, match="0 or 1"):
        bm.blocks.spline_basis(DATA.x, bs="tp").columns(DATA.x, derivative=2)

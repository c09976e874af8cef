"""Terms that overlap, and variances that the data cannot determine."""

import warnings

import numpy as np
import pytest

import bayesmixed as bm
from tests.support.common import quietly, simulated

DATA = simulated().assign(
    arm=lambda d: np.where(d.g % 2, "b", "a"),
    twin=lambda d: (7 * d.g % 30).map("no. {}".format),
    on=lambda d: d.g % 2 == 1,
    y=lambda d: d.y + 3 * (d.g % 2),
    row=lambda d: d.groupby("g").cumcount(),
)


@pytest.mark.parametrize(
    "terms",
    [
        "arm + s(x, k=6) + s(x, by=arm, k=6)",
        "s(x, by=arm, k=6, order=3) + s(x, k=6, order=3) + arm",
        "arm + f + s(x, by=arm, k=6) + s(x, by=f, k=6)",
        "arm + x + s(x, by=arm, k=6)",
        "on + s(x, k=6) + s(x, by=C(on), k=6)",
        "arm + s(x, k=6) + te(x, u, by=arm, k=4)",
    ],
)
def test_curves_by_level_leave_their_factor_its_effect(terms):
    with quietly():
        model = bm.Model(f"y ~ {terms} + (1 | g)", DATA)
        plain = bm.Model("y ~ arm + s(x, k=6) + (1 | g)", DATA).reml().coef().iloc[1]
        fits = model.reml(), model.sample(300, seed=1, progress=False)
    for fit in fits:
        (effect,) = fit.coef().filter(regex="^arm|^on", axis="index").estimate
        assert effect == pytest.approx(plain.estimate, abs=plain.se)
        for term in fit._structure.smooth_terms:
            assert fit.curve(term).estimate.abs().median() < 3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("arm + (1 | arm/g)", "each level of arm its own 'Intercept'"),
        ("f * t + (0 + t | f)", "each level of f its own 't'"),
        ("arm + (arm | g)", r"cannot tell the variances and correlations of \(1 \+ arm"),
        ("(1 | g/twin)", "g and g:twin divide the rows into the same groups"),
        ("(1 + t | g) + (0 + t | twin)", "only the sum of their variances for 't'"),
        ("(1 | g) + (0 + f | twin)", "only the sum of their variances for 'Intercept'"),
        ("s(x, by=on)", r"write by=C\(on\)"),
        ("s(x, by=I(t + 2000))", "far from zero"),
    ],
)
def test_warnings(terms, message):
    with pytest.warns(bm.DataWarning, match=message):
        bm.Model(f"y ~ {terms}", DATA)


def test_two_occasions_cannot_carry_correlated_slopes_and_noise():
    with pytest.warns(bm.DataWarning, match="cannot tell"):
        bm.Model("y ~ row + (row | g)", DATA[DATA.row < 2])


@pytest.mark.parametrize(
    ("terms", "rows"),
    [
        ("arm + (0 + arm || g)", 99),
        ("(1 | g) + (0 + t | twin)", 99),
        ("(1 | arm/g) + (1 | f) + (1 | w)", 99),
        ("row + (row | g)", 3),
        ("row + (row || g)", 2),
        ("s(x) + (1 + t + u + s(x) | g)", 99),
        ("t + (1 + I(t + 2000) || g) + (1 | f)", 99),
        ("s(x) + s(x, by=on) + fs(u, g)", 99),
    ],
)
def test_identified_models_pass_in_silence(terms, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bm.DataWarning)
        assert "Priors" in repr(bm.Model(f"y ~ {terms}", DATA[DATA.row < rows]))

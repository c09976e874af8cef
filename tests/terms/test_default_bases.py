"""Where the formula gives no k, knots or period, the fit still finds a known truth."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmixed as bm
from tests.support.common import quietly
from tests.support.partitions import in_partitions

pytestmark = pytest.mark.filterwarnings("error::bayesmixed.FitWarning")


def table(truth, rows=400, seed=0, x=None):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(rows, 2)), columns=["x", "z"])
    data = data.assign(f=rng.choice(["a", "b"], rows), g=np.arange(rows) % 20)
    data = data.assign(x=data.x if x is None else x(data.x), u=rng.normal(size=20)[data.g])
    return data.assign(truth=truth, y=lambda d: d.truth + rng.normal(0, 0.3, rows))


def fast(data):
    """Eleven cycles, which twenty B-splines cannot follow."""
    return np.sin(22 * np.pi * data.x)


def lognormal(shares):
    return np.exp(1.5 * special.ndtri(shares))


def error_of(fit, data):
    return np.sqrt(np.mean((fit.predict(data, scale="link").estimate - data.truth) ** 2))


def bases_of(model):
    formulas = model._design.structure.formulas
    return [(s.options["k"], s.options["knots"]) for own in formulas for s in own.all_smooths()]


@functools.cache
def grown():
    return bm.Model("y ~ s(x)", table(fast))


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ("s(x)", fast),
        ("s(x, k=-1, bs='cr')", fast),
        ("s(x, bs='cc')", fast),
        ("f + s(x, by=f)", lambda d: fast(d) * (d.f == "a") + d.x**2),
        ("s(x) + (1 | g)", lambda d: fast(d) + 3 * d.u),
        ("te(x, z)", lambda d: np.sin(13 * d.x) * np.cos(11 * d.z)),
    ],
)
def test_a_default_basis_grows_to_the_truth(terms, truth):
    data = table(truth, 800)
    with quietly(bm.DataWarning):
        assert error_of(bm.Model(f"y ~ {terms}", data).reml(), data) < 0.13


@pytest.mark.parametrize(
    ("family", "method"), [("poisson", "ml"), ("poisson", "boost"), ("quasipoisson", "pql")]
)
def test_it_grows_for_counts(family, method):
    data = table(lambda d: 2 + fast(d))
    data["y"] = np.random.default_rng(1).poisson(np.exp(data.truth))
    assert error_of(getattr(bm.Model("y ~ s(x)", data, family), method)(), data) < 0.2


@pytest.mark.slow
def test_it_grows_in_the_formula_of_sigma():
    data = table(0.0, 1000)
    data["y"] *= np.exp(fast(data))
    curve = bm.Model(["y ~ 1", "sigma ~ s(x)"], data).reml().curve("sigma_s(x)", at=data.x)
    assert np.std(curve.estimate - fast(data)) < 0.25


@pytest.mark.slow
def test_free_curves_grow_although_the_mean_is_straight():
    data = table(lambda d: d.u * np.sin(8 * np.pi * d.x), 1000)
    with quietly(bm.FitWarning):  # the levels and the trends do not differ
        assert error_of(bm.Model("y ~ x + fs(x, g)", data).reml(), data) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "truth"),
    [
        (None, lambda d: np.sin(14 * np.pi * d.x)),
        (lognormal, lambda d: np.sqrt(d.x)),
        (lambda shares: -np.log(shares), lambda d: 3 * d.x / (0.2 + d.x)),
    ],
)
def test_bands_cover(x, truth):
    covered = []
    for seed in range(10):
        data = table(truth, seed=seed, x=x)
        found = bm.Model("y ~ s(x)", data).reml().predict()
        covered.append(data.truth.between(found.lower, found.upper).mean())
    assert np.mean(covered) > 0.9


def test_a_basis_that_suffices_stays():
    data = table(lambda d: np.sin(6 * d.x))
    fits = [bm.Model(f"y ~ {own}", data).reml() for own in ("s(x)", "s(x, k=20, knots='equal')")]
    pd.testing.assert_frame_equal(fits[0].predict(), fits[1].predict(), check_exact=True)


@pytest.mark.parametrize("options", ["k=20", "knots=[0.2, 0.4, 0.6, 0.8]", "df=6"])
def test_what_the_formula_gives_is_respected(options):
    with pytest.warns(bm.FitWarning, match="too small"):
        bm.Model(f"y ~ s(x, {options})", table(fast)).reml()


def test_the_choice_ignores_units_order_and_tallies():
    data = table(lambda d: np.sin(5 * np.log(d.x)), x=lognormal)
    data["n"] = 1 + data.g % 2
    written = data.loc[data.index.repeat(data.n)]
    moved = written.assign(x=1e4 - 60 * written.x, y=written.y / 1000).sample(
        frac=1, random_state=0
    )
    models = [bm.Model("y ~ s(x)", own) for own in (written, moved)]
    models.append(bm.Model("y ~ s(x)", data, repeats="n"))
    ((size, knots),) = bases_of(models[0])
    assert size > 20
    assert knots != "equal"
    assert bases_of(models[1]) == bases_of(models[2]) == [(size, knots)]


def test_the_summary_names_a_formula_with_the_same_fit(tmp_path):
    ((size, _),), fit = bases_of(grown()), grown().reml()
    fit.save(tmp_path / "fit.nc")
    loaded, written = bm.load(tmp_path / "fit.nc"), bm.Model(f"y ~ s(x, k={size})", table(fast))
    assert f"s(x) with k={size}" in str(loaded.summary())
    for other in (loaded, written.reml()):
        pd.testing.assert_frame_equal(other.predict(), fit.predict())


def test_folds_keep_the_basis_of_the_whole_model():
    plain = table(0.0)  # which would need no more
    assert bases_of(grown()._on_rows(plain, np.ones(len(plain)))) == bases_of(grown())


@pytest.mark.slow
def test_the_posterior_has_the_same_basis():
    with quietly(bm.FitWarning):  # of the short chains
        posterior = grown().sample(200, chains=2, seed=1, start=grown().reml(), progress=False)
    assert error_of(posterior, table(fast)) < 0.13


@pytest.mark.slow
@pytest.mark.libraries
def test_a_dask_frame_gets_the_basis_of_its_rows():
    data = table(lambda d: np.sin(5 * np.log(d.x)) + d.u, x=lognormal)
    ours, theirs = (bm.Model("y ~ s(x) + (1 | g)", own) for own in (in_partitions(data), data))
    assert bases_of(ours) == bases_of(theirs) != [(20, "graded")]
    assert ours.reml().loglik == pytest.approx(theirs.reml().loglik)


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (np.arange(1, 13), 12),
        (np.arange(24), 24),
        (np.arange(25), 24),
        (np.arange(0, 360, 30), 360),
        (np.random.default_rng(0).uniform(-np.pi, np.pi, 200), 2 * np.pi),
    ],
)
def test_a_whole_cycle_gives_its_period(values, period):
    data = table(lambda d: np.sin(2 * np.pi * d.x / period), x=lambda _: np.resize(values, 400))
    fit = bm.Model("y ~ s(x, bs='cc', k=8)", data).reml()
    assert error_of(fit, data.assign(x=data.x + 3 * period)) < 0.07


@pytest.mark.parametrize(
    "values", [np.arange(1, 8), np.arange(7), np.arange(3, 11), np.linspace(5, 21)]
)
@pytest.mark.parametrize("term", ["s(x, bs='cc', k=5)", "te(x, z, bs=c('cc', 'cr'))"])
def test_anything_else_asks_for_the_period(term, values):
    with pytest.raises(bm.DataError, match=r"is cyclic.*period="):
        bm.Model(f"y ~ {term}", table(0.0, x=lambda _: np.resize(values, 400)))


@pytest.mark.parametrize(
    ("curves", "lines"),
    [
        ("fs(t, id, k=4)", "(1 + t | id)"),
        ("(1 + z | id) + fs(t, id, k=4)", "(1 + z + t | id)"),
        ("fs(t, id, k=4, by=f)", "(0 + a + a:t | id) + (0 + b + b:t | id)"),
    ],
)
def test_free_curves_that_are_straight_are_correlated_lines(curves, lines):
    rng, times = np.random.default_rng(0), np.arange(6.0)
    level = rng.normal(size=(120, 1))
    slope = 0.25 * level + rng.normal(0, 0.15, (120, 1))
    # Noise that alternates shows no bend. Those who start high leave early.
    z = rng.normal(size=(120, 6))
    y = level + slope * times + 0.3 * z * rng.normal(size=(120, 1))
    y += 0.3 * rng.normal(size=(120, 1)) * (-1) ** times
    data = pd.DataFrame({"id": np.arange(720) // 6, "t": np.tile(times, 120), "y": y.ravel()})
    data = data.assign(z=z.ravel(), a=data.id % 2, b=1 - data.id % 2)
    data = data.assign(f=np.where(data.a, "a", "b"))[((y[:, :1] < 0) | (times < 4)).ravel()]
    with quietly():
        ours, theirs = (bm.Model(f"y ~ t + {own}", data).reml() for own in (curves, lines))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=0.01)
    np.testing.assert_allclose(ours.coef().estimate, theirs.coef().estimate, atol=1e-3)

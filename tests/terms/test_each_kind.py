"""One conformance test for every kind of term, and what is special about each."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import interpolate, optimize, stats

import bayesmixed as bm
from bayesmixed.terms.evaluate import Evaluator
from tests.support.common import load, quietly, reference
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.monte_carlo import assert_mixed, assert_share
from tests.support.terms import EDGES, GRADES, SIDE, covariates, wave


def own_curves(d):
    a, b = np.random.default_rng(1).normal(size=(2, d.g.max() + 1))[:, d.g]
    return np.sin(d.x) * a + np.cos(d.x) * b


def identical_variances(d):
    a, b = np.random.default_rng(1).normal(size=(2, d.g.max() + 1))[:, d.g]
    return a + b * d.v


# The terms, the truth, and the first smooth's free and penalised columns.
TERMS = {
    "s(x, k=12)": (wave, 1, 10),
    "s(x, k=12, order=3, knots='quantile')": (wave, 2, 9),
    "s(x, knots=[-2, -1.5, 0, 2])": (wave, 1, 6),
    "s(x, k=12, bs='trunc', degree=2)": (wave, 2, 9),
    "s(x, k=12, bs='os')": (wave, 1, 10),
    "s(x, k=12, bs='radial')": (wave, 1, 10),
    "s(x, k=12, bs='cc', period=6.2832)": (wave, 0, 11),
    "s(x, k=10, by=v)": (lambda d: (1 + wave(d)) * d.v, 2, 8),
    "v + s(x, k=10, by=v)": (lambda d: (1 + wave(d)) * d.v, 1, 8),
    "f + s(x, k=10, by=f)": (lambda d: np.where(d.f == "a", wave(d), np.cos(d.x)), 1, 8),
    "te(x, z, k=[7, 5])": (lambda d: 2 * wave(d) * d.z, 3, 31),
    "te(x, z, k=6, neighbours=8)": (lambda d: 2 * wave(d) * d.z, 2, 33),
    "te(x, z, k=6) + s(x, k=8) + s(z, k=5)": (lambda d: wave(d) * (1 + 2 * d.z) + d.z**2, 1, 24),
    "s(x, bs='tp')": (wave, 1, 8),
    "s(x, bs='cs')": (wave, 0, 9),
    "s(x, bs='cr', k=7, fx=TRUE)": (wave, 6, 0),
    "s(x, bs='ad', k=14, m=3)": (wave, 1, 12),
    "s(z, v, k=12)": (lambda d: d.z**2 + d.v / 2, 2, 9),
    "te(x, z, v, k=c(6, 3, 3))": (lambda d: 2 * wave(d) * d.z + d.v, 7, 46),
    "mrf(region, graph='map')": (lambda d: np.sin(d.region % SIDE) + d.region // SIDE / 2, 0, 24),
    "rw(day, order=2)": (lambda d: np.sqrt(d.day), 1, 4),
    "rw(grade)": (lambda d: d.grade.cat.codes**2 / 5, 0, 4),
    "v + rw(day, by=v)": (lambda d: np.sqrt(d.day) * d.v, 0, 5),
    "fs(x, g, k=7)": (own_curves, None, None),
    "(1 + v | gr(g, cov='identity'))": (identical_variances, None, None),
}


def graphs_for(terms):
    return {"map": EDGES} if "mrf" in terms else None


@functools.cache
def model_of(terms):
    data = covariates()
    return bm.Model(
        f"y ~ {terms}", data.assign(y=TERMS[terms][0](data) + data.noise), graphs=graphs_for(terms)
    )


@functools.cache
def fit_of(terms, method):
    options = {"draws": 150, "tune": 150, "chains": 2, "seed": 1, "progress": False}
    with quietly(bm.FitWarning):
        return getattr(model_of(terms), method)(**(options if method == "sample" else {}))


@pytest.mark.parametrize("terms", [terms for terms, entry in TERMS.items() if entry[1] is not None])
def test_rank_null_space_and_constraints(terms):
    design = model_of(terms)._design
    smooth, (_, free, rank) = design.structure.smooths[0], TERMS[terms]
    assert (
        smooth.basis.free,
        np.count_nonzero(design.structure.penalties[:, smooth.span].sum(axis=0)),
    ) == (free, rank)
    rows = design.rows.matrix[:, smooth.span].any(axis=1)
    data = covariates()[rows]
    columns = smooth.basis.columns(smooth.inputs(Evaluator(data, {})))
    if terms != "s(x, k=10, by=v)":
        np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(columns[:, :free].T @ columns[:, free:], 0, atol=1e-7)
    if len(smooth.spec.covariates) == 1 and rank:
        x = data.day if "day" in terms else data.x
        polynomials = np.vander(x, free + 1)
        np.testing.assert_allclose(
            polynomials @ np.linalg.lstsq(polynomials, columns[:, :free], rcond=None)[0],
            columns[:, :free],
            atol=1e-8,
        )


@pytest.mark.parametrize("method", ["reml", "boost", "sample"])
@pytest.mark.parametrize("terms", TERMS)
def test_truth_is_recovered_and_a_row_alone_equals_the_batch(terms, method, tmp_path):
    model, data, fit = model_of(terms), covariates(), fit_of(terms, method)
    predicted, truth = fit.predict(), TERMS[terms][0](data)
    assert np.sqrt(np.mean((predicted.estimate - truth) ** 2)) < (
        0.25 if "g" in model._design.frame else 0.13
    )
    pd.testing.assert_frame_equal(fit.predict(data.iloc[[11]]), predicted.iloc[[11]], atol=1e-10)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bm.load(tmp_path / "fit.nc").predict(data), predicted, atol=1e-12, rtol=0
    )
    if method == "reml" and "gr(" not in terms:
        assert all(ax.has_data() for ax in fit.plot(residuals=True))
        pyplot.close("all")


@pytest.mark.parametrize(
    "terms",
    [
        "te(x, z, k=4) + f + s(x, k=5, by=f) + mrf(region, graph='map')",
        "s(x, k=5, bs='radial', by=v) + rw(grade) + fs(x, g, k=5) + (0 + v + z | gr(f, "
        "cov='identity'))",
        "s(x, bs='ad', k=8, m=3) + ti(x, z, v, k=3) + s(v, k=4, fx=T) + s(z, k=4, bs='ts')",
    ],
)
def test_shaped_density_is_the_pymc_models(terms):
    data = covariates().iloc[:100].assign(y=lambda d: wave(d) + d.noise)
    assert_shaped_equals_plain(*prepared(f"y ~ {terms}", {}, data, graphs=graphs_for(terms)))


def test_blocks_give_the_formulas_curves():
    data = covariates()
    makers = {
        "s(x, k=12, bs='os')": lambda: bm.blocks.spline("f", data.x, k=12, bs="os"),
        "s(x, k=10, by=v)": lambda: bm.blocks.spline("f", data.x, k=10, by=data.v),
        "te(x, z, k=[7, 5])": lambda: bm.blocks.surface("f", data.x, data.z, k=[7, 5]),
        "s(x, bs='ad', k=14, m=3)": lambda: bm.blocks.spline("f", data.x, bs="ad", k=14, m=3),
        "s(z, v, k=12)": lambda: bm.blocks.surface("f", data.z, data.v, kind="s", k=12),
        "te(x, z, v, k=c(6, 3, 3))": lambda: bm.blocks.surface(
            "f", data.x, data.z, others=[data.v], k=[6, 3, 3]
        ),
        "mrf(region, graph='map')": lambda: bm.blocks.markov_field("f", data.region, EDGES),
        "rw(grade)": lambda: bm.blocks.random_walk("f", data.grade, form="random_walk"),
    }
    for terms, make in makers.items():
        with pm.Model() as own:
            curve = make()
        curve, coefficients = pm.draw([curve, own["f_coef"]], random_seed=1, mode="FAST_COMPILE")
        np.testing.assert_allclose(
            curve, model_of(terms)._design.rows.matrix[:, 1:] @ coefficients, atol=1e-8
        )
    with pm.Model() as own:
        curve = bm.blocks.free_curves("f", data.x, data.g, k=7)
    curve, effects = pm.draw([curve, own["f_effects"]], random_seed=1, mode="FAST_COMPILE")
    covariate = model_of("fs(x, g, k=7)")._design.rows.covariates[0]
    np.testing.assert_allclose(curve, np.sum(effects[data.g] * covariate.T, axis=1), atol=1e-8)


def test_truncated_powers_with_a_ridge():
    data, model = covariates(), model_of("s(x, k=12, bs='trunc', degree=2)")
    knots = np.linspace(data.x.min(), data.x.max(), 11)[1:-1]
    columns = {f"t{i}": (data.x - knot).clip(0) ** 2 for i, knot in enumerate(knots)}
    fit, y = model.reml(), model._design.y
    matrix = np.column_stack([np.vander(data.x, 3), *columns.values()])

    def fitted(log_ridge):
        ridge = np.exp(log_ridge) * np.diag([0] * 3 + [1] * 9)
        return matrix @ np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ y)

    best = optimize.minimize_scalar(
        lambda r: np.sum((fitted(r) - fit.predict().estimate) ** 2), (-1, 1)
    )
    assert best.fun < 1e-10


@pytest.mark.parametrize("basis", ["os", "radial"])
def test_a_knot_at_every_point_is_the_smoothing_spline(basis):
    x = np.sort(np.random.default_rng(0).uniform(0, 6, 25))
    y = np.sin(x) + np.random.default_rng(1).normal(0, 0.2, 25)
    fit = bm.Model(f"y ~ s(x, bs='{basis}', knots={x[1:-1].tolist()})", {"x": x, "y": y}).reml()

    def distance(log_penalty):
        return np.sum(
            (
                interpolate.make_smoothing_spline(x, y, lam=np.exp(log_penalty))(x)
                - fit.predict().estimate
            )
            ** 2
        )

    assert optimize.minimize_scalar(distance, (-2, 0)).fun < 1e-10


@pytest.mark.parametrize(
    "terms",
    [
        *("s(x, k=12)", "s(x, k=12, bs='radial')", "s(x, k=12, bs='cc', period=6.2832)"),
        *("s(x, bs='tp')", "s(x, bs='cs')"),
    ],
)
def test_derivatives(terms):
    fit, at = fit_of(terms, "reml"), np.linspace(-2.5, 2.5, 7)
    above, below = (fit.curve("s(x)", at=at + step).estimate for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        fit.curve("s(x)", at=at, derivative=1).estimate, (above - below) / 2e-5, atol=1e-6
    )
    if "cc" in terms:
        np.testing.assert_allclose(fit.curve("s(x)", at=at + 6.2832).estimate, above, atol=1e-4)


def test_curve_tables():
    assert list(fit_of("f + s(x, k=10, by=f)", "reml").curve("s(x)").columns[:2]) == ["x", "f"]
    assert list(fit_of("rw(grade)", "reml").curve("rw(grade)").grade) == GRADES
    assert len(fit_of("te(x, z, k=[7, 5])", "reml").curve("te(x,z)", at={"x": [0], "z": [0]})) == 1
    fit, row = fit_of("fs(x, g, k=7)", "reml"), covariates().iloc[45]
    own = fit.curve("fs(x, g)", at=row.x).set_index("g").estimate[row.g]
    assert own + fit.coef().estimate["Intercept"] == pytest.approx(fit.predict().estimate[45])
    covariance = fit_of("(1 + v | gr(g, cov='identity'))", "reml").covariance("g").to_numpy()
    np.testing.assert_allclose(covariance, covariance[0, 0] * np.eye(2))


def test_graphs_in_any_form_with_islands_components_and_empty_regions():
    data = covariates().assign(y=lambda d: d.region // SIDE + d.noise).query("region != 7")
    edges = [(i, j) for i, j in EDGES if (i < 10) == (j < 10) and 24 not in (i, j)]
    neighbours = {r: [i + j - r for i, j in edges if r in (i, j)] for r in range(25)}
    matrix = np.array([[j in neighbours[i] for j in range(25)] for i in range(25)])

    def field(graph):
        return (
            bm.Model("y ~ mrf(region, graph='m')", data, graphs={"m": graph})
            .reml()
            .curve("mrf(region)")
        )

    expected = field(neighbours)
    connected = field(EDGES).estimate
    assert connected[7] == pytest.approx(connected[[2, 6, 8, 12]].mean(), abs=1e-6)
    assert expected.se[7] > 2 * expected.se[6]
    pd.testing.assert_frame_equal(field(matrix), expected, atol=1e-6)
    with pytest.warns(bm.DataWarning, match="lacks '24'; each counts as an island"):
        pd.testing.assert_frame_equal(field(pd.DataFrame(edges)), expected, atol=1e-6)
    with pytest.warns(bm.DataWarning, match="one-sided neighbours .'1 -> 0'"):
        pd.testing.assert_frame_equal(field(neighbours | {0: [5]}), expected, atol=1e-6)
    with pytest.raises(bm.DataError, match="No region"):
        field([("a", "b")])


def test_reference_surface_and_field():
    entry = reference("rent_tensor")
    fit = bm.Model(entry["formula"], load(entry["data"])).reml()
    np.testing.assert_allclose(fit.predict().estimate[:20], entry["fitted_first_20"], rtol=0.005)
    entry = reference("columbus_mrf")
    fit = bm.Model(
        entry["formula"], load(entry["data"]), graphs={"edges": load("columbus_edges.csv")}
    ).reml()
    np.testing.assert_allclose(fit.predict().estimate, entry["fitted"], rtol=0.005)


@pytest.mark.long
def test_the_full_structured_additive_model_samples_cleanly():
    data, rng = covariates(2000), np.random.default_rng(2)
    data = data.assign(
        a=rng.uniform(-3, 3, 2000), b=rng.uniform(-3, 3, 2000), u=rng.normal(size=2000)
    )
    y = (
        identical_variances(data)
        + np.cos(data.a)
        + wave(data) * data.z
        + np.sin(data.region % SIDE)
        + np.sin(data.b) * data.u
    )
    formula = "y ~ v + s(a) + te(x, z) + mrf(region, graph='map') + s(b, by=u) + (1 + v | g)"
    model = bm.Model(formula, data.assign(y=y + data.noise), graphs={"map": EDGES})
    assert_mixed(model.sample(seed=1, progress=False), ess=400)


def test_variance_test_of_a_balanced_one_way_layout_is_the_f_test():
    data = load("lme4/Dyestuff")
    outcome = bm.Model("Yield ~ 1 + (1 | Batch)", data).reml().test(draws=100_000).iloc[0]
    expected = stats.f_oneway(*(rows.Yield for _, rows in data.groupby("Batch"))).pvalue
    assert outcome.exact
    assert_share(outcome.p_value, expected, 100_000)


def test_both_answers_to_is_it_nonlinear():
    data = covariates().assign(y=lambda d: 0.3 * wave(d) + d.z + d.noise)
    model = bm.Model("y ~ s(x) + s(z) + s(v)", data)
    tests, sizes = model.reml().test(), model.sample(seed=1, progress=False).effect_sizes()
    real = [True, True, False, True, False, False]
    assert list(tests.p_value < 0.01) == real == list(sizes.probability > 0.95)
    curved, straight = (bm.Model(f, data).reml() for f in ("y ~ z + s(x)", "y ~ z + scale(x)"))
    ratio = 2 * (curved.loglik - straight.loglik)
    assert curved.test().statistic["s(x)", "nonlinear"] == pytest.approx(ratio, abs=0.02)


@pytest.mark.long
def test_boosting_picks_the_true_surfaces():
    """At c = 1 the bell is at the edge of detection; the validation page gives its rate."""
    simulation = bm.simulate.surfaces(c=5, seed=0)
    fit = bm.Model(simulation.formula, simulation.data).boost(progress=False)
    assert set(fit.selected) == set(simulation.components)

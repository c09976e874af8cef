"""Boosting against a version with literal hat matrices, and what it selects."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmixed as bm
from bayesmixed.families.table import find_family
from tests.support import dense
from tests.support.common import load, simulated
from tests.support.families import generate, response


class Literal:
    """Every step as an N × N matrix, at the variances that the package reports."""

    def __init__(self, fit):
        self.design = fit._design
        structure, self.matrix = fit._structure, fit._design.rows.matrix
        self.base = [0, *structure.term_columns["t"]]
        self.learners = {
            (term, penalised, 0): own
            for term, columns in structure.term_columns.items()
            for penalised in (False, True)
            if term != "t" and len(own := columns[structure.unpenalised[columns] != penalised])
        }
        # Third differences leave a line and a parabola free, and each has a learner.
        for degree, column in enumerate(self.learners.pop(("s(u)", False, 0)), start=1):
            self.learners["s(u)", False, degree] = [column]
        self.identity = np.eye(len(self.matrix))

    def use(self, theta):
        no_smooths = theta.replace(penalty=np.full(len(self.design.structure.penalties), 1e-30))
        self.covariance = dense.marginal_covariance(self.design, no_smooths)
        self.precision = np.linalg.inv(self.covariance)
        base = self.matrix[:, self.base]
        self.base_hat = base @ np.linalg.solve(
            base.T @ self.precision @ base, base.T @ self.precision
        )

    def hat(self, key, fitted, target):
        """The learner's hat matrix, which adds `target` to the trace of the hat matrix `fitted`."""
        columns = (self.identity - self.base_hat) @ self.matrix[:, self.learners[key]]
        weighted = columns.T @ self.precision
        values, vectors = np.linalg.eigh(weighted @ columns)
        left = np.diag(vectors.T @ weighted @ (self.identity - fitted) @ columns @ vectors).clip(
            0, values
        )
        ridge = 1e-9 * values[-1] * key[1]
        if key[1] and np.sum(left / (values + ridge)) > target:
            ridge = optimize.brentq(
                lambda r: np.sum(left / (values + r)) - target, ridge, 1e9, xtol=1e-20, rtol=1e-15
            )
        damping = target / max(np.sum(left / (values + ridge)), target)
        return (
            damping
            * columns
            @ np.linalg.solve(weighted @ columns + ridge * np.eye(len(values)), weighted)
        )


@pytest.mark.parametrize(
    ("criterion", "variance", "freedom"), [("bic", "reml", 1), ("aic", "em", 0.5)]
)
def test_a_whole_path_equals_the_literal_one(criterion, variance, freedom):
    data = simulated(clusters=20, size=6)
    model = bm.Model("y ~ t + f + w + s(x, k=8) + s(u, k=7, order=3) + (1 + t | g) + (1 | h)", data)
    fit = model.boost(criterion, keep="t", variance=variance, learner_df=freedom)
    literal, y, stages, path = Literal(fit), data.y.to_numpy(), fit._stages, fit.path
    half = np.log(len(y)) / 2
    price, entry = (half, half + np.log(4)) if criterion == "bic" else (2, 0)
    hat, entered = 0 * literal.identity, set()
    assert fit.steps > 5
    for step, stage in enumerate(stages):
        literal.use(stage.theta)
        hat = hat + literal.base_hat @ (literal.identity - hat)
        np.testing.assert_allclose(literal.matrix @ stage.coefficients, hat @ y, atol=1e-8)
        assert path.df[step] == pytest.approx(np.trace(hat), abs=1e-8)
        loglik = stats.multivariate_normal.logpdf(y, hat @ y, literal.covariance)
        assert path.criterion[step] == pytest.approx(
            -2 * loglik + price * np.trace(hat) + entry * len(entered)
        )

        def score(hat, terms):
            residual = y - hat @ y
            return (
                residual @ literal.precision @ residual + price * np.trace(hat) + entry * len(terms)
            )

        trials = {
            key: hat + literal.hat(key, hat, freedom) @ (literal.identity - hat)
            for key in literal.learners
        }
        scores = {key: score(trial, entered | {key[0]}) for key, trial in trials.items()}
        best = min(scores, key=scores.get)
        if step == fit.steps:
            assert scores[best] > score(hat, entered) - 1e-6
        else:
            assert best == tuple(stages[step + 1].learner)
            assert np.trace(literal.hat(best, hat, freedom)) == pytest.approx(
                stages[step + 1].strength
            )
            hat, entered = trials[best], entered | {best[0]}


def test_cd4_estimates_of_the_thesis():
    formula = "sqrt(cd4) ~ drugs + partners + s(time) + s(age) + s(cesd) + (1 | person)"
    fit = bm.Model(formula, load("cd4.csv")).boost(keep=["drugs", "partners"])  # as the thesis does
    assert np.abs((fit.coef().estimate[1:] - [0.5211, 0.0633]) / [0.279, 0.049]).max() < 0.5
    assert (
        abs(fit.family_parameters().estimate["sigma"] - 4.2531)
        < fit.family_parameters().se["sigma"] / 2
    )
    assert abs(fit.covariance("person").iloc[0, 0] ** 0.5 - 4.387) < 4.387 / np.sqrt(2 * 369) / 2


@pytest.mark.parametrize("variance", ["reml", "em"])
@pytest.mark.parametrize(
    "family",
    [
        "gaussian",
        "student",
        "bernoulli",
        "binomial",
        "poisson",
        "quasipoisson",
        "negbinomial",
        "gamma",
        "cumulative",
        "sequential",
    ],
)
@pytest.mark.slow
def test_every_family_finds_the_true_terms(family, variance):
    data = generate(family, find_family(family).link, 120, 12)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    model = bm.Model(f"{response(family)} ~ t + noise + C(w) + s(x, k=10) + (1 | g)", data, family)
    fit = model.boost(variance=variance)
    full = model.pql() if family == "quasipoisson" else model.reml()
    # A noise term gets in only where chance has made it significant.
    scores = (full.coef().estimate / full.coef().se)[["noise", "C(w)[T.2]"]].set_axis(
        ["noise", "C(w)"]
    )
    lucky = scores.index[scores**2 > np.log(len(data) * 4)]
    assert set(fit.selected) == {"t", "s(x)", *lucky}
    assert abs(fit.coef().estimate["t"] - full.coef().estimate["t"]) < full.coef().se["t"]
    np.testing.assert_allclose(fit.covariance("g"), full.covariance("g"), rtol=0.1)
    found, expected = fit.family_parameters(), full.family_parameters()
    assert (abs(found.estimate - expected.estimate) < expected.se).all()


def test_cluster_scaling():
    simulation = bm.simulate.scaled(seed=1, p=5)
    model = bm.Model(simulation.formula, simulation.data)
    fit, reml = model.boost(), model.reml()
    assert set(fit.selected) == set(simulation.components)
    np.testing.assert_allclose(
        np.diag(fit.covariance("cluster")), np.diag(reml.covariance("cluster")), rtol=0.15
    )


@pytest.mark.parametrize("seed", [39, 97])
def test_steps_on_a_strongly_scaled_curve_do_not_run_away(seed):
    """In these sets, a few clusters whose curves are upside down are all that inform one end."""
    data = bm.simulate.scaled(5, 25, seed).data
    curves = " + ".join(f"s(u{j}, k=17, order=3)" for j in (1, 2, 3))
    fit = bm.Model(f"y ~ {curves} + (1 + s(u1) | cluster)", data).boost()
    assert fit.family_parameters().estimate["sigma"] == pytest.approx(0.6**0.5, rel=0.1)


def test_more_candidates_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 300))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + (1 | g)"
    data = data.assign(
        g=np.arange(100) // 5,
        y=2 * data.x7 - data.x250 + rng.normal(size=20).repeat(5) + rng.normal(0, 0.7, 100),
    )
    model = bm.Model(formula, data)
    selected = model.boost().selected
    assert selected[:2] == ["x7", "x250"] and len(selected) < 5
    with pytest.raises(bm.DataError, match=r"use boost\(\)"):
        model.reml()


def test_path_plots_and_limits():
    model = bm.Model("y ~ t + f + s(x) + (1 | g)", simulated())
    fit = model.boost(keep=["f"])
    assert fit.selected[0] == "f"
    with pytest.warns(bm.FitWarning, match="max_steps"):
        short = model.boost(max_steps=3, keep=["f"])
    pd.testing.assert_frame_equal(fit.at_step(3).predict(), short.predict(), atol=1e-5)
    assert fit.at_step(0).curve("s(x)").estimate.eq(0).all()
    np.testing.assert_array_equal(fit.plot_path()[1].lines[0].get_ydata(), fit.path.criterion)
    with pytest.raises(ValueError, match=r"Did you mean 's\(x\)'"):
        model.boost(keep=["s(xx)"])
    with pytest.raises(ValueError, match="normal cluster effects"):
        bm.Model("y ~ t + (1 | g)", simulated(), "cluster_t").boost()


def test_simulations_are_seeded_and_carry_their_truth():
    first, again = (bm.simulate.poisson_linear(5, seed=2) for _ in range(2))
    pd.testing.assert_frame_equal(first.data, again.data)
    np.testing.assert_allclose(
        first.data[first.coefficients.index] @ first.coefficients, first.predictor
    )


def test_steps_on_sigma_that_overshoot_do_not_swing_for_ever():
    """Before the mean has its slope, the residuals are large at both ends of x."""
    for seed in (20, 29):  # on which whole steps undo each other
        rng = np.random.default_rng(seed)
        x = rng.normal(size=40)
        data = {"x": x, "y": rng.normal(x, np.exp(0.6 * x))}
        model = bm.Model(["y ~ x", "sigma ~ x"], data)
        fit, expected = model.boost(max_steps=40), model.reml().coef()
        assert (abs(fit.coef().estimate - expected.estimate) < 0.3 * expected.se).all()

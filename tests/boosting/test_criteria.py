"""The prices of selection and of stopping, and the paths that they give."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from tests.support.common import quietly

ROWS = 400


def with_ratios(ratios):
    """Orthogonal covariates whose t-ratios are these, at a σ of about 1."""
    rng = np.random.default_rng(0)
    columns = np.linalg.qr(np.c_[np.ones(ROWS), rng.normal(size=(ROWS, len(ratios) + 1))])[0]
    data = pd.DataFrame(columns[:, 2:] * ROWS**0.5).add_prefix("x")
    formula = f"y ~ {' + '.join(data)}"
    return formula, data.assign(y=columns[:, 2:] @ ratios + columns[:, 1] * ROWS**0.5)


def test_a_faint_term_enters_beside_weak_ones_but_not_beside_strong_ones():
    weak, strong = (bm.Model(*with_ratios([t, t, t, 2.5, 0, 0])) for t in (4, 12))
    assert set(weak.boost().selected) == {"x0", "x1", "x2", "x3"}
    assert set(strong.boost().selected) == set(weak.boost("bic").selected) == {"x0", "x1", "x2"}
    # With three of six in, the odds are even, and a first degree of freedom costs 4.
    path = weak.boost().path
    paid = (path.criterion + 2 * path.loglik).diff()[1:]
    np.testing.assert_allclose(paid, [*[np.log(ROWS * 6)] * 3, 4], atol=1e-6)


@pytest.mark.parametrize(("price", "count"), [(0, 3), (5, 2), (12, 1), (40, 0)])
def test_a_slope_enters_if_its_square_ratio_exceeds_both_prices(price, count):
    fit = bm.Model(*with_ratios([6, 3.5, 2.2, 1])).boost(selection_price=price, stopping_price=3)
    assert fit.selected == ["x0", "x1", "x2"][:count]
    assert "by set prices" in str(fit.summary())


def test_set_prices_give_the_named_criteria_and_survive_a_bootstrap(tmp_path):
    simulation = bm.simulate.additive(0.5, 4, seed=1)
    model = bm.Model(simulation.formula, simulation.data)
    fit = model.boost(selection_price=0, stopping_price=2)
    pd.testing.assert_frame_equal(fit.path, model.boost("aic").path)
    assert model.boost(stopping_price=8).path.df.iloc[-1] < fit.path.df.iloc[-1] - 2
    model.boost(selection_price=100).save(tmp_path / "fit.nc")
    frequency = bm.load(tmp_path / "fit.nc").bootstrap(10, seed=1).selection_frequency
    assert frequency.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("name", ["selection_price", "stopping_price"])
@pytest.mark.parametrize("price", [-1, np.nan, np.inf, "2", True])
def test_a_price_is_a_number(name, price):
    with pytest.raises(ValueError, match=f"{name} must be a number"):
        bm.Model(*with_ratios([1])).boost(**{name: price})


def test_a_factor_of_many_levels_is_judged_as_a_whole():
    """Its first weak step gains about a sixth of what all its levels do."""
    formula, data = with_ratios([0, 0])
    data["f"] = np.arange(ROWS) % 12
    data["y"] += 0.33 * (-1.0) ** data.f - data.y.groupby(data.f).transform("mean")
    fit = bm.Model(f"{formula} + C(f)", data).boost()
    assert fit.selected == ["C(f)"]
    assert fit.path.df.diff().max() > 2


@pytest.mark.slow
def test_the_weak_curves_of_the_thesis_are_found():
    """Its table 3.1 at c = 0.5 has the error 42.1, which the default must come within 15% of."""
    errors = []
    for seed in range(60):
        simulation = bm.simulate.additive(0.5, 3, seed, order=3)
        with quietly():
            fit = bm.Model(simulation.formula, simulation.data).boost(progress=False)
        errors.append(((fit.predict(groups="zero").estimate - simulation.predictor) ** 2).sum())
    assert np.mean(errors) < 1.15 * 42.1


def test_the_path_has_signed_slopes_and_marks_the_stop():
    simulation = bm.simulate.poisson_linear(6, seed=1)
    fit = bm.Model(simulation.formula, simulation.data, "poisson").boost()
    slopes = fit.coefficient_path
    assert not slopes.iloc[0].any()
    np.testing.assert_allclose(slopes.iloc[-1], fit.coef().estimate[1:], atol=0.05)
    for shown in (fit, fit.at_step(2)):
        for ax in (axes := shown.plot_path()):
            assert list(ax.lines[-1].get_xdata()) == [shown.steps] * 2
        ends = {line.get_label(): line.get_ydata()[-1] for line in axes[0].lines[:3]}
        assert ends == pytest.approx({"x1": -4, "x2": -6, "x3": 10}, abs=0.5)
    pyplot.close("all")


def test_the_selection_prior_follows_the_other_terms_alone():
    def centres(ratios):
        priors = bm.Model(*with_ratios(ratios), select=True)._priors
        return np.array([prior.parameters["mu"] for prior in priors.smooth])

    none, strong, weak, lone = map(
        centres, np.array([[0] * 3, [12] * 3, [4] * 3, [4, 0, 0]]) @ np.eye(3, 8)
    )
    assert np.ptp(none) == 0
    np.testing.assert_allclose(strong, none)
    assert weak.min() > none[0] + 2
    assert lone[0] == pytest.approx(none[0]) and lone[1:].min() > lone[0]

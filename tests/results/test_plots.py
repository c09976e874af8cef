"""Each figure draws the numbers of its table, on the axes that it is given."""

import functools
import itertools
from unittest import mock

import numpy as np
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from tests.support.common import load, quietly, simulated, sleep_model
from tests.support.families import generate

pytestmark = pytest.mark.libraries

SHORT = {"draws": 200, "tune": 200, "chains": 1, "seed": 1}


@functools.cache
def sleep():
    return sleep_model().reml()


def test_partial_residuals():
    data = simulated()
    fit = bm.Model("y ~ t + s(x) + (1 | g)", data).reml()
    ax = pyplot.subplots()[1]
    assert bm.plots.smooths(fit, ax=ax, residuals=True)[0] is ax
    expected = fit.curve("s(x)", at=data.x).estimate + data.y - fit.predict().estimate
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], expected)


def test_clusters():
    (ax,) = bm.plots.clusters(sleep(), "Days", levels=[309])
    rows = load("lme4/sleepstudy").query("Subject == 309")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata()[[0, -1]], sleep().predict(rows).estimate.iloc[[0, -1]]
    )
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], rows.Reaction)
    assert len(bm.plots.clusters(sleep(), "Days")) == 12


def test_a_cluster_of_one_row_shows_its_interval():
    data = load("lme4/sleepstudy").query("Subject != 309 or Days == 4")
    fit = bm.Model("Reaction ~ Days + (1 | Subject)", data).reml()
    (ax,) = bm.plots.clusters(fit, "Days", levels=[309])
    expected = fit.predict(data.query("Subject == 309")).iloc[0]
    np.testing.assert_allclose(
        ax.collections[1].get_segments()[0], [[4, expected.lower], [4, expected.upper]]
    )


def test_effects_and_residuals():
    slopes = np.sort(sleep().random_effects("Subject").estimate[:, "Days"])
    np.testing.assert_allclose(bm.plots.caterpillar(sleep())[1].lines[-1].get_ydata(), slopes)
    np.testing.assert_allclose(
        bm.plots.normal_quantiles(sleep())[1].collections[0].get_offsets()[:, 1], slopes
    )
    np.testing.assert_allclose(
        bm.plots.residuals(sleep())[1].collections[0].get_offsets()[:, 1],
        np.sort(sleep().residuals()),
    )
    with pytest.raises(ValueError, match="needs 2 axes"):
        bm.plots.residuals(sleep(), ax=pyplot.subplots()[1])


def test_category_probabilities():
    fit = bm.Model(
        "y ~ C(w) + t + (1 | g)", generate("cumulative", "logit", 80, 10), "cumulative"
    ).reml()
    (ax,) = bm.plots.category_probabilities(fit, "w", t=0.5)
    expected = fit.predict({"w": [1, 2], "t": 0.5}, groups="marginal")
    np.testing.assert_allclose(
        [bar.get_height() for bar in ax.patches], expected.T.to_numpy().ravel()
    )
    assert len(bm.plots.category_probabilities(fit, "t")[0].collections) == 4


@pytest.mark.parametrize(
    ("arms", "term", "held"),
    [("ab", "arm", "a"), ("ab", "relevel(arm, 'b')", "b"), ("abb", "arm", "b")],
)
def test_category_probabilities_hold_the_commonest_label_or_else_the_first(arms, term, held):
    data = generate("cumulative", "logit", 30, 10).iloc[:120]
    data["arm"] = list(arms) * (120 // len(arms))
    fit = bm.Model(f"y ~ C(w) + {term}", data, "cumulative").ml()
    (ax,) = bm.plots.category_probabilities(fit, "w")
    expected = fit.predict({"w": [1, 2], "arm": held})
    np.testing.assert_allclose(
        [bar.get_height() for bar in ax.patches], expected.T.to_numpy().ravel()
    )


@functools.cache
def milk():
    formula = "protein ~ Diet + s(Time, by=Diet, k=8) + (1 | Cow)"
    return bm.Model(formula, load("nlme/Milk")).reml()


def heights(ax):
    """Of the labelled lines."""
    return {own.get_label(): own.get_ydata() for own in ax.lines if own.get_label()[0] != "_"}


def test_curves_by_a_factor_include_the_levels_means():
    for scale in ("link", "response"):
        (ax,) = milk().plot(scale=scale)
        for line in (own for own in ax.lines if own.get_label() in heights(ax)):
            rows = {"Time": np.array(line.get_xdata()), "Diet": line.get_label()}
            np.testing.assert_allclose(
                line.get_ydata(), milk().predict(rows, groups="zero").estimate
            )
        assert len(heights(ax)) == 3
    (ax,) = milk().plot(means=False)
    assert "without the levels' means" in ax.get_ylabel()
    np.testing.assert_allclose(heights(ax)["lupins"], milk().curve("s(Time)").estimate[-100:])


def test_an_ordered_factors_curves_are_whole_differences():
    fit = bm.Model("y ~ f + s(x, k=6) + s(x, by=ordered(f), k=5)", simulated()).reml()
    (line, *_) = (own for own in fit.plot()[1].lines if own.get_label() == "mid")
    expected = fit.comparisons({"f": ["low", "mid"]}, {"x": np.array(line.get_xdata())})
    np.testing.assert_allclose(line.get_ydata(), expected.estimate)


def test_means_that_are_random_effects_are_said_to_be_left_out():
    (ax,) = bm.Model("y ~ s(x, by=h, k=5) + (1 | h)", simulated()).reml().plot()
    assert "without the levels' means" in ax.get_ylabel()


def test_parametric_terms():
    (ax,) = milk().plot("Diet")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), [0, *milk().coef().estimate[1:]], atol=1e-12
    )
    data = simulated()
    fit = bm.Model("y ~ f * t + u + I(u^2)", data).reml()
    (ax,) = fit.plot("f")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], fit.comparisons("f").estimate)
    assert ax.get_title() == f"t = {data.t.mean():.4g}"
    assert [ax.get_ylabel() for ax in fit.plot()] == ["u + I(u ** 2)", "f + t + f:t"]
    with pytest.raises(ValueError, match="Did you mean 'f:t'"):
        fit.plot("f:T")


def test_answers_are_drawn_from_their_tables():
    fit = milk()
    (ax,) = bm.plots.predictions(fit, ["Diet", "Time"])
    np.testing.assert_allclose(
        heights(ax)["barley"], fit.predictions(["Diet", "Time"]).estimate[:19]
    )

    axes = bm.plots.comparisons(fit, "Diet", "Time", simultaneous=True)
    table = fit.comparisons("Diet", "Time", simultaneous=True)[19:]
    assert [ax.get_title() for ax in axes] == [
        "Diet: barley+lupins - barley",
        "Diet: lupins - barley",
    ]
    np.testing.assert_allclose(axes[1].lines[1].get_ydata(), table.estimate)
    np.testing.assert_allclose(axes[1].lines[2].get_ydata(), table.estimate.where(table.upper < 0))
    assert axes[1].collections[0].get_paths()[0].vertices[:, 1].min() == table.lower.min()

    (ax,) = bm.plots.slopes(fit, "Time")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.slopes("Time", "Time").estimate)
    (ax,) = bm.plots.comparisons(fit, "Diet", kind="ratio")
    assert ax.get_yscale() == "log"
    (ax,) = bm.plots.coefficients(fit)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), fit.coef().estimate[1:])


def test_the_check_shows_the_covariate_at_fault():
    axes = bm.plots.check(milk())
    shown = axes[0].collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(shown, np.sort(milk().check().residuals))
    assert (axes[2].get_title(), axes[2].get_xlabel()) == ("Fault: spread", "Time")
    assert axes[3].get_xlabel() == "Lag along Time within Cow"


@pytest.mark.parametrize("method", ["sample", "reml", "boost"])
def test_a_term_that_is_selected_away_looks_flat(method):
    data = simulated().assign(noise=lambda own: np.random.default_rng(1).uniform(size=len(own)))
    model = bm.Model("y ~ t + s(x, k=8) + s(noise, k=8) + (1 + t | g)", data, select=True)
    with quietly():
        fit = getattr(model, method)(**(SHORT if method == "sample" else {}))
    shares = fit.summary().tables["Selection"].inclusion
    (real, null), (alone,) = fit.plot(), fit.plot("s(noise)")
    assert real.get_ylim() == null.get_ylim()
    assert alone.get_ylim()[1] > 0.9 * real.get_ylim()[1]
    assert real.get_title() == ("inclusion 100%" if method == "sample" else "selected")
    if method == "sample":
        assert null.get_title() == f"inclusion {fit.inclusion()['s(noise)']:.0%}"
    bars = bm.plots.inclusion(fit)[0].patches
    assert [bar.get_width() for bar in bars] == sorted(shares, reverse=True)


def collisions(axes):
    """Tick labels that overlap, and legends that cover a panel."""
    axes[0].figure.canvas.draw()
    found = []
    for ax in axes:
        low, high = ax.get_xlim()
        labels = [own for own in ax.get_xticklabels() if low <= own.get_position()[0] <= high]
        boxes = [(own, own.get_window_extent().padded(0.5)) for own in labels]
        found += [a for (a, one), (_, other) in itertools.pairwise(boxes) if one.overlaps(other)]
        if legend := ax.get_legend():
            found += [legend for own in axes if legend.get_window_extent().overlaps(own.bbox)]
    return found


def test_labels_are_there_and_do_not_collide():
    data = simulated(50).assign(
        x=lambda own: 150_000 + 9000 * own.x, u=lambda own: own.u / 900 - 0.002
    )
    model = bm.Model("y ~ s(x) + s(u) + s(t) + (1 | g)", data)
    fit, boosted = model.reml(), model.boost()
    comparison = bm.compare({"reml": fit, "boost": boosted})
    for axes in (comparison.plot(), boosted.plot(), boosted.plot_path(), milk().plot()):
        assert not collisions(axes)
    axes = bm.plots.caterpillar(fit)
    order = fit.random_effects("g").estimate.sort_values().index.get_level_values("level")
    assert [own.get_text() for own in axes[0].get_xticklabels()] == list(map(str, order))
    assert not collisions(axes)


@pytest.mark.parametrize("name", sorted({*bm.plots.__all__} - {"tipping_point"}))
def test_something_that_is_no_fit_is_refused(name):
    needs_more = name in ("clusters", "category_probabilities", "survival", "comparisons", "slopes")
    with pytest.raises(TypeError, match="takes a fit as its first argument, not a Model"):
        getattr(bm.plots, name)(sleep_model(), *["Days"] * needs_more)


def test_binned_residuals_count_a_row_by_its_weight():
    x = np.repeat(np.linspace(-2, 2, 150), 2)
    y = np.tile([0, 1], 150)
    data = {"x": x, "y": y, "n": np.round(1000 / (1 + np.exp((1 - 2 * y) * x)))}
    against, _ = bm.plots.residuals(bm.Model("y ~ x", data, "bernoulli", weights="n").ml())
    means = against.lines[-1].get_ydata()
    assert len(means) == 15
    assert np.abs(means).max() < 0.01


def test_stacked_probabilities_hold_the_other_columns_as_repeated_rows_would():
    table = load("MASS/housing").assign(
        rank=lambda own: own.Sat.map(["Low", "Medium", "High"].index)
    )

    def held(data, **options):
        fit = bm.Model("rank ~ Infl + Type + Cont", data, "cumulative", **options).ml()
        with mock.patch.object(fit, "predict", wraps=fit.predict) as spy:
            bm.plots.category_probabilities(fit, "Infl")
        return {name: spy.call_args.args[0][name] for name in ("Type", "Cont")}

    repeated = table.loc[table.index.repeat(table.Freq)]
    assert held(table, weights="Freq") == held(repeated) == {"Type": "Apartment", "Cont": "High"}

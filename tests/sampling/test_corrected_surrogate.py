"""The corrected sampler's surrogate, and its weights from a sample of the clusters."""

import dask.dataframe as dd
import numpy as np
import pytest

import bayesmixed as bm
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.sums import Values, sums_of
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.sampling.choice import SAMPLERS
from bayesmixed.sampling.corrected import weights
from bayesmixed.sampling.corrected.integral import log_likelihoods
from bayesmixed.sampling.corrected.shortcuts import EXPONENTIAL, Shortcut
from bayesmixed.sampling.corrected.subsample import FOLDS
from bayesmixed.sampling.importance import effective_fraction, resampled
from bayesmixed.sampling.posterior import _Starts
from bayesmixed.sampling.protocol import Problem
from bayesmixed.sampling.record import Settings
from tests.likelihood.test_expansion import model_of, rows, somewhere
from tests.support.common import quietly


def weigher_of(model):
    problem = Problem(
        model._design, model._priors, Settings(1000, 400, 4, False, np.random.default_rng(0))
    )
    design, modes = _Starts(problem, None)[SAMPLERS["corrected"]]
    return weights.Weigher(problem._replace(design=design), modes.starts[0])


def draws_near(weigher, count, spread):
    rng, position = np.random.default_rng(1), weigher.start.position
    positions = position + spread * rng.normal(size=(count, len(position)))
    noise = rng.normal(size=(count, weigher.expander.design.structure.uneliminated_size))
    return weigher.expander.values(positions, weigher.kernel.draws(positions, noise)[1])


@pytest.mark.parametrize("name", ["binary", "slopes", "two factors"])
@pytest.mark.slow
def test_a_blend_has_its_own_densitys_gradient(name, monkeypatch):
    monkeypatch.setattr(weights, "_EVEN", 0)
    weigher = weigher_of(model_of(name))
    assert len(weigher.kernel.record.grams) > 5
    position = weigher.start.position + 0.2
    steps = 1e-5 * np.eye(len(position))
    rises = [
        weigher.kernel(position + step)[0] - weigher.kernel(position - step)[0] for step in steps
    ]
    np.testing.assert_allclose(weigher.kernel(position)[1], np.divide(rises, 2e-5), atol=1e-5)


@pytest.mark.slow
def test_a_blend_evens_the_weights_of_rare_events(monkeypatch):
    data = rows(1200, 4).assign(yes=lambda data: data.y > 2.6)

    def fraction():
        with quietly():
            model = bm.Model("yes ~ t + h + s(x) + (1 | g)", data, "bernoulli")
            fit = model.sample(250, seed=1, sampler="corrected", progress=False)
        return effective_fraction(fit._draws.result.statistics["log_weight"].ravel())

    blended = fraction()
    monkeypatch.setattr(weights, "_EVEN", np.inf)
    assert blended > 0.8 > 0.5 > fraction()


@pytest.mark.parametrize("name", ["binary", "no factor", "sigma"])
@pytest.mark.slow
def test_a_samples_reported_error_is_its_error_on_other_draws(name):
    weigher = weigher_of(model_of(name, 16_000))
    reported = weigher.refine(draws_near(weigher, 100, 0.02))[1]
    others, estimate = draws_near(weigher, 130, 0.02).take(slice(100, None)), weigher._likelihood
    error = estimate.errors(weigher._rule, others, weigher._all_rows(weigher._rule, others))[0]
    assert 0 < reported < 0.02
    assert error < 3 * reported
    assert max(fold.layers.sizes[fold.levels].sum() for fold in estimate.folds) < 16_000 / 3


@pytest.mark.slow
def test_a_sample_that_is_too_small_is_raised(monkeypatch):
    monkeypatch.setattr(weights, "FOLD_ROWS", 20)
    monkeypatch.setattr(weights, "_FEWEST_ROWS", 20)
    weigher = weigher_of(model_of("binary", 16_000))
    monkeypatch.setattr(weights, "_AIM", 0.004)
    assert weigher.refine(draws_near(weigher, 100, 0.05))[1] < 0.004
    assert weigher._fold_rows > 40


@pytest.mark.slow
def test_every_fold_has_all_clusters_of_a_rare_level():
    data = rows(16_000).assign(f=np.where(np.arange(16_000) % 500, "usual", "rare"))
    for fold in weigher_of(bm.Model("yes ~ f + x + (1 | g)", data, "bernoulli"))._folds:
        design = fold.layers.design
        rare = np.unique(design.rows.codes[0][design.frame.f == "rare"])
        assert len(rare) == data.g[data.f == "rare"].nunique()
        np.testing.assert_array_equal(fold.counts[np.isin(fold.levels, rare)], np.ones(len(rare)))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("n ~ x + (1 | g)", "poisson"),
        ("n ~ x + (1 | g)", "zero_inflated_poisson"),
        ("Surv(time, status) ~ x + (1 | g)", "cox"),
    ],
)
@pytest.mark.slow
def test_the_shortcut_of_exponential_rows_changes_nothing(formula, family):
    design = bm.Model(formula, rows(240), family, repeats="w")._draft
    clusters, point = Clusters.of(design), Values.of(design.structure, *somewhere(design))
    shortcut, rule = Shortcut.of(design.family, clusters.part(0)), Rule.gauss_hermite(9, 1)
    assert (shortcut.kind, len(shortcut.others) > 0) == (EXPONENTIAL, family != "poisson")
    (found,) = log_likelihoods(point, rule, point.take(None), clusters)
    assert found == pytest.approx(sums_of(rule, point, False, clusters).value, abs=1e-9)


@pytest.mark.slow
def test_draws_move_if_one_was_copied_many_times(monkeypatch):
    def with_a_heavy_draw(log_weights, rng):
        sources = resampled(log_weights, rng)
        sources[:40] = sources[0]
        return sources

    def largest_tie():
        model = bm.Model("yes ~ t + (1 | g)", rows(600, 10), "bernoulli")
        with quietly():
            fit = model.sample(250, seed=1, sampler="corrected", progress=False)
        return np.unique(fit.idata["posterior"]["beta"][..., 0], return_counts=True)[1].max()

    monkeypatch.setattr("bayesmixed.sampling.corrected.sampler.resampled", with_a_heavy_draw)
    assert largest_tie() < 10
    monkeypatch.setattr("bayesmixed.sampling.corrected.sampler._MOST_COPIES", np.inf)
    assert largest_tie() >= 40


@pytest.mark.slow
def test_each_fold_stands_for_all_rows_of_partitions_that_have_under_one_cluster_for_it():
    data = rows(16_000).assign(g=np.arange(16_000) // 10)
    model = bm.Model("yes ~ x + (1 | g)", dd.from_pandas(data, npartitions=20), "bernoulli")
    weigher = weigher_of(model)
    totals = [10 * fold.counts.sum() for fold in weigher._draw_folds(140)]
    assert len(totals) == FOLDS
    # 14 of 20 partitions are expected in a fold, with a standard deviation of 2.
    np.testing.assert_allclose(totals, 16_000, rtol=0.6)
    assert np.mean(totals) == pytest.approx(16_000, rel=0.05)
    assert all(len(fold.levels) for fold in weigher._draw_folds(8))


@pytest.mark.slow
def test_a_gaussian_models_effects_are_the_blocked_samplers(tmp_path):
    model = bm.Model("log(time) ~ x + (1 + t | g) + (1 | h)", rows(300), repeats="w")
    with quietly():
        ours, theirs = (
            model.sample(seed=1, sampler=name, progress=False) for name in ("corrected", "blocked")
        )
        ours.save(tmp_path / "fit.nc")
        found, expected = (
            bm.load(tmp_path / "fit.nc").random_effects("g"),
            theirs.random_effects("g"),
        )
    np.testing.assert_array_equal(found, ours.random_effects("g"))
    assert (np.abs(found.estimate - expected.estimate) < 0.15 * expected.se).all()
    np.testing.assert_allclose(found.se, expected.se, rtol=0.12)

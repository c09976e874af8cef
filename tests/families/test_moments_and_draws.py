"""Each family's moments, distribution function, draws and information follow from its density,
and a fit with a predictor for each of its parameters answers in the response's own units."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesmixed as bm
from bayesmixed.design.design import Design
from bayesmixed.families.records import Given, Response
from bayesmixed.families.table import FAMILIES
from tests.support.common import quietly, tiers
from tests.support.families import WITH_LIKELIHOOD, formulas, generate, has_trials, truths
from tests.support.monte_carlo import FALSE_ALARMS, assert_agree, assert_mixed, means, spreads

TRIALS = 7


class OneRow:
    """A row of a model, repeated for every response that it could have."""

    def __init__(self, name, link):
        model = bm.Model(formulas(name, "t", "t"), generate(name, link, 10, 5), name, link)
        fitted, self.family = model._design, model._design.family
        structure, family = fitted.structure, fitted.family
        coefficients = 0.1 + 0.1 * np.arange(structure.width) + fitted.flat_coefficients
        self.constants = np.array(truths(name, family.constants), dtype=float)
        self.trials = TRIALS if has_trials(name) else 1
        self.precision = 1.7 if family.takes_precision else 1.0

        predictors = (fitted.rows.matrix @ coefficients).reshape(-1, len(fitted.y))[:, :1]
        self.given = Given(
            family.unlinked(predictors[0])[0],
            family.all_parameters(self.constants, np.exp(predictors[1:])),
            self.trials,
            self.precision,
        )
        self.y = self._responses()
        ones = np.ones(len(self.y))
        rows = Response(self.y, self.trials * ones, self.precision * ones, ones)
        frame = fitted.frame.iloc[[0] * len(ones)]
        self.design = Design.of(structure, family, frame, ones > 0, rows)
        self.terms = self.design.terms(self.design.rows.matrix @ coefficients, self.constants)
        logs = self.terms.log_density + family.base_measure(self.design.outcomes)
        self.density = np.exp(self.summed(logs))
        if family.has_categories:
            self.given = self.given._replace(centre=self.density[None])

    def _responses(self):
        family = self.family
        if not family.is_continuous:
            count = (
                self.trials + 1 if family.support == "binary" else len(family.categories) or 2000
            )
            return np.arange(float(count))
        steps = np.linspace(-14, 14, 20001)
        if family.support == "unit":
            return special.expit(2 * steps)
        drawn = family.draw(self.repeated(99), np.random.default_rng(0))
        middle = np.median(drawn[drawn != 0])
        if not np.isfinite(family.ends[0]):
            return middle + np.sinh(steps)
        return np.append([0] * family.has_atom, middle * np.exp(steps))

    def repeated(self, count):
        return self.given._replace(centre=np.repeat(self.given.centre, count, axis=0))

    def summed(self, by_design_row):
        return np.bincount(self.design.source, by_design_row)

    def running(self, values):
        parts, atoms = values * self.density, int(self.family.has_atom)
        if not self.family.is_continuous:
            return np.cumsum(parts)
        spread = integrate.cumulative_simpson(parts[atoms:], x=self.y[atoms:], initial=0)
        return parts[:atoms].sum() + np.pad(spread, (atoms, 0))

    def expect(self, values):
        return self.running(values)[-1]


# The others' distributions are those of whole clusters, and of all intervals of time.
OF_ONE_ROW = [case for case in WITH_LIKELIHOOD if case[0] not in ("cluster_t", "cox")]


@pytest.mark.parametrize(("family", "link"), OF_ONE_ROW)
def test_distribution_follows_from_the_density(family, link):
    row = OneRow(family, link)
    own, given = row.family, row.given
    assert row.expect(1) == pytest.approx(1, abs=1e-7)
    mean = row.expect(row.y)
    np.testing.assert_allclose(own.mean(given)[0] * row.trials, mean, rtol=1e-6)
    variance = row.expect((row.y - mean) ** 2)
    np.testing.assert_allclose(own.variance(given) * row.trials**2, variance, rtol=1e-6)
    below = row.running(1)
    np.testing.assert_allclose(own.cdf(row.y, given), below, atol=1e-7)

    drawn = np.sort(own.draw(row.repeated(62_500), np.random.default_rng(1)))
    shares = np.searchsorted(drawn, row.y, side="right") / len(drawn)
    assert np.abs(shares - below).max() < stats.kstwobign.isf(FALSE_ALARMS) / len(drawn) ** 0.5

    # A shift of the mean's predictor leaves the gaps between thresholds as they are.
    moves = np.ones((1 + len(own.modelled), len(row.design.y)))
    moves[0] = ~own.gap_rows(row.design.outcomes)
    scores = [row.summed(part) for part in row.terms.score.reshape(moves.shape) * moves]
    for first, second in np.ndindex(len(scores), len(scores)):
        information = row.expect(
            row.summed(row.terms.information[first, second] * moves[first] * moves[second])
        )
        expected = row.expect(scores[first] * scores[second])
        assert information == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "family",
    tiers(
        [name for name in FAMILIES if name not in ("quasipoisson", "cox")],
        slow=["lognormal", "beta_binomial", "hurdle_poisson", "cumulative", "categorical"],
    ),
)
def test_a_fit_answers_in_the_units_of_the_response(family, tmp_path):
    data = generate(family, FAMILIES[family].links[0], 40, 10)
    precision = "w" if FAMILIES[family].takes_precision else None
    model = bm.Model(
        formulas(family, "t + s(x, k=6) + (1 | g)", "t"), data, family, precision=precision
    )
    with quietly(bm.FitWarning):
        posterior, likelihood = model.sample(seed=1, progress=False), model.reml()
    assert_mixed(posterior)
    groups = posterior.add_groups("posterior_predictive")
    ((name, observed),) = groups.observed_data.data_vars.items()
    totals = groups.posterior_predictive[name].sum("row")
    assert totals.quantile(0.001) < observed.sum() < totals.quantile(0.999)

    for fit in (posterior, likelihood):
        table = fit.predict(data[:8])
        drawn = fit.predict_draws(data[:8], interval="observation", seed=1).to_numpy()
        if "estimate" not in table:
            expected = table.to_numpy() @ np.arange(table.shape[1])
        else:
            expected = table.estimate * (data.n[:8] if has_trials(family) else 1)
            assert_agree(spreads(fit.predict_draws(data[:8]).T), table.se, 0.13 * table.se)
        # A likelihood fit's mean is at the estimate, and its draws are around that.
        allowed = 0 if fit is posterior else 0.11 * drawn.std(axis=1)
        assert_agree(means(drawn.T), expected, allowed)
        fit.save(tmp_path / "fit.nc")
        assert bm.load(tmp_path / "fit.nc").predict(data[:8]).equals(table)

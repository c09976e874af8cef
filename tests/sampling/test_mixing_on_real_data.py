"""With default settings, real models sample cleanly."""

import pytest

import bayesmixed as bm
from tests.support.common import load, quietly, tiers
from tests.support.monte_carlo import assert_mixed

GAUSSIAN = {
    "cd4.csv": "sqrt(cd4) ~ drugs + partners + s(time) + s(age) + s(cesd) + (1 | person)",
    "weather.csv": "temp ~ s(prec) + s(month) + (1 + s(month) | station)",
    "auctions.csv": "sqrt(price) ~ s(day) + (1 + s(day) | auction)",
    "lme4/sleepstudy": "Reaction ~ Days + (1 + Days | Subject)",
    "datasets/ChickWeight": "weight ~ C(Diet) + s(Time, k=10) + (1 + s(Time) | Chick)",
    "lme4/Dyestuff2": "Yield ~ 1 + (1 | Batch)",
}


@pytest.mark.parametrize("seed", tiers([1, 2, 3], slow=[1]))
@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_models(name, seed):
    with quietly(bm.DataWarning):
        model = bm.Model(GAUSSIAN[name], load(name))
    assert_mixed(model.sample(seed=seed, progress=False), ess=1000)


KNEE = "pain ~ C(visit) + treated + sex + s(age) + (1 | patient)"
OTHERS = {
    "poisson": ("cd4.csv", "cd4 ~ drugs + partners + s(time) + s(age) + s(cesd) + (1 | person)"),
    "bernoulli": (
        "respiratory.csv",
        "infection ~ vit_a + sine + cosine + female + height + stunted + s(age) + (1 | child)",
    ),
    "cumulative": ("knee.csv", KNEE),
    "sequential": ("knee.csv", KNEE),
}


@pytest.mark.parametrize("family", OTHERS)
@pytest.mark.long
def test_other_families(family):
    name, formula = OTHERS[family]
    assert_mixed(bm.Model(formula, load(name), family).sample(seed=1, progress=False), ess=400)

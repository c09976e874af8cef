"""With default settings, real models sample cleanly."""

import pytest
from support import assert_clean, load, quietly

import bayesmixed as bm

GAUSSIAN = {
    "cd4.csv": "sqrt(cd4) ~ drugs + partners + s(time) + s(age) + s(cesd) + (1 | person)",
    "weather.csv": "temp ~ s(prec) + s(month) + (1 + s(month) | station)",
    "auctions.csv": "sqrt(price) ~ s(day) + (1 + s(day) | auction)",
    "lme4/sleepstudy": "Reaction ~ Days + (1 + Days | Subject)",
    "datasets/ChickWeight": "weight ~ C(Diet) + s(Time, k=10) + (1 + s(Time) | Chick)",
    "lme4/Dyestuff2": "Yield ~ 1 + (1 | Batch)",
}


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_models(name, seed):
    with quietly(bm.DataWarning):
        model = bm.Model(GAUSSIAN[name], load(name))
    assert_clean(model.sample(seed=seed, progress=False), ess=1000)

"""The coverage study reaches every family and term, and counts what it should."""

import re

import numpy as np
import pandas as pd
import pytest

from bayesmixed.families.table import FAMILIES
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.serial import SERIAL_ARGUMENTS
from benchmarks.awkward_designs import DESIGNS
from benchmarks.coverage import summarise
from tests.support.common import quietly


@pytest.mark.slow
def test_the_designs_hold_every_family_and_term():
    with quietly():
        models = [design.simulate(np.random.default_rng(0)).model for design in DESIGNS.values()]
    assert {model._design.family.name for model in models} >= FAMILIES.keys()
    text = " ".join(model._design.structure.text for model in models)
    assert set(re.findall(r"(\w+)\(", text)) >= {*SMOOTH_KINDS, *SERIAL_ARGUMENTS}


def test_a_mean_hides_no_shortfall_refusal_or_missing_interval():
    fitted = [{"a": 1, "b": 1 if k < 10 else np.nan, "c": k % 4 > 0} for k in range(100)]
    runs = pd.DataFrame([*fitted, {"fate": "refused", "error": "..."}]).assign(seconds=0)
    entries, remarks = summarise(runs)
    assert entries == {"coefficients": "**88 ± 2**"}
    assert remarks == ["1 refused", "b left out of 90", "c has 75"]

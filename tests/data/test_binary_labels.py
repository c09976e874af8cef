"""Which of a binary response's two labels is the event."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm


def chance(labels, response="y"):
    """Of the event, where the second label has a quarter of the rows."""
    fit = bm.Model(f"{response} ~ 1", {"y": labels.take([0, 0, 0, 1] * 5)}, "bernoulli").ml()
    return fit.predictions().estimate.item()


@pytest.mark.parametrize("labels", [("no", "Yes"), ("No", "yes"), ("false", "TRUE"), ("n", " y")])
def test_the_alphabet_decides_whatever_the_case(labels):
    assert chance(np.array(labels)) == pytest.approx(0.25, abs=1e-4)


def test_a_declared_order_decides_unless_it_may_be_an_accident():
    declared = pd.Categorical(["no", "Yes"], ["Yes", "no"], ordered=True)
    assert chance(declared) == pytest.approx(0.75, abs=1e-4)
    assert chance(np.array(["no", "Yes"]), "relevel(y, 'Yes')") == pytest.approx(0.75, abs=1e-4)
    with pytest.raises(bm.DataError, match="unclear which is the event"):
        chance(pd.Categorical(["no", "Yes"]))

"""A posterior's edf, against the hat matrix at every one of its draws."""

import numpy as np
import pytest

import bayesmixed as bm
from bayesmixed.sampling import freedom
from tests.support.common import quietly


@pytest.mark.slow
def test_the_fewest_variance_draws_stand_for_all(monkeypatch):
    monkeypatch.setattr(freedom, "affordable_draws", lambda structure, least: least)
    rng = np.random.default_rng(0)
    data = {name: rng.uniform(size=120) for name in "abc"}
    data["y"] = np.sin(4 * data["a"]) + data["b"] + rng.normal(size=120)
    with quietly():
        fit = bm.Model("y ~ s(a, k=12) + s(b, k=12) + s(c, k=12)", data).sample(
            progress=False, seed=1
        )
    structure, matrix = fit._structure, fit._design.rows.matrix[:]
    draws, gram = fit._inference.theta, matrix.T @ matrix
    penalties = (draws.family / draws.penalty) ** 2 @ structure.penalties
    hats = np.linalg.solve(gram + penalties[:, None] * np.eye(len(gram)), gram)
    for term, columns in structure.term_columns.items():
        each = hats[:, columns, columns].sum(axis=1)
        # As many plain draws would miss by this much one time in three.
        assert abs(fit.edf[term] - each.mean()) < each.std() / 5

"""Covariates and models for every kind of term."""

import functools

import numpy as np
import pandas as pd

SIDE = 5
EDGES = [
    (i, j)
    for i in range(25)
    for j in range(i)
    if abs(i % SIDE - j % SIDE) + abs(i // SIDE - j // SIDE) == 1
]
GRADES = ["none", "mild", "some", "much", "most"]


@functools.cache
def covariates(rows=600):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": rng.uniform(-3, 3, rows),
            "z": rng.uniform(-1, 1, rows),
            "v": rng.normal(size=rows),
            "f": rng.choice(["a", "b"], rows),
            "region": rng.integers(0, 25, rows),
            "day": rng.choice([0, 1, 2, 4, 8, 15], rows),
            "grade": pd.Categorical(rng.choice(GRADES, rows), GRADES, ordered=True),
            "g": np.arange(rows) // 20,
            "noise": rng.normal(0, 0.4, rows),
        }
    )


def wave(d):
    return np.sin(d.x)

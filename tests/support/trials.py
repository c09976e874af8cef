"""Trials with planned visits, some of which are missed."""

import functools

import numpy as np
import pandas as pd

from tests.support.common import load

COVARIANCE = np.array([[1.0, 0.7, 0.6], [0.7, 1.5, 1.1], [0.6, 1.1, 2.2]])
MMRM = "y ~ base + arm * visit + us(visit | id)"


@functools.cache
def blues():
    """Beat the Blues, with a row for each planned visit."""
    wide = load("HSAUR/BtheB").rename(columns={"rownames": "id", "bdi.pre": "pre"})
    long = wide.melt(
        ["id", "drug", "length", "treatment", "pre"], var_name="visit", value_name="bdi"
    )
    return long.assign(visit=long.visit.str.removeprefix("bdi."))


def plan(patients=60, visits=("week 2", "week 6", "week 12")):
    patient, visit = np.divmod(np.arange(patients * len(visits)), len(visits))
    base = np.random.default_rng(0).normal(size=patients)
    arm = np.where(patient % 2, "drug", "control")
    return pd.DataFrame(
        {"id": patient, "arm": arm, "base": base[patient], "visit": np.take(visits, visit)}
    )


@functools.cache
def observed(patients=60):
    """A third leave, mostly after a high value, and a few miss the first or the second visit."""
    data, rng = plan(patients), np.random.default_rng(1)
    y = rng.multivariate_normal(np.zeros(3), COVARIANCE, patients, method="cholesky")
    y += (
        (0.5 * data.base - (data.arm == "drug") * np.tile([0.4, 0.8, 1.2], patients))
        .to_numpy()
        .reshape(-1, 3)
    )
    leaves = np.cumsum(y[:, :2] + rng.normal(size=(patients, 2)) > 1, axis=1) > 0
    y[:, 1:][leaves] = np.nan
    y[3::17, 0] = y[5::13, 1] = np.nan
    return data.assign(y=y.ravel())

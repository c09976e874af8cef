"""Data in awkward partitions, and the comparison of their fits with those in memory."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd

import bayesmixed as bm
from tests.support.common import ESTIMATES
from tests.support.monte_carlo import Estimate, assert_agree, assert_mixed, estimated


def registry(clusters=80, seed=0):
    """Shuffled rows with gaps. Only the last few have the level "rare"."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(clusters), rng.integers(3, 13, clusters)))
    count = len(g)
    data = pd.DataFrame(
        {
            "g": g,
            "h": rng.choice(list("abcdef"), count),
            "f": [*rng.choice(["low", "top"], count - 12), *["rare"] * 12],
            "x": rng.uniform(-3, 3, count),
            "t": rng.normal(2, 1, count),
            "u": rng.uniform(0.5, 2, count),
            "w": rng.integers(0, 4, count),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, count), "D"),
        },
        index=pd.RangeIndex(count) * 2,
    )
    level, slope = rng.normal(0, [[0.8], [0.4]], (2, clusters))[:, g]
    mean = np.sin(data.x) + 0.3 * data.t + level + 0.25 * data.h.map("abcdef".index) - 1
    return data.assign(
        y=mean + slope * (data.t - 2) + rng.normal(0, 0.6, count),
        event=rng.logistic(size=count) < mean,
        n=rng.poisson(data.u * np.exp(mean) * rng.gamma(5, 0.2, count)),
        x=data.x.mask(np.arange(count) % 41 == 7),
    )


def in_partitions(data, shares=(0.1, 0.1, 0.75)):
    """Uneven ones, of which one is empty."""
    ends = [0, *(int(share * len(data)) for share in shares), len(data)]
    parts = [data.iloc[first:last] for first, last in itertools.pairwise(ends)]
    return dd.from_map(lambda part: part, parts, meta=data[:0])


def both(formula, data, family="gaussian", **options):
    return [bm.Model(formula, own, family, **options) for own in (in_partitions(data), data)]


def tables_of(fit):
    found = {"coef": fit.coef()[ESTIMATES], "family": fit.family_parameters(), "edf": fit.edf}
    found |= {group.name: fit.covariance(group.name) for group in fit._structure.groups}
    return found | {term: fit.curve(term).iloc[:, -4:] for term in fit._structure.smooth_terms}


def assert_same_fit(ours, theirs):
    assert abs(ours._estimate.loglik - theirs._estimate.loglik) < 1e-6
    for (name, found), expected in zip(
        tables_of(ours).items(), tables_of(theirs).values(), strict=True
    ):
        assert found.index.equals(expected.index), name
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=name)


def assert_same_posterior(ours, theirs):
    def summaries(fit):
        tables = fit.coef(), fit.family_parameters(), fit.curve("s(x)", at=[-2.5, -1, 0, 1, 2.5])
        moments = pd.concat(tables)[["estimate", "se"]]
        return np.append(moments, fit.covariance("g").to_numpy().diagonal())

    assert_mixed(ours)
    assert_agree(estimated(summaries, ours), estimated(summaries, theirs))
    # Each is a mean over at least ten draws of the variances, among which it varies by under 4%.
    assert_agree(Estimate(ours.edf, 0.04 * ours.edf / 10**0.5), theirs.edf)

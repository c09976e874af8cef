"""The selection posterior beside boosting, on the same data from each of the papers' tables."""

import pandas as pd

import bayesmixed as bm
from benchmarks import pictures, published
from benchmarks.boosting import error, mistakes
from benchmarks.replicate import replicate

SETS = 20
ROWS = [
    (published.LOW_CORRELATION, 0.5, 3),
    (published.LOW_CORRELATION, 0.5, 15),
    (published.HIGH_CORRELATION, 0.5, 6),
    (published.SCALED, 0.5, 3),
    (published.COUNTS, 0.5, 5),
    (published.COUNTS, 0.7, 10),
    (published.BINARY, 0.5, 10),
    (published.COUNT_SLOPES, 1, 10),
    (published.BINARY_SLOPES, 1, 20),
]


def select_once(table, c, p, seed):
    simulation = table.design(c, p, seed)
    model = bm.Model(simulation.formula, simulation.data, simulation.family, select=True)
    posterior, boosted = model.sample(seed=seed, progress=False), model.boost(progress=False)
    included = posterior.inclusion()
    return {
        "posterior": error(posterior, simulation, table.of_slopes),
        "boosting": error(boosted, simulation, table.of_slopes),
        **mistakes(included.index[included > 0.5], simulation),
        "warned": bool(posterior._problems),
        "problems": " ".join(posterior._problems),
    }


def table(executor):
    rows = []
    for source, c, p in ROWS:
        runs = replicate(executor, SETS, select_once, source, c, p)
        gaps = runs.posterior - runs.boosting
        print(*runs.problems[runs.warned], sep="\n")
        rows.append(
            {
                "design": f"{source.name}, {f'c = {c:g}, ' * (not source.of_slopes)}p = {p}",
                "posterior": runs.posterior.mean(),
                "boosting": runs.boosting.mean(),
                "difference": gaps.mean(),
                "se": gaps.sem(),
                "false": runs.false.mean(),
                "missed": runs.missed.mean(),
                "runs that warn": int(runs.warned.sum()),
            }
        )
    pictures.selection(results := pd.DataFrame(rows))
    return results

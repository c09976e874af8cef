"""The source papers' simulation tables: each one's design, and what their boosting did on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bayesmixed import simulate


class Row(NamedTuple):
    c: float  # the strength of the true terms
    p: int  # the number of candidates
    error: float
    false: float
    missed: float


class Table(NamedTuple):
    name: str
    design: Callable[..., simulate.Simulation]  # of c, p and a seed
    rows: list[Row]
    decimals: int = 2  # of its counts of terms
    of_slopes: bool = False  # its error is the slopes' median, and not the predictor's mean

    def row(self, c, p):
        return next(row for row in self.rows if (row.c, row.p) == (c, p))


def unscaled(c, p, seed):
    """Data with cluster scaling, under a formula without it."""
    simulation = simulate.scaled(c, p, seed, order=3)
    return replace(simulation, formula=simulation.formula.replace("1 + s(u1)", "1"))


def at_one_strength(design, c, p, seed):
    return design(p, seed)


LOW_CORRELATION = Table(
    "Reithinger 3.1",
    partial(simulate.additive, order=3),
    [
        Row(0.5, 3, 42.1, 0.0, 0.1),
        Row(0.5, 6, 48.7, 0.4, 0.1),
        Row(0.5, 15, 62.5, 0.9, 0.2),
        Row(0.5, 25, 73.1, 1.2, 0.3),
        Row(1, 3, 41.9, 0.0, 0.0),
        Row(1, 6, 42.8, 0.0, 0.0),
        Row(1, 15, 46.7, 0.2, 0.0),
        Row(1, 25, 50.4, 0.3, 0.0),
        Row(5, 3, 53.4, 0.0, 0.0),
        Row(5, 6, 55.4, 0.1, 0.0),
        Row(5, 15, 57.5, 0.2, 0.0),
        Row(5, 25, 58.5, 0.2, 0.0),
        Row(10, 3, 63.0, 0.0, 0.0),
        Row(10, 6, 63.0, 0.0, 0.0),
        Row(10, 15, 65.7, 0.1, 0.0),
        Row(10, 25, 66.6, 0.1, 0.0),
    ],
    decimals=1,
)
HIGH_CORRELATION = Table(
    "Reithinger 3.2",
    partial(simulate.additive, order=3, correlation=0.5),
    [
        Row(0.5, 3, 45.4, 0.0, 0.1),
        Row(0.5, 6, 50.5, 0.3, 0.1),
        Row(0.5, 15, 64.7, 0.8, 0.2),
        Row(0.5, 25, 72.3, 1.1, 0.2),
        Row(1, 3, 40.7, 0.0, 0.0),
        Row(1, 6, 42.1, 0.1, 0.0),
        Row(1, 15, 43.3, 0.1, 0.0),
        Row(1, 25, 46.4, 0.2, 0.0),
        Row(5, 3, 53.2, 0.0, 0.0),
        Row(5, 6, 53.7, 0.0, 0.0),
        Row(5, 15, 54.9, 0.1, 0.0),
        Row(5, 25, 56.5, 0.1, 0.0),
        Row(10, 3, 68.4, 0.0, 0.0),
        Row(10, 6, 69.0, 0.0, 0.0),
        Row(10, 15, 70.1, 0.1, 0.0),
        Row(10, 25, 73.5, 0.2, 0.0),
    ],
    decimals=1,
)
SCALED = Table(
    "Reithinger 4.2",
    partial(simulate.scaled, order=3),
    [
        Row(0.5, 3, 138.6, 0.0, 0.0),
        Row(0.5, 5, 142.0, 1.12, 0.85),
        Row(0.5, 15, 148.8, 1.73, 0.94),
        Row(0.5, 25, 162.0, 2.08, 0.97),
        Row(1, 3, 173.4, 0.0, 0.0),
        Row(1, 5, 174.0, 1.11, 0.91),
        Row(1, 15, 177.9, 1.98, 0.94),
        Row(1, 25, 179.5, 2.46, 0.94),
        Row(5, 3, 1505.0, 0.0, 0.0),
        Row(5, 5, 1552.8, 1.75, 0.19),
        Row(5, 15, 1720.0, 9.53, 0.23),
        Row(5, 25, 2056.7, 16.69, 0.27),
    ],
)
UNSCALED = Table(
    "Reithinger 4.2, without scaling",
    unscaled,
    [
        Row(0.5, 3, 143.5, 0.0, 0.0),
        Row(0.5, 5, 146.9, 0.66, 0.0),
        Row(0.5, 15, 155.5, 1.96, 0.0),
        Row(0.5, 25, 160.5, 2.55, 0.01),
        Row(1, 3, 201.1, 0.0, 0.0),
        Row(1, 5, 205.7, 0.32, 0.0),
        Row(1, 15, 228.1, 1.53, 0.0),
        Row(1, 25, 240.2, 2.16, 0.0),
        Row(5, 3, 2032.0, 0.0, 0.0),
        Row(5, 5, 2257.9, 1.44, 0.0),
        Row(5, 15, 3424.6, 2.89, 0.0),
        Row(5, 25, 4538.3, 3.46, 0.0),
    ],
)
COUNTS = Table(
    "Reithinger 6.1",
    partial(simulate.poisson_additive, order=3),
    [
        Row(0.5, 5, 15.4, 0.0, 0.4),
        Row(0.5, 10, 18.3, 1.2, 0.5),
        Row(0.5, 15, 21.8, 1.6, 1.0),
        Row(0.5, 20, 22.1, 2.2, 0.7),
        Row(0.7, 5, 13.4, 0.0, 0.0),
        Row(0.7, 10, 15.4, 1.2, 0.0),
        Row(0.7, 15, 17.8, 1.7, 0.1),
        Row(0.7, 20, 20.5, 2.4, 0.1),
        Row(1, 5, 14.1, 0.0, 0.0),
        Row(1, 10, 16.4, 1.3, 0.0),
        Row(1, 15, 13.8, 2.0, 0.0),
        Row(1, 20, 22.1, 2.9, 0.0),
    ],
    decimals=1,
)
BINARY = Table(
    "Reithinger 6.2",
    simulate.bernoulli_slopes,
    [
        Row(0.5, 5, 87.5, 0.0, 0.02),
        Row(0.5, 10, 102.6, 0.23, 0.02),
        Row(0.5, 15, 119.2, 0.36, 0.02),
        Row(0.5, 20, 123.9, 0.55, 0.02),
        Row(0.7, 5, 141.3, 0.0, 0.01),
        Row(0.7, 10, 170.8, 0.25, 0.01),
        Row(0.7, 15, 220.9, 0.57, 0.01),
        Row(0.7, 20, 244.1, 0.83, 0.01),
        Row(1, 5, 532.4, 0.0, 0.02),
        Row(1, 10, 535.7, 0.64, 0.02),
        Row(1, 15, 636.3, 1.49, 0.02),
        Row(1, 20, 698.5, 2.88, 0.02),
    ],
)
# Of their two columns, the one whose variances are updated by REML, as ours are by default.
COUNT_SLOPES = Table(
    "Tutz and Groll 1",
    partial(at_one_strength, simulate.poisson_linear),
    [
        Row(1, 3, 0.100, 0, 0),
        Row(1, 5, 0.101, 0.02, 0),
        Row(1, 10, 0.101, 0.04, 0),
        Row(1, 20, 0.108, 0.10, 0),
        Row(1, 50, 0.124, 0.30, 0),
    ],
    of_slopes=True,
)
BINARY_SLOPES = Table(
    "Tutz and Groll 2",
    partial(at_one_strength, simulate.bernoulli_linear),
    [
        Row(1, 3, 36.9, 0, 0.86),
        Row(1, 5, 36.9, 0.02, 0.86),
        Row(1, 10, 37.9, 0.10, 0.86),
        Row(1, 20, 35.1, 0.14, 0.72),
        Row(1, 50, 45.1, 0.46, 0.60),
    ],
    of_slopes=True,
)
TABLES = [
    LOW_CORRELATION,
    HIGH_CORRELATION,
    SCALED,
    UNSCALED,
    COUNTS,
    BINARY,
    COUNT_SLOPES,
    BINARY_SLOPES,
]

# Reithinger 4.1, by c and p: the means of the intercept's variance, the covariance and the
# scaling's variance, and from table 4.2 those of σ², with scaling and without.
VARIANCES = {
    (0.5, 3): (8.008, 0.209, 4.735, 0.603, 1.099),
    (0.5, 5): (8.002, 0.212, 4.752, 0.605, 1.096),
    (0.5, 15): (7.986, 0.195, 4.715, 0.610, 1.089),
    (0.5, 25): (7.837, 0.165, 4.393, 0.631, 1.085),
    (1, 3): (7.738, 0.124, 4.480, 0.610, 2.596),
    (1, 5): (7.736, 0.124, 4.482, 0.609, 2.593),
    (1, 15): (7.725, 0.123, 4.491, 0.607, 2.572),
    (1, 25): (7.717, 0.124, 4.515, 0.606, 2.561),
    (5, 3): (7.794, 0.134, 6.687, 1.006, 50.802),
    (5, 5): (7.779, 0.134, 6.691, 1.058, 50.473),
    (5, 15): (7.714, 0.123, 6.643, 1.181, 49.162),
    (5, 25): (7.638, 0.109, 6.676, 1.424, 47.894),
}

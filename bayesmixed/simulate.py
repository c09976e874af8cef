"""Seeded data from published simulation designs, with their truth.

The designs are those of Reithinger (2006), *Mixed Models based on Likelihood Boosting*; Tutz
(2001), *Generalized semiparametrically structured mixed models*; and Tutz and Groll, *Generalized
Linear Mixed Models Based on Boosting*. Each function returns a `Simulation`.

Examples
--------
The example of each name continues from this one.

>>> import bayesmixed as bm
>>> simulation = bm.simulate.additive(seed=1)
>>> fit = bm.Model(simulation.formula, simulation.data, simulation.family).reml()
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array, check_count
from bayesmixed.families.records import Given
from bayesmixed.families.table import find_family

__all__ = [
    "Simulation",
    "additive",
    "bernoulli_additive",
    "bernoulli_linear",
    "bernoulli_slopes",
    "poisson_additive",
    "poisson_linear",
    "scaled",
    "surfaces",
]

_Curve = tuple[Callable[[Array], Array], float, float]


@dataclass(frozen=True)
class Simulation:
    """A simulated data set.

    Attributes
    ----------
    data : DataFrame
        The response ``y``, the grouping column ``cluster``, and the covariates.
    formula, family : str
        The model with all candidate terms, for `Model`.
    predictor : Series
        The true predictor without cluster effects.
    components : DataFrame
        Each true term's part of it, by term label.
    coefficients : Series
        The true slope of each linear candidate.
    covariance : ndarray
        The covariance of the cluster effects.
    sigma : float or None
        The residual standard deviation.

    Examples
    --------
    >>> simulation = bm.simulate.poisson_linear(p=4, seed=1)
    >>> isinstance(simulation, bm.simulate.Simulation)
    True
    >>> simulation.formula, simulation.family, simulation.data.shape
    ('y ~ x1 + x2 + x3 + x4 + (1 | cluster)', 'poisson', (400, 6))
    >>> simulation.coefficients.tolist(), simulation.covariance.tolist(), simulation.sigma
    ([-4.0, -6.0, 10.0, 0.0], [[0.6]], None)
    >>> list(simulation.components), len(simulation.predictor)
    (['x1', 'x2', 'x3'], 400)
    """

    data: pd.DataFrame
    formula: str
    family: str
    predictor: pd.Series
    components: pd.DataFrame
    coefficients: pd.Series
    covariance: Array
    sigma: float | None


def additive(
    c: float = 1, p: int = 3, seed: int | None = None, *, order: int = 2, correlation: float = 0.1
) -> Simulation:
    """Gaussian curves in 80 clusters of 5 (Reithinger 2006, tables 3.1 and 3.2).

    Parameters
    ----------
    c : float
        The strength of the three true curves.
    p : int
        The number of candidate covariates.
    seed : int, optional
        Makes the data reproducible.
    order : int
        The order of the penalty in the formula.
    correlation : float
        That of any two covariates, from 0 to below 1. Table 3.2 has 0.5.

    Examples
    --------
    >>> list(bm.simulate.additive(p=5, seed=1).data)
    ['u1', 'u2', 'u3', 'u4', 'u5', 'cluster', 'y']
    """
    curves: list[_Curve] = [(np.sin, -3, 3), (np.cos, -2, 8), (np.square, -3, 3)]
    return _curves(curves, c, p, correlation, (80, 5), "gaussian", [[2]], 2**0.5, order, seed)


def scaled(c: float = 1, p: int = 3, seed: int | None = None, *, order: int = 2) -> Simulation:
    """66 clusters of 15 that scale a sine (Reithinger 2006, table 4.2); see `additive`.

    Examples
    --------
    >>> bm.simulate.scaled(seed=1).formula.endswith("(1 + s(u1) | cluster)")
    True
    """
    curves: list[_Curve] = [(np.sin, -3, 3), (np.cos, -2, 8), (np.cos, -3, 3)]
    covariance = [[8, 0.1], [0.1, 4]]
    return _curves(curves, c, p, 0.2, (66, 15), "gaussian", covariance, 0.6**0.5, order, seed)


def poisson_additive(
    c: float = 1, p: int = 5, seed: int | None = None, *, order: int = 2
) -> Simulation:
    """Counts with five curves, 40 clusters of 5 (Reithinger 2006, table 6.1); as `additive`.

    Examples
    --------
    >>> list(bm.simulate.poisson_additive(seed=1).components)
    ['s(u1)', 's(u2)', 's(u3)', 's(u4)', 's(u5)']
    """
    curves: list[_Curve] = [(np.sin, -3, 3), (np.cos, -2, 8), (np.square, -1, 1)]
    curves += [(lambda u: u**3, -1, 1), (lambda u: -(u**2), -1, 1)]
    return _curves(curves, c, p, 0.1, (40, 5), "poisson", [[0.6]], None, order, seed)


def poisson_linear(p: int = 3, seed: int | None = None) -> Simulation:
    """Counts with 3 true slopes among `p`, in 40 clusters of 10 (Tutz and Groll, table 1).

    Examples
    --------
    >>> bm.simulate.poisson_linear(p=4, seed=1).formula
    'y ~ x1 + x2 + x3 + x4 + (1 | cluster)'
    """
    return _slopes([-4, -6, 10], 0.3, p, "poisson", seed)


def bernoulli_linear(p: int = 3, seed: int | None = None) -> Simulation:
    """Binary rows with 3 true slopes among `p`, in 40 clusters of 10 (Tutz and Groll, table 2).

    Examples
    --------
    >>> bm.simulate.bernoulli_linear(p=4, seed=1).coefficients.tolist()
    [-5.0, -10.0, 15.0, 0.0]
    """
    return _slopes([-5, -10, 15], 0.1, p, "bernoulli", seed)


def bernoulli_slopes(c: float = 1, p: int = 5, seed: int | None = None) -> Simulation:
    """Binary rows with 5 true slopes among `p`, in 60 clusters of 5 (Reithinger 2006, table 6.2).

    `c` is their strength. The thesis gives no range or correlation for the covariates; here they
    are uniform from −1 to 1, with the correlation 0.1.

    Examples
    --------
    >>> bm.simulate.bernoulli_slopes(0.5, p=6, seed=1).coefficients.tolist()
    [1.0, 1.25, 1.5, 1.75, 2.0, 0.0]
    """
    check_count("p", p, 5)
    rng = np.random.default_rng(seed)
    data = _numbered("x", 2 * _uniforms(300, p, 0.1, rng) - 1)
    return _linear(data, [c * slope for slope in (2.0, 2.5, 3.0, 3.5, 4.0)], 5, "bernoulli", rng)


def bernoulli_additive(seed: int | None = None) -> Simulation:
    """A cluster-level treatment and sine in 80 binary clusters of 5 (Tutz 2001, table 2).

    The paper gives no range for the sine's covariate; here it is uniform on one period.

    Examples
    --------
    >>> bm.simulate.bernoulli_additive(seed=1).formula
    'y ~ x + s(w) + (1 | cluster)'
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.repeat([0.5, -0.5], 200)})
    data["w"] = np.repeat(rng.uniform(0, 2 * np.pi, 80), 5)
    components = {"x": data.x, "s(w)": np.sin(data.w)}
    return _finish(data, components, ["x", "s(w)"], {"x": 1.0}, 5, "bernoulli", [[1]], None, rng)


def surfaces(c: float = 1, seed: int | None = None, *, clusters: int = 4000) -> Simulation:
    """Three true surfaces among the 15 pairs of six covariates (Reithinger 2006, table 3.3).

    `c` is their strength, and each of the `clusters` has five rows.

    Examples
    --------
    >>> list(bm.simulate.surfaces(seed=1, clusters=100).components)
    ['te(u1, u2)', 'te(u3, u4)', 'te(u5, u6)']
    """
    check_count("clusters", clusters, 2)
    rng = np.random.default_rng(seed)
    data = _numbered("u", rng.uniform(-3, 3, (5 * clusters, 6)))
    bell = np.exp(-(data.u1**2 - data.u1 * data.u2 + data.u2**2) / 1.5) / (2 * np.pi * 0.75**0.5)
    components = {
        "te(u1, u2)": c * bell,
        "te(u3, u4)": c * np.sin(data.u3) * np.sin(data.u4),
        "te(u5, u6)": c * np.exp(data.u5) * data.u6,
    }
    terms = [f"te({a}, {b})" for a, b in itertools.combinations(data.columns, 2)]
    return _finish(data, components, terms, {}, 5, "gaussian", [[1]], 0.5**0.5, rng)


def _curves(
    curves: list[_Curve],
    c: float,
    p: int,
    correlation: float,
    shape: tuple[int, int],
    family: str,
    covariance: Sequence[Sequence[float]],
    sigma: float | None,
    order: int,
    seed: int | None,
) -> Simulation:
    check_count("p", p, len(curves))
    rng = np.random.default_rng(seed)
    low, high = np.array([curve[1:] for curve in curves] + [(-3, 3)] * (p - len(curves))).T
    data = _numbered("u", low + (high - low) * _uniforms(shape[0] * shape[1], p, correlation, rng))
    components = {f"s({u})": c * f(data[u]) for u, (f, _, _) in zip(data, curves, strict=False)}
    terms = [f"s({name}, k=17, order={order})" for name in data]
    return _finish(data, components, terms, {}, shape[1], family, covariance, sigma, rng)


def _slopes(slopes: list[float], reach: float, p: int, family: str, seed: int | None) -> Simulation:
    check_count("p", p, len(slopes))
    rng = np.random.default_rng(seed)
    data = _numbered("x", rng.uniform(-reach, reach, (400, p)))
    return _linear(data, slopes, 10, family, rng)


def _linear(
    data: pd.DataFrame, slopes: list[float], size: int, family: str, rng: np.random.Generator
) -> Simulation:
    true = dict(zip(data, slopes, strict=False))
    components = {name: slope * data[name] for name, slope in true.items()}
    coefficients = dict.fromkeys(data, 0.0) | true
    return _finish(data, components, list(data), coefficients, size, family, [[0.6]], None, rng)


def _uniforms(rows: int, p: int, correlation: float, rng: np.random.Generator) -> Array:
    """From a Gaussian copula, with the correlation that gives the uniforms the stated one."""
    if not 0 <= correlation < 1:
        raise ValueError(f"correlation must be at least 0 and below 1, not {correlation!r}.")
    latent = 2 * np.sin(np.pi * correlation / 6)
    common, specific = rng.normal(size=(rows, 1)), rng.normal(size=(rows, p))
    return special.ndtr(latent**0.5 * common + (1 - latent) ** 0.5 * specific)


def _numbered(letter: str, values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{letter}{j + 1}" for j in range(values.shape[1])])


def _finish(
    data: pd.DataFrame,
    components: dict[str, pd.Series],
    terms: list[str],
    coefficients: dict[str, float],
    size: int,
    family: str,
    covariance: Sequence[Sequence[float]],
    sigma: float | None,
    rng: np.random.Generator,
) -> Simulation:
    parts, matrix = pd.DataFrame(components), np.array(covariance, dtype=float)
    predictor, cluster = parts.sum(axis="columns"), np.arange(len(data)) // size
    noise = rng.normal(size=(cluster[-1] + 1, len(matrix)))
    effects = (noise @ np.linalg.cholesky(matrix).T)[cluster]
    total, bar = predictor.to_numpy() + effects[:, 0], "1"
    if len(matrix) > 1:
        total, bar = total + effects[:, 1] * parts.iloc[:, 0].to_numpy(), f"1 + {parts.columns[0]}"
    distribution = find_family(family)
    y = distribution.draw(Given(distribution.unlinked(total)[0], [sigma]), rng)
    formula = f"y ~ {' + '.join(terms)} + ({bar} | cluster)"
    data, slopes = data.assign(cluster=cluster, y=y), pd.Series(coefficients, dtype=float)
    return Simulation(data, formula, family, predictor, parts, slopes, matrix, sigma)

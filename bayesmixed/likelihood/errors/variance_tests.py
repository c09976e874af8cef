"""Restricted likelihood-ratio tests of a variance against zero, in Gaussian models.

Given the eigenvalues μ of the tested columns' information, the statistic's null distribution is
that of a few independent χ² variables (Crainiceanu and Ruppert 2004), which is simulated. Other
variances are held at their estimates, relative to σ², and the result is then approximate.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.equations import build_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.search.axes import Spectrum, with_free_noise

MAX_LEVELS = 3000


class Outcome(NamedTuple):
    statistic: float
    p_value: float
    exact: bool  # but for simulation error


def variance_tests(
    design: Design, theta: Theta, draws: int, rng: np.random.Generator
) -> dict[tuple[str, str], Outcome]:
    """For each smooth term, is it more than its trend, and there at all? For each grouping
    factor with one effect, is that there?"""
    structure, rows = design.structure, design.rows
    columns = design.columns()
    equations = build_equations(columns, design.precisions, design.y - rows.offset - design.centre)
    root, outcomes = PriorRoot.of(structure, theta), {}
    scale = theta.family[0] ** -2
    count = len(structure.hyperparameters) + sum(len(group.effects) for group in structure.groups)

    for term in structure.smooth_terms:
        whole = np.isin(np.arange(structure.width), structure.term_columns[term])
        questions = {"nonlinear": whole & ~structure.unpenalised, "any effect": whole}
        if not (whole & structure.unpenalised).any() or not questions["nonlinear"].any():
            del questions["nonlinear"]
        alone = count == structure.penalties[:, whole].any(axis=1).sum()
        for question, tested in questions.items():
            null = Factor(equations, root.holding(tested), scale)
            outcomes[term, question] = Outcome(
                *_test(design, null, np.flatnonzero(tested), draws, rng), alone
            )
    for index, group in enumerate(structure.groups):
        if len(group.effects) == 1 and len(group.levels) <= MAX_LEVELS:
            roots = theta.roots * (np.arange(len(structure.groups)) != index)[:, None, None]
            null = Factor(equations, PriorRoot.of(structure, theta.replace(roots=roots)), scale)
            effects = np.arange(structure.size)[structure.spans[index]]
            outcomes[group.label, "any effect"] = Outcome(
                *_test(design, null, effects, draws, rng), count == 1
            )
    return outcomes


def _information(null: Factor, tested: Array) -> tuple[Array, Array]:
    """The tested columns' information and score, with the null model integrated out."""
    if tested[0] < len(null.uneliminated):
        return null.information_about(tested), null.score(tested)
    clusters = null.equations.clusters
    assert clusters is not None
    cross = clusters.dense_cross()[0] * null.scale
    diagonal = np.diag(clusters.information.ravel() * null.scale)
    information = diagonal - cross[:, :-1] @ null.covariance @ cross[:, :-1].T
    return information, cross @ np.append(-null.uneliminated, 1)


def _test(
    design: Design, null: Factor, tested: Array, draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    freedom = design.count - null.root.flat.sum()
    values, squares = Spectrum.of(*_information(null, tested), resolution=1e-10)
    kept = np.arange(len(values))[::-1] < freedom - 1
    values, squares = values[kept], squares[kept]
    if not len(values):
        return 0.0, 1.0  # the other terms leave nothing of these columns to test
    grid = np.geomspace(1e-4 / values[-1], 1e4 / values[0], 400)

    def statistics(squares: Array, totals: Array) -> Array:
        spectrum = Spectrum(values, squares)
        gains = with_free_noise(spectrum.explained(grid), totals[:, None], freedom)
        return np.max(gains - spectrum.log_determinant(grid), axis=1).clip(0)

    observed = statistics(squares[None], np.array([null.squares]))[0]
    simulated = rng.standard_normal((draws, len(values))) ** 2
    totals = simulated.sum(axis=1) + rng.chisquare(freedom - len(values), draws)
    return observed, (1 + np.sum(statistics(simulated, totals) >= observed)) / (1 + draws)

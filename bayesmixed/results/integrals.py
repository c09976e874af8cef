"""The density of whole clusters under each draw, with their effects integrated out."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gammas import student_terms
from bayesmixed.families.records import Outcomes
from bayesmixed.families.rows import RowTerms
from bayesmixed.likelihood.rules import Spread, adaptive_rule
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.linear_predictor import covariate_draws, drawn_predictor
from bayesmixed.results.pointwise import check_cells, log_densities, row_densities
from bayesmixed.system.variances import group_root

# Points for each effect, by the number of effects. The first draws try all of these rules.
_RULES = {1: (5, 9, 21), 2: (4, 6, 9), 3: (3, 5)}
_TRIAL_DRAWS, _TOLERANCE = 20, 2e-3


class Integral(NamedTuple):
    """For one draw: each cluster's log-density, and its effects' posterior as weighted points."""

    log_density: Array
    effects: Array  # points by clusters by effects
    chances: Array  # points by clusters
    weights: Array  # a draw of a multivariate t's


def cluster_integrals(
    inference: DrawsInference,
    design: Design,
    group: int,
    rng: np.random.Generator,
    random_points: bool,
) -> Iterator[Integral]:
    """Integrate one factor's effects out of the rows, for the levels in `np.unique` of their codes.

    Gaussian and mass-point integrals are exact. Others use adaptive quadrature or, where the
    points must be `random_points` or there are over three effects, importance sampling.
    """
    check_cells(len(inference.result.coefficients), len(design.y))
    structure, result, family = inference.structure, inference.result, design.family
    predictor = drawn_predictor(inference, design.rows, int(rng.integers(2**62)), without=group)
    shape = predictor.centre.shape
    covariates = [np.broadcast_to(z, shape) for z in covariate_draws(inference, design.rows, group)]
    precisions = np.broadcast_to(predictor.precision, shape)
    codes = np.unique(design.rows.codes[group], return_inverse=True)[1]
    size, clusters = len(covariates), int(codes.max()) + 1
    modes, ones = np.zeros((clusters, size)), np.ones(clusters)
    robust = family.clusters == "student" and group == structure.order[-1]
    rules = [adaptive_rule(points, size) for points in _RULES.get(size, ())]

    for draw in tracked(range(shape[0]), "Integrating the clusters out"):
        root = group_root(structure, result.variances.roots[draw], group)
        parameters = result.variances.family[draw].copy()
        loadings = root.T @ np.array([z[draw] for z in covariates])
        outcomes = design.outcomes._replace(precision=design.outcomes.precision * precisions[draw])
        rows = _Rows(design, codes, predictor.centre[draw], loadings, parameters, outcomes)
        if result.mixture is not None:
            points = np.tile(result.mixture.locations[draw][:, None, None], (1, clusters, 1))
            logs = rows._replace(loadings=np.ones((1, len(codes)))).densities(points)
            yield _normalised(logs + np.log(result.mixture.masses[draw])[:, None], points, ones)
            continue
        modes, spread = rows.mode(modes)
        if family.is_linear:
            density, weights = rows.joint(modes[None])[0] + spread.log_volume, ones
            if robust:
                density, weights = rows.heavy_tailed(modes, density, rng)
            noise = (
                np.einsum("ia,iab->ib", rng.standard_normal(modes.shape), spread.inverse)
                / np.sqrt(weights)[:, None]
            )
            yield Integral(density, (modes + noise)[None] @ root.T, ones[None], weights)
            continue
        if random_points or not rules:
            nodes = 1.2 * rng.standard_normal((64, size))
            log_weights = size * np.log(1.2) + np.sum(nodes**2, axis=1) / 2 / 1.2**2 - np.log(64)
            yield rows.integral(modes, spread, root, nodes, log_weights)
            continue
        tried = rules if draw < _TRIAL_DRAWS else rules[:1]
        integrals = [rows.integral(modes, spread, root, *rule) for rule in tried]
        errors = [np.abs(own.log_density - integrals[-1].log_density).max() for own in integrals]
        rules = rules[int(np.argmax(np.less(errors, _TOLERANCE))) :]
        yield integrals[-1]


def unit_densities(
    inference: DrawsInference, design: Design, units: Array, factors: Collection[int], seed: int
) -> Array:
    """Draws by units: the joint log-density of each unit's rows; `units` numbers the data's rows.

    Of those `factors` whose levels lie within units, the largest is integrated out: in a nested
    design its many effects are the ones that draws alone would cover badly.
    """
    by_row, count = units[design.source], units.max() + 1
    for group in reversed(design.structure.order):
        _, first, codes = np.unique(
            design.rows.codes[group], return_index=True, return_inverse=True
        )
        if group in factors and (by_row[first][codes] == by_row).all():
            integrals = cluster_integrals(
                inference, design, group, np.random.default_rng(seed), False
            )
            return np.array(
                [np.bincount(by_row[first], part.log_density, count) for part in integrals]
            )
    return np.array(
        [np.bincount(units, row, count) for row in row_densities(inference, design, seed)]
    )


def _normalised(logs: Array, effects: Array, weights: Array) -> Integral:
    totals = special.logsumexp(logs, axis=0)
    return Integral(totals, effects, np.exp(logs - totals), weights)


class _Rows(NamedTuple):
    """The rows under one draw, as a function of their clusters' standardised effects."""

    design: Design
    codes: Array
    predictor: Array
    loadings: Array
    parameters: Array
    outcomes: Outcomes

    def _at(self, points: Array) -> Array:
        return self.predictor + np.einsum(
            "an,...na->...n", self.loadings, points[..., self.codes, :]
        )

    def densities(self, points: Array) -> Array:
        design, count = self.design, len(points)
        tiled = Outcomes(*(np.tile(part, count) for part in self.outcomes))
        by_row = log_densities(design.family, tiled, self._at(points).ravel(), self.parameters)
        by_row = np.nan_to_num(by_row, nan=-1e100).reshape(count, -1)
        return np.array([np.bincount(self.codes, design.weights * values) for values in by_row])

    def joint(self, points: Array) -> Array:
        return self.densities(points) - np.sum(points**2, axis=2) / 2

    def integral(
        self, modes: Array, spread: Spread, root: Array, nodes: Array, log_weights: Array
    ) -> Integral:
        points = modes + spread.shifts(nodes)
        logs = self.joint(points) + log_weights[:, None] + spread.log_volume
        return _normalised(logs, points @ root.T, np.ones(len(modes)))

    def mode(self, modes: Array) -> tuple[Array, Spread]:
        """Newton's method. An inexact mode only costs the rule efficiency."""
        design = self.design
        for _ in range(30):
            terms = RowTerms(
                design.family, self.outcomes, self._at(modes), self.parameters, design.weights
            )
            weights, score = np.nan_to_num(terms.weight), np.nan_to_num(terms.score)
            spread = Spread.of(self.codes, len(modes), self.loadings, weights)
            slope = (
                np.array([np.bincount(self.codes, score * row) for row in self.loadings]).T - modes
            )
            whitened = np.einsum("iab,ib->ia", spread.inverse, slope)
            step = np.einsum("ia,iab->ib", whitened, spread.inverse)
            if design.family.is_linear:
                return modes + step, spread
            modes = modes + step / np.abs(step).max(axis=1, keepdims=True).clip(1)
            if np.abs(whitened).max() < 0.05:
                break
        return modes, spread

    def heavy_tailed(
        self, modes: Array, normal: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """From the Gaussian log-density, the multivariate t's, and a draw of its weights."""
        (sigma, nu), weights = self.parameters, self.design.weights
        squares = np.bincount(
            self.codes, self.design.precisions * ((self.design.y - self._at(modes)) / sigma) ** 2
        )
        sizes, distances = np.bincount(self.codes, weights), squares + np.sum(modes**2, axis=1)
        student, _, means = student_terms(nu, sizes, distances)
        density = normal + student + (sizes * np.log(2 * np.pi) + distances) / 2
        shapes = (nu + sizes) / 2
        return density, rng.gamma(shapes, means / shapes)

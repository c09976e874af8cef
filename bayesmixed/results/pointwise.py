"""The density of observed rows under each draw: row by row, or whole clusters integrated out."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design, design_of_rows
from bayesmixed.design.frame import as_frame, read_columns
from bayesmixed.design.response import read_response
from bayesmixed.families.density import student_terms
from bayesmixed.likelihood.quadrature import normal_rule
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.predictors import covariate_draws, drawn_predictor
from bayesmixed.system.batched import cluster_sums
from bayesmixed.system.variances import group_root
from bayesmixed.terms.evaluate import Evaluator

MAX_POINTWISE = 3 * 10**8
_RULES = {1: 21, 2: 9, 3: 5}


def observed_design(design: Design, data: Any, weights: Array | None = None) -> Design:
    """Other complete rows, response included, under the fitted design's frozen terms."""
    frame = read_columns(as_frame(data), design.frame.columns)
    usable = frame.notna().all(axis="columns").to_numpy()
    if not usable.any():
        raise DataError("None of the given rows is complete, response included.")
    evaluator = Evaluator(frame[usable], dict(design.structure.learnt))
    response = read_response(design.structure.formula.response, design.family, evaluator)
    weights = np.ones(usable.sum()) if weights is None else weights[usable]
    found = design_of_rows(design.structure, design.family, frame, usable, response, weights)
    if not all(
        np.isfinite(part).all()
        for part in (found.y, found.rows.matrix, found.rows.offset, *found.rows.covariates)
    ):
        raise DataError("Some of the given rows have infinite or undefined terms. Drop them.")
    return found


def check_cells(draws: int, rows: int) -> None:
    if draws * rows > MAX_POINTWISE:
        raise ValueError(
            f"Draws times rows are {draws * rows:.1e} numbers, above the limit of "
            f"{MAX_POINTWISE:.0e}. Use fewer draws, or fewer rows at a time."
        )


def _log_density(
    design: Design, predictor: Array, parameters: Array, precision: Any = 1.0
) -> Array:
    trials = design.trials * precision
    density = design.family.terms(design.y, trials, predictor, parameters).log_density
    return design.weights * (density + design.family.base_measure(design.y, trials))


def row_densities(inference: DrawsInference, design: Design, seed: int) -> Array:
    """Draws by the data's rows, given their clusters' effects; a weight multiplies its row's."""
    check_cells(len(inference.result.coefficients), len(design.y))
    predictor = drawn_predictor(inference, design.rows, seed)
    precisions = np.broadcast_to(predictor.precision, predictor.centre.shape)
    densities = np.empty((len(predictor.centre), len(design.observed)))
    for draw in tracked(range(len(densities)), "Evaluating the rows"):
        parameters = inference.variances.family[draw].copy()
        by_row = _log_density(design, predictor.centre[draw], parameters, precisions[draw])
        densities[draw] = np.bincount(design.source, by_row)
    return densities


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
    robust = family.name == "cluster_t" and group == structure.order[-1]

    for draw in tracked(range(shape[0]), "Integrating the clusters out"):
        root, parameters = (
            group_root(structure, result.variances.roots[draw], group),
            result.variances.family[draw].copy(),
        )
        loadings = root.T @ np.array([z[draw] for z in covariates])
        rows = _Rows(design, codes, predictor.centre[draw], loadings, parameters, precisions[draw])
        if result.mixture is not None:
            points = np.tile(result.mixture.locations[draw][:, None, None], (1, clusters, 1))
            logs = rows._replace(loadings=np.ones((1, len(codes)))).densities(points)
            yield _normalised(logs + np.log(result.mixture.masses[draw])[:, None], points, ones)
            continue
        modes, white = rows.mode(modes)
        log_volume = np.log(np.einsum("iaa->ia", white)).sum(axis=1)
        if family.is_linear:
            density, weights = rows.joint(modes[None])[0] + log_volume, ones
            if robust:
                density, weights = rows.heavy_tailed(modes, density, rng)
            noise = (
                np.einsum("ia,iab->ib", rng.standard_normal(modes.shape), white)
                / np.sqrt(weights)[:, None]
            )
            yield Integral(density, (modes + noise)[None] @ root.T, ones[None], weights)
            continue
        if random_points or size not in _RULES:
            nodes = 1.2 * rng.standard_normal((64, size))
            log_weights = size * np.log(1.2) + np.sum(nodes**2, axis=1) / 2 / 1.2**2 - np.log(64)
        else:
            nodes, rule = normal_rule(_RULES[size], size)
            log_weights = np.log(rule) + np.sum(nodes**2, axis=1) / 2
        points = modes + np.einsum("ka,iab->kib", nodes, white)
        yield _normalised(
            rows.joint(points) + log_weights[:, None] + log_volume, points @ root.T, ones
        )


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
    precision: Array

    def _at(self, points: Array) -> Array:
        return self.predictor + np.einsum(
            "an,...na->...n", self.loadings, points[..., self.codes, :]
        )

    def densities(self, points: Array) -> Array:
        design, count = self.design, len(points)
        trials = design.trials * self.precision
        tiled = np.tile(design.y, count), np.tile(trials, count), self._at(points).ravel()
        by_row = design.family.terms(*tiled, self.parameters).log_density.reshape(count, -1)
        by_row = np.nan_to_num(by_row, nan=-1e100) + design.family.base_measure(design.y, trials)
        return np.array([np.bincount(self.codes, design.weights * values) for values in by_row])

    def joint(self, points: Array) -> Array:
        return self.densities(points) - np.sum(points**2, axis=2) / 2

    def mode(self, modes: Array) -> tuple[Array, Array]:
        """The modes, and R⁻¹ of the curvature. An inexact mode only costs the rule efficiency."""
        design, (clusters, size) = self.design, modes.shape
        for _ in range(30):
            terms = design.family.terms(
                design.y, design.trials * self.precision, self._at(modes), self.parameters
            )
            weights, score = (
                np.nan_to_num(part) * design.weights for part in (terms.weight, terms.score)
            )
            curvature = cluster_sums(self.codes, clusters, self.loadings, weights, self.loadings)
            white = np.linalg.inv(np.linalg.cholesky(np.eye(size) + curvature.transpose(2, 0, 1)))
            slope = (
                np.array([np.bincount(self.codes, score * row) for row in self.loadings]).T - modes
            )
            whitened = np.einsum("iab,ib->ia", white, slope)
            step = np.einsum("ia,iab->ib", whitened, white)
            if design.family.is_linear:
                return modes + step, white
            modes = modes + step / np.abs(step).max(axis=1, keepdims=True).clip(1)
            if np.abs(whitened).max() < 0.05:
                break
        return modes, white

    def heavy_tailed(
        self, modes: Array, normal: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """From the Gaussian log-density, the multivariate t's, and a draw of its weights."""
        (sigma, nu), weights = self.parameters, self.design.weights
        squares = np.bincount(
            self.codes, weights * ((self.design.y - self._at(modes)) / sigma) ** 2
        )
        sizes, distances = np.bincount(self.codes, weights), squares + np.sum(modes**2, axis=1)
        student = np.array(
            [student_terms(nu, *pair)[0] for pair in zip(sizes, distances, strict=True)]
        )
        density = normal + student + (sizes * np.log(2 * np.pi) + distances) / 2
        return density, rng.gamma((nu + sizes) / 2, 2 / (nu + distances))

"""The likelihood with the largest factor's effects integrated out, for many draws at once.

With effects La and a standard normal, the working model gives each cluster's a the mean R⁻ᵀc and
the precision RRᵀ, as in `partial_centring`. Both follow the draw. For a = R⁻ᵀ(c + v),

    Lᵢ = ∫ p(yᵢ | La) · φ(a) / det R dv,

and this integrand is nearly a standard normal density in v, which suits Gauss-Hermite rules.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import cluster_sums, product, repeated, transposed, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.structure import Structure
from bayesmixed.families.kernels import DENSITY
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.corrected.parts import Part, Parts, Working, add_logistic_rows
from bayesmixed.sampling.kernels.row_density import row_terms

_BLOCK_CELLS = 100_000  # draws times rows, of predictors held at once


class Values(NamedTuple):
    """Draws of all that the rows' likelihood depends on."""

    uneliminated: Array
    family: Array
    roots: Array  # of the largest factor

    @classmethod
    def of(cls, structure: Structure, uneliminated: Array, theta: Theta) -> "Values":
        roots = np.empty((len(uneliminated), 0, 0))
        if structure.groups:
            roots = structure.root_of(theta.roots, structure.order[-1]).copy()
        return cls(uneliminated, np.array(theta.family, order="C"), roots)

    def take(self, draws: slice | Array) -> "Values":
        return Values(*(np.ascontiguousarray(values[draws]) for values in self))


class Weighed(NamedTuple):
    logs: Array  # of the integrand: draws by points by clusters
    effects: Array  # draws by effects by points by clusters


@kernel
def _place(
    part: Part, predictor: Array, covariates: Array, root: Array, points: Array
) -> tuple[Array, Array]:
    """The effects at the points v, and the logarithm of φ(a)/det R there."""
    size, count, clusters = points.shape
    weights, residuals = part.working.weights, np.empty((1, len(predictor)))
    for row in range(len(predictor)):
        residuals[0, row] = part.working.response[row] - predictor[row]
    roots = repeated(root, size, clusters)
    information = cluster_sums(part.codes, clusters, covariates, weights, covariates)
    inverse, log_determinant = whitener(information, roots)
    target = cluster_sums(part.codes, clusters, covariates, weights, residuals)
    centre = product(inverse, product(transposed(roots), target))

    white, logs = np.empty(points.shape), np.empty((count, clusters))
    for point in range(count):
        for cluster in range(clusters):
            logs[point, cluster] = -log_determinant[cluster] / 2
        for effect in range(size):
            for cluster in range(clusters):
                white[effect, point, cluster] = (
                    centre[effect, 0, cluster] + points[effect, point, cluster]
                )
    standardised = product(transposed(inverse), white)
    for effect in range(size):
        for point in range(count):
            for cluster in range(clusters):
                logs[point, cluster] -= standardised[effect, point, cluster] ** 2 / 2
    return product(roots, standardised), logs


@kernel
def _add_rows(
    logs: Array, part: Part, predictor: Array, covariates: Array, effects: Array, family: Array
) -> None:
    """Add the clusters' log-likelihoods at each point."""
    codes, weights = part.codes.view(np.uint64), part.model.weights  # no check for negatives
    if part.has_shortcut:
        add_logistic_rows(logs, part.model.outcomes.y, codes, predictor, effects[0])
        return
    moved = np.empty(len(codes))
    for point in range(len(logs)):
        for row in range(len(codes)):
            moved[row] = predictor[row]
        for effect in range(len(effects)):
            covariate, by_cluster = covariates[effect], effects[effect, point]
            for row in range(len(codes)):
                moved[row] += covariate[row] * by_cluster[codes[row]]
        out = row_terms(part.model, part.model.outcomes, moved, family)[0]
        density, total = out[DENSITY], logs[point]
        for row in range(len(weights)):
            total[codes[row]] += weights[row] * density[row]


@kernel
def _weigh(
    part: Part, predictors: Array, covariates: Array, values: Values, points: Array
) -> Weighed:
    """`covariates` and `points` have a first axis of draws, or of length 1 if all share them."""
    _, size, count, clusters = points.shape
    logs = np.empty((len(predictors), count, clusters))
    effects = np.empty((len(predictors), size, count, clusters))
    for draw in range(len(predictors)):
        predictor, of_draw = predictors[draw], covariates[min(draw, len(covariates) - 1)]
        own_points = points[min(draw, len(points) - 1)]
        placed, sums = _place(part, predictor, of_draw, values.roots[draw], own_points)
        _add_rows(sums, part, predictor, of_draw, placed, values.family[draw])
        for point in range(count):
            for effect in range(size):
                for cluster in range(clusters):
                    effects[draw, effect, point, cluster] = placed[effect, point, cluster]
            for cluster in range(clusters):
                # Outside the link's domain, the density is zero.
                total = sums[point, cluster]
                logs[draw, point, cluster] = total if total < np.inf else -np.inf
    return Weighed(logs, effects)


def with_curves(part: Part, uneliminated: Array) -> Array:
    """The effects' covariates in each draw, or once for all if no curve is scaled."""
    if not part.curves.any():
        return part.covariates[None]
    covariates = np.tile(part.covariates, (len(uneliminated), 1, 1))
    for effect, (start, stop) in enumerate(part.curves):
        if stop:
            covariates[:, effect] *= uneliminated[:, start:stop] @ part.matrix[:, start:stop].T
    return covariates


def weigh(part: Part, values: Values, points: Array) -> Weighed:
    """The integrand at the points v, which are draws by effects by points by clusters."""
    predictors = values.uneliminated @ part.matrix.T
    predictors += part.offset
    return _weigh(part, predictors, with_curves(part, values.uneliminated), values, points)


def blocks_of(part: Part, draws: int, points: int) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // max(len(part.rows), points * part.clusters // 2), 1)
    return (slice(first, first + step) for first in range(0, draws, step))


def integrate(rule: Rule, part: Part, values: Values) -> tuple[Array, Array, Array]:
    """For each draw: the log-likelihood, and the nodes' posterior probabilities and effects."""
    points = np.repeat(rule.nodes.transpose(2, 0, 1)[None], part.clusters, axis=3)
    logs, effects = weigh(part, values, np.ascontiguousarray(points))
    totals, probabilities = rule.integrate(logs)
    return totals.sum(axis=1), probabilities, effects


def log_likelihoods(parts: Parts, working: Working, rule: Rule, values: Values) -> Array:
    """ℓ for each draw, but for the family's base measure."""
    count = len(values.uneliminated)
    # With few parts, the cores share the draws instead.
    batches = np.array_split(np.arange(count), min(1 + 7 // len(parts.all), count))

    def of_part(task: tuple[Array, Array]) -> Array:
        part, some, logs = parts.part(task[0], working), values.take(task[1]), np.zeros(count)
        for block in blocks_of(part, len(some.uneliminated), len(rule.nodes)):
            logs[task[1][block]] = integrate(rule, part, some.take(block))[0]
        return logs

    tasks = [(levels, draws) for levels in parts.all for draws in batches]
    return np.sum(on_all_cores(of_part, tasks, "Weighing the draws", False), axis=0)

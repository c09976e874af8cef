"""ℓ with its slopes and its curvature, as sums over clusters.

With s and W the slope and the negative curvature of a cluster's log-density given its effects, and
moments over the effects' posterior (Fisher's and Louis's identities),

    ∇ℓᵢ = E s,    −∇²ℓᵢ = E W − Var s.

The covariance of the effects La enters s only through aaᵀ, whose entries stand in for its slopes.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.batched import add, product, repeated
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.banded import half_gram
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import row_terms
from bayesmixed.design.structure import Structure
from bayesmixed.families.kernels import CURVATURE
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.nodes import (
    SETTLED,
    Linear,
    Working,
    add_densities,
    curvatures_along,
    direction_scores,
    gaussian_of,
    layer_values,
    linear_parts,
    place,
    settle,
    with_effects,
)
from bayesmixed.likelihood.expansion.parts import Clusters, Layers, Part
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.numerics.elementary import exp, log
from bayesmixed.numerics.products import add_product, dot


class Values(NamedTuple):
    """All that ℓ depends on: one point, or draws along a first axis."""

    uneliminated: Array
    family: Array
    root: Array  # of the largest factor

    @classmethod
    def of(cls, structure: Structure, uneliminated: Array, theta: Theta) -> "Values":
        root = np.empty((*uneliminated.shape[:-1], 0, 0))
        if structure.groups:
            root = structure.root_of(theta.roots, structure.order[-1])
        return cls(*(np.array(part, order="C") for part in (uneliminated, theta.family, root)))

    def theta(self, structure: Structure, others: Theta) -> Theta:
        """Of one point, with the other variances as given."""
        roots = others.roots.copy()
        for largest in structure.order[-1:]:
            structure.root_of(roots, largest)[:] = self.root
        return others.replace(family=self.family, roots=roots)

    def take(self, draws: slice | Array | int | None) -> "Values":
        return Values(*(np.ascontiguousarray(values[draws]) for values in self))


class Sums(NamedTuple):
    """The slopes are in β, in the logarithms of the family's parameters, and last those of aaᵀ."""

    value: float  # without the family's base measure
    slope: Array
    curvature: Array
    information: Array  # about the effects, in the working model
    clusters: float


def sums_of(rule: Rule, point: Values, with_curvature: bool, clusters: Clusters) -> Sums:
    layers = clusters.layers
    raw = layers.raw_coefficients(point.uneliminated)

    def of_part(part: Part) -> Sums:
        nodes = at_each_cluster(rule, part)
        value, slope, half, deviations, information = _part_sums(
            part, raw, point.family, point.root, nodes, rule.log_weights[:, 0], with_curvature
        )
        curvature = half + half.T - deviations.T @ deviations
        return Sums(value, slope, curvature, information @ part.counts, part.counts.sum())

    total = functools.reduce(_added, clusters.each(of_part))
    transform = layers.padded_transform
    curvature = transform.T @ total.curvature @ transform if with_curvature else total.curvature
    return total._replace(slope=total.slope @ transform, curvature=curvature)


def _added(first: Sums, second: Sums) -> Sums:
    return Sums(*map(operator.add, first, second))


def at_each_cluster(rule: Rule, part: Part) -> Array:
    """The rule's points, as effects by nodes by clusters."""
    return np.ascontiguousarray(np.repeat(rule.nodes.transpose(2, 0, 1), len(part.counts), axis=2))


def settled(
    layers: Layers, point: Values, part: Part, tolerance: float = SETTLED
) -> tuple[Working, Array]:
    """The working model at the effects' modes, and those as effects by clusters."""
    raw = layers.raw_coefficients(point.uneliminated)
    working, modes = _settled(part, raw, point.family, point.root, tolerance)
    return working, modes[:, 0]


def all_settled(design: Design, point: Values, tolerance: float = SETTLED) -> tuple[Working, Array]:
    """The same for all of a design's rows and clusters."""
    clusters, key = Clusters.of(design), (tolerance, *(part.tobytes() for part in point))
    if key in (last := design.once(_last_settled)):
        return last[key]
    whole = Working(*np.empty((2, len(design.rows.offset))))

    def of_part(part: Part) -> Array:
        working, of_clusters = settled(clusters.layers, point, part, tolerance)
        whole.weights[part.rows], whole.response[part.rows] = working
        return of_clusters

    modes = np.hstack(list(clusters.each(of_part)))
    last.clear()
    last[key] = whole, modes
    return whole, modes


def _last_settled(design: Design) -> dict[Any, tuple[Working, Array]]:
    """Several of a posterior's results need those at its mean."""
    return {}


@kernel
def _settled(
    part: Part, raw: Array, family: Array, root: Array, tolerance: float
) -> tuple[Working, Array]:
    return settle(part, linear_parts(part, layer_values(part, raw)), family, root, tolerance)


@kernel
def integrate(logs: Array, log_weights: Array) -> Array:
    """Each cluster's log integral. The log integrand, which is nodes by clusters, becomes the
    nodes' posterior probabilities."""
    count, clusters = logs.shape
    largest, totals = np.full(clusters, -1e300), np.zeros(clusters)
    for node in range(count):
        at_node, log_weight = logs[node], log_weights[node]
        for cluster in range(clusters):
            # Outside the link's domain, the density is zero.
            value = at_node[cluster] + log_weight if at_node[cluster] < np.inf else -np.inf
            at_node[cluster] = value
            largest[cluster] = value if value > largest[cluster] else largest[cluster]
    for node in range(count):
        at_node = logs[node]
        for cluster in range(clusters):
            at_node[cluster] = exp(at_node[cluster] - largest[cluster])
            totals[cluster] += at_node[cluster]
    for cluster in range(clusters):
        largest[cluster] += log(totals[cluster])
        totals[cluster] = 1 / totals[cluster]
    for node in range(count):
        at_node = logs[node]
        for cluster in range(clusters):
            at_node[cluster] *= totals[cluster]
    return largest


@kernel
def _by_row(part: Part, of_clusters: Array) -> Array:
    codes, values = part.codes.view(np.uint64), np.empty(len(part.model.weights))
    for row in range(len(values)):
        values[row] = of_clusters[codes[row]]
    return values


@kernel
def _multipliers(part: Part, effects: Array, node: int) -> Array:
    """Layers by rows: how fast each moves its direction."""
    multipliers = np.ones((len(part.directions), len(part.model.weights)))
    for layer in range(len(part.directions)):
        effect = part.scaled_by[layer]
        if effect >= 0:
            by_row = _by_row(part, effects[effect, node])
            for row in range(len(by_row)):
                multipliers[layer, row] = by_row[row]
    return multipliers


@kernel
def _add_expected(total: Array, chances: Array, values: Array, first: Array, second: Array) -> None:
    """A node that has no chance may lie outside the link's domain."""
    for row in range(len(total)):
        total[row] += chances[row] * values[row] * first[row] * second[row] if chances[row] else 0.0


@kernel
def _add_rows(totals: Array, owners: Array, part: Part, layer: int, factors: Array) -> None:
    """Add each of a layer's rows times its factor to its owner's total."""
    starts, places, values = part.starts[layer * len(factors) :], part.places, part.values
    for row in range(len(factors)):
        total, factor = totals[np.uint64(owners[row])], factors[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total[np.uint64(places[entry])] += factor * values[entry]


@kernel
def _node_terms(
    part: Part, linear: Linear, family: Array, effects: Array, logs: Array
) -> tuple[Array, Array]:
    """By nodes: the rows' `direction_scores`, and their curvature in the mean's predictor. The
    clusters' log-likelihoods are added to `logs`."""
    model, count = part.model, len(part.model.weights)
    directions = 1 + len(model.modelled_places) + len(family)
    scores, curvatures = np.zeros((len(logs), directions, count)), np.empty((len(logs), count))
    for node in range(len(logs)):
        moved = with_effects(part, linear, effects, node)
        out, parameters = row_terms(model, model.outcomes, moved, family)
        add_densities(logs[node], part, out)
        add(scores[node], 1.0, direction_scores(model, out, parameters))
        for row in range(count):
            curvatures[node, row] = out[CURVATURE, row] * model.weights[row]
    return scores, curvatures


@kernel
def _add_curvatures(
    blocks: Array,
    part: Part,
    predictor: Array,
    family: Array,
    terms: tuple[Array, Array],
    multipliers: Array,
    chances: Array,
) -> None:
    """Add one node's part of E W, below the diagonal of layers by layers by rows."""
    scores, of_mean = terms
    for direction in range(len(scores)):
        falls = scores
        if direction:
            falls = curvatures_along(part.model, predictor, family, scores, direction)
        for layer in range(len(blocks)):
            for lower in range(layer + 1):
                one, other = part.directions[layer], part.directions[lower]
                if max(one, other) == direction:
                    values = falls[min(one, other)] if direction else of_mean
                    first, second = multipliers[layer], multipliers[lower]
                    _add_expected(blocks[layer, lower], chances, values, first, second)


@kernel
def _squares(standardised: Array, chances: Array) -> tuple[Array, Array]:
    """The entries of aaᵀ, by nodes by clusters, less their means; and those means."""
    size, nodes, clusters = standardised.shape
    squares, means = np.empty((size**2, nodes, clusters)), np.zeros((size**2, clusters))
    for entry in range(size**2):
        left, right = standardised[entry // size], standardised[entry % size]
        for node in range(nodes):
            for cluster in range(clusters):
                squares[entry, node, cluster] = left[node, cluster] * right[node, cluster]
                means[entry, cluster] += chances[node, cluster] * squares[entry, node, cluster]
        for node in range(nodes):
            add(squares[entry, node], -1.0, means[entry])
    return squares, means


@kernel
def _part_sums(
    part: Part,
    raw: Array,
    family: Array,
    root: Array,
    points: Array,
    log_weights: Array,
    with_curvature: bool,
) -> tuple[float, Array, Array, Array, Array]:
    """ℓ and its slope; a half of E W; rows whose Gram matrix is Var s; and the information."""
    (size, nodes, clusters), count = points.shape, len(part.model.weights)
    layers, width = len(part.directions), len(raw) + size**2
    linear, roots = linear_parts(part, layer_values(part, raw)), repeated(root, size, clusters)
    gaussian = gaussian_of(part, settle(part, linear, family, root, SETTLED)[0], linear, roots)
    standardised, chances = place(gaussian, points)
    effects = product(roots, standardised)
    scores, of_mean = _node_terms(part, linear, family, effects, chances)
    logs = integrate(chances, log_weights)

    expected, ones = np.zeros((layers, count)), np.ones(count)
    blocks = np.zeros((layers * with_curvature, layers, count))
    for node in range(nodes):
        by_row, multipliers = _by_row(part, chances[node]), _multipliers(part, effects, node)
        for layer in range(layers):
            score = scores[node, part.directions[layer]]
            _add_expected(expected[layer], by_row, score, multipliers[layer], ones)
        if with_curvature:
            moved, terms = with_effects(part, linear, effects, node), (scores[node], of_mean[node])
            _add_curvatures(blocks, part, moved, family, terms, multipliers, by_row)

    repeats, slope, factors = _by_row(part, part.counts), np.zeros((1, width)), np.empty(count)
    for layer in range(layers):
        for row in range(count):
            factors[row] = expected[layer, row] * repeats[row]
        _add_rows(slope, np.zeros(count, np.int64), part, layer, factors)
        for lower in range(len(blocks)):
            for row in range(count):
                blocks[layer, lower, row] *= repeats[row]
    squares, means = _squares(standardised, chances)
    value = dot(logs, part.counts)
    add_product(slope[0, len(raw) :], means, 0, part.counts)

    width *= with_curvature
    deviations = np.zeros((nodes * with_curvature * (size > 0), clusters, width))
    for node in range(len(deviations)):
        spreads, multipliers = np.empty(clusters), _multipliers(part, effects, node)
        for cluster in range(clusters):
            spreads[cluster] = np.sqrt(chances[node, cluster] * part.counts[cluster])
            for entry in range(size**2):
                square = squares[entry, node, cluster]
                deviations[node, cluster, len(raw) + entry] = spreads[cluster] * square
        by_row = _by_row(part, spreads)
        for layer in range(layers):
            score, multiplier = scores[node, part.directions[layer]], multipliers[layer]
            for row in range(count):
                deviation = score[row] * multiplier[row] - expected[layer, row]
                factors[row] = by_row[row] * deviation if by_row[row] else 0.0
            _add_rows(deviations[node], part.codes, part, layer, factors)
    half = half_gram(part.starts, part.places, part.values, blocks, width)
    by_rows = deviations.reshape(len(deviations) * clusters, width)
    return value, slope[0], half, by_rows, gaussian.information

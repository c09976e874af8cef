"""The variance parameters in the samplers' coordinates θ, with their prior.

θ holds the logarithms of the family's parameters, of the smooths' τ and of the effects' standard
deviations, and then 2·artanh of each canonical partial correlation. Under an LKJ prior those
correlations are independent, with symmetric beta distributions (Lewandowski, Kurowicka and Joe).
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.variances import Variances, group_root, roots_shape, share_root
from bayesmixed.common import Array
from bayesmixed.compiled import bound, kernel
from bayesmixed.design.structure import Structure
from bayesmixed.priors.distribution import beta_shape, log_prior, prior_table
from bayesmixed.priors.record import Priors


class Hyper(NamedTuple):
    priors: Array  # a `prior_table` of the positive parameters
    parents: Array  # where the prior is of the ratio to another entry of θ; else -1
    beta_shapes: Array
    family_count: int
    smooth_count: int
    places: Array  # where each entry of the roots has its parameter in θ, or -1

    @property
    def size(self) -> int:
        return len(self.priors) + len(self.beta_shapes)


def make_hyper(structure: Structure, priors: Priors) -> Hyper:
    positive = [*priors.family, *priors.smooth]
    places = np.full(roots_shape(structure), -1)
    for share, deviations in zip(structure.shares, priors.deviations, strict=True):
        own = share_root(places, share)
        for effect, leader in enumerate(share.own.ties):
            own[effect, effect] = len(positive) if leader == effect else own[leader, leader]
            positive += [deviations[effect]] * (leader == effect)
    shapes: list[float] = []
    for share, correlation in zip(structure.shares, priors.correlations, strict=True):
        for i, j in share.own.pairs:
            share_root(places, share)[i, j] = len(positive) + len(shapes)
            shapes.append(beta_shape(correlation.parameters["eta"], share.own.blocks, j))
    table, parents = prior_table(positive), np.full(len(positive), -1)
    count = len(priors.family)
    positions = {s.label: count + index for index, s in enumerate(structure.shrinkages)}
    positions["sigma"] = 0
    for index, parent in enumerate(priors.parents):
        parents[count + index] = -1 if parent is None else positions[parent]
    return Hyper(
        table, parents, np.array(shapes, float), len(priors.family), len(priors.smooth), places
    )


@kernel
def unpack(theta: Array, hyper: Hyper) -> Variances:
    places = hyper.places
    roots = np.zeros(places.shape)
    for group in range(places.shape[0]):
        for i in range(places.shape[1]):
            if places[group, i, i] < 0:
                break
            remaining = np.exp(theta[places[group, i, i]])
            for j in range(i):
                if places[group, i, j] >= 0:
                    half = theta[places[group, i, j]] / 2
                    roots[group, i, j] = remaining * np.tanh(half)
                    remaining /= np.cosh(half)
            roots[group, i, i] = remaining
    cut = hyper.family_count
    return Variances(np.exp(theta[:cut]), np.exp(theta[cut : cut + hyper.smooth_count]), roots)


@kernel
def log_scale_prior(prior: Any, logarithm: float) -> tuple[float, float]:
    """The log-density of a positive parameter's logarithm, and its slope."""
    density, slope = log_prior(prior, np.exp(logarithm))
    return density + logarithm, slope * np.exp(logarithm) + 1


@kernel
def log_hyperprior(theta: Array, hyper: Hyper) -> tuple[float, Array]:
    """The log prior of θ up to a constant, and its gradient."""
    total, slopes = 0.0, np.zeros(len(theta))
    for index in range(len(hyper.priors)):
        parent = hyper.parents[index]
        logarithm = theta[index] - (theta[parent] if parent >= 0 else 0.0)
        density, slope = log_scale_prior(hyper.priors[index], logarithm)
        total += density
        slopes[index] += slope
        if parent >= 0:
            slopes[parent] -= slope
    for index in range(len(hyper.priors), len(theta)):
        shape = hyper.beta_shapes[index - len(hyper.priors)]
        total -= 2 * shape * np.log(np.cosh(theta[index] / 2))
        slopes[index] = -shape * np.tanh(theta[index] / 2)
    return total, slopes


@kernel
def with_prior(
    theta: Array, hyper: Hyper, variances: Variances, gradient: Variances
) -> tuple[float, Array]:
    """The log prior of θ, and the gradient in θ of it plus a function with `gradient`."""
    total, slopes = log_hyperprior(theta, hyper)
    for index in range(hyper.family_count):
        slopes[index] += gradient.family[index] * variances.family[index]
    for index in range(hyper.smooth_count):
        slopes[hyper.family_count + index] += gradient.smooth[index] * variances.smooth[index]
    places, roots = hyper.places, variances.roots
    for group in range(places.shape[0]):
        for i in range(places.shape[1]):
            if places[group, i, i] < 0:
                break
            later, squares = 0.0, 0.0
            for j in range(i, -1, -1):
                if j < i and places[group, i, j] >= 0:
                    half = theta[places[group, i, j]] / 2
                    own = gradient.roots[group, i, j] * np.sqrt(squares) / np.cosh(half)
                    slopes[places[group, i, j]] += (own - np.tanh(half) * later) / 2
                later += gradient.roots[group, i, j] * roots[group, i, j]
                squares += roots[group, i, j] ** 2
            slopes[places[group, i, i]] += later
    return total, slopes


def pack(structure: Structure, hyper: Hyper, variances: Variances) -> Array:
    """The inverse of `unpack`, for covariances of full rank."""
    theta = np.empty(hyper.size)
    leading = np.concatenate([variances.family, variances.smooth])
    theta[: len(leading)] = np.log(leading)
    for index, group in enumerate(structure.groups):
        root = group_root(structure, variances.roots, index)
        root = np.linalg.cholesky(root @ root.T)
        for i, row in enumerate(root):
            theta[hyper.places[index, i, i]] = np.log(np.linalg.norm(row))
        for i, j in group.pairs:
            theta[hyper.places[index, i, j]] = 2 * np.arctanh(
                root[i, j] / np.linalg.norm(root[i, j:])
            )
    return theta


def unpack_draws(thetas: Array, hyper: Hyper) -> Variances:
    """Unpack draws, one a row."""
    compiled = bound(unpack, hyper)
    draws = [compiled(theta) for theta in np.ascontiguousarray(thetas)]
    return Variances(*map(np.array, zip(*draws, strict=True)))

"""θ in the samplers' unconstrained coordinates, with its prior.

A *position* holds the logarithms of the family's parameters, of the penalties' and of the effects'
standard deviations, and then 2·artanh of each canonical partial correlation. Under an LKJ prior
those are independent, with symmetric beta distributions (Lewandowski, Kurowicka and Joe).
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Layout, Theta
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


class Unpacked(NamedTuple):
    """θ, or a gradient in it, as a kernel takes it: the views that `Theta` has."""

    family: Array
    penalty: Array
    roots: Array

    @classmethod
    def of(cls, theta: Theta) -> "Unpacked":
        return cls(theta.family, theta.penalty, theta.roots)


def make_hyper(structure: Structure, priors: Priors) -> Hyper:
    positive = [*priors.family, *priors.smooth]
    places = np.full(structure.roots_shape, -1)
    for term, sds in zip(structure.random_terms, priors.sds, strict=True):
        of_term = term.root_of(places)
        for effect, leader in enumerate(term.grouping.ties):
            of_term[effect, effect] = len(positive) if leader == effect else of_term[leader, leader]
            positive += [sds[effect]] * (leader == effect)
    shapes: list[float] = []
    for term, correlation in zip(structure.random_terms, priors.correlations, strict=True):
        for i, j in term.grouping.pairs:
            term.root_of(places)[i, j] = len(positive) + len(shapes)
            shapes.append(beta_shape(correlation.parameters["eta"], term.grouping.blocks, j))
    table, parents = prior_table(positive), np.full(len(positive), -1)
    count = len(priors.family)
    positions = {entry.key: count + index for index, entry in enumerate(structure.hyperparameters)}
    positions["sigma"] = 0
    for index, parent in enumerate(priors.parents):
        parents[count + index] = -1 if parent is None else positions[parent]
    return Hyper(
        table, parents, np.array(shapes, float), len(priors.family), len(priors.smooth), places
    )


@kernel
def unpack(position: Array, hyper: Hyper) -> Unpacked:
    places = hyper.places
    roots = np.zeros(places.shape)
    for group in range(places.shape[0]):
        for i in range(places.shape[1]):
            if places[group, i, i] < 0:
                break
            remaining = np.exp(position[places[group, i, i]])
            for j in range(i):
                if places[group, i, j] >= 0:
                    half = position[places[group, i, j]] / 2
                    roots[group, i, j] = remaining * np.tanh(half)
                    remaining /= np.cosh(half)
            roots[group, i, i] = remaining
    cut = hyper.family_count
    return Unpacked(np.exp(position[:cut]), np.exp(position[cut : cut + hyper.smooth_count]), roots)


@kernel
def log_scale_prior(prior: Any, logarithm: float) -> tuple[float, float]:
    """The log-density of a positive parameter's logarithm, and its slope."""
    density, slope = log_prior(prior, np.exp(logarithm))
    return density + logarithm, slope * np.exp(logarithm) + 1


@kernel
def log_hyperprior(position: Array, hyper: Hyper) -> tuple[float, Array]:
    """The log prior of θ up to a constant, and its gradient."""
    total, slopes = 0.0, np.zeros(len(position))
    for index in range(len(hyper.priors)):
        parent = hyper.parents[index]
        logarithm = position[index] - (position[parent] if parent >= 0 else 0.0)
        density, slope = log_scale_prior(hyper.priors[index], logarithm)
        total += density
        slopes[index] += slope
        if parent >= 0:
            slopes[parent] -= slope
    for index in range(len(hyper.priors), len(position)):
        shape = hyper.beta_shapes[index - len(hyper.priors)]
        total -= 2 * shape * np.log(np.cosh(position[index] / 2))
        slopes[index] = -shape * np.tanh(position[index] / 2)
    return total, slopes


@kernel
def with_prior(
    position: Array, hyper: Hyper, theta: Unpacked, gradient: Unpacked
) -> tuple[float, Array]:
    """The log prior of θ, and the gradient in θ of it plus a function with `gradient`."""
    total, slopes = log_hyperprior(position, hyper)
    for index in range(hyper.family_count):
        slopes[index] += gradient.family[index] * theta.family[index]
    for index in range(hyper.smooth_count):
        slopes[hyper.family_count + index] += gradient.penalty[index] * theta.penalty[index]
    places, roots = hyper.places, theta.roots
    for group in range(places.shape[0]):
        for i in range(places.shape[1]):
            if places[group, i, i] < 0:
                break
            later, squares = 0.0, 0.0
            for j in range(i, -1, -1):
                if j < i and places[group, i, j] >= 0:
                    half = position[places[group, i, j]] / 2
                    by_entry = gradient.roots[group, i, j] * np.sqrt(squares) / np.cosh(half)
                    slopes[places[group, i, j]] += (by_entry - np.tanh(half) * later) / 2
                later += gradient.roots[group, i, j] * roots[group, i, j]
                squares += roots[group, i, j] ** 2
            slopes[places[group, i, i]] += later
    return total, slopes


def pack(structure: Structure, hyper: Hyper, theta: Theta) -> Array:
    """The inverse of `unpack`, for covariances of full rank."""
    position = np.empty(hyper.size)
    leading = np.concatenate([theta.family, theta.penalty])
    position[: len(leading)] = np.log(leading)
    for index, group in enumerate(structure.groups):
        root = structure.root_of(theta.roots, index)
        root = np.linalg.cholesky(root @ root.T)
        for i, row in enumerate(root):
            position[hyper.places[index, i, i]] = np.log(np.linalg.norm(row))
        for i, j in group.pairs:
            position[hyper.places[index, i, j]] = 2 * np.arctanh(
                root[i, j] / np.linalg.norm(root[i, j:])
            )
    return position


def theta_at(position: Array, hyper: Hyper) -> Theta:
    return unpack_draws(position[None], hyper)[0]


def unpack_draws(positions: Array, hyper: Hyper) -> Theta:
    """Unpack draws, one a row."""
    layout = Layout(hyper.family_count, hyper.smooth_count, hyper.places.shape)
    return Theta(_flat_draws(np.array(positions, dtype=float, order="C"), hyper), layout)


@kernel
def _flat_draws(positions: Array, hyper: Hyper) -> Array:
    first = hyper.family_count + hyper.smooth_count
    values = np.empty((len(positions), first + hyper.places.size))
    for draw in range(len(positions)):
        theta = unpack(positions[draw], hyper)
        for index in range(first):
            cut = hyper.family_count
            values[draw, index] = theta.family[index] if index < cut else theta.penalty[index - cut]
        for index in range(hyper.places.size):
            values[draw, first + index] = theta.roots.flat[index]
    return values

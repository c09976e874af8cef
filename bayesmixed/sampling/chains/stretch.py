"""A last change of variables, from θ to the coordinates that NUTS moves in.

Below the size that the data could detect, an sd's likelihood is flat, so its logarithm has
a long left tail beside a narrow core, and chains that enter the tail stay long. With
sd = unit·sinh(k·softplus(t)), that tail is 1/k times shorter and all else is as before.
Then t is whitened by its curvature at the start, since nutpie adapts to scales only.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import add_product, add_transposed_product

Density = Callable[[Array], tuple[float, Array]]

_RATE = 0.35  # k


class Stretch(NamedTuple):
    """t = centre + root·x, for the leading coordinates of x."""

    units: Array  # zero where θ is t itself; negative where it is a log precision, −2·log sd
    centre: Array
    root: Array


@kernel
def unstretch(x: Array, stretch: Stretch) -> tuple[Array, float, Array, Array]:
    """The point with θ in front, the log Jacobian, θ's slopes in t, and the Jacobian's."""
    count, point, total = len(stretch.units), x.copy(), 0.0
    slopes, gradients, t = np.ones(count), np.zeros(count), stretch.centre.copy()
    add_product(t, stretch.root, 0, x[:count])
    for index in range(count):
        point[index] = t[index]
        if stretch.units[index] != 0:
            angle = _RATE * (max(t[index], 0.0) + np.log1p(np.exp(-abs(t[index]))))
            fraction = 1 / (1 + np.exp(-t[index]))
            power = 1.0 if stretch.units[index] > 0 else -2.0
            point[index] = power * np.log(abs(stretch.units[index]) * np.sinh(angle))
            slopes[index] = power * _RATE * fraction / np.tanh(angle)
            gradients[index] = 1 - fraction - 2 * _RATE * fraction / np.sinh(2 * angle)
            total += np.log(abs(slopes[index]))
    return point, total, slopes, gradients


@kernel
def unstretch_all(xs: Array, stretch: Stretch) -> tuple[Array, Array]:
    """The points and the log Jacobians, for one x a row."""
    points, jacobians = np.empty(xs.shape), np.empty(len(xs))
    for row in range(len(xs)):
        point, jacobians[row], _, _ = unstretch(xs[row], stretch)
        for index in range(len(point)):
            points[row, index] = point[index]
    return points, jacobians


@kernel
def stretch_gradient(gradient: Array, stretch: Stretch, slopes: Array, gradients: Array) -> None:
    """Turn a gradient in the point into that in x, Jacobian included."""
    for index in range(len(gradients)):
        gradients[index] += gradient[index] * slopes[index]
        gradient[index] = 0.0
    add_transposed_product(gradient[: len(gradients)], stretch.root, 0, gradients)


def stretched(density: Density, stretch: Stretch) -> Density:
    def in_x(x: Array) -> tuple[float, Array]:
        point, jacobian, slopes, gradients = unstretch(x, stretch)
        value, gradient = density(point)
        stretch_gradient(gradient, stretch, slopes, gradients)
        return value + jacobian, gradient

    return in_x


def fit_stretch(
    density: Density, position: Array, units: Array, size: int, least: float
) -> Stretch:
    """The stretch with x = 0 at the start, and unit curvature wherever that exceeded `least`."""
    centre, moved, count = position.copy(), units != 0, len(position)
    ratios = np.exp(position / np.where(units < 0, -2, 1))[moved] / np.abs(units[moved])
    centre[moved] = np.log(np.expm1(np.arcsinh(ratios) / _RATE))
    in_t = stretched(density, Stretch(units, centre, np.eye(count)))
    slope = in_t(np.zeros(size))[1]
    rows = [(slope - in_t(1e-4 * (np.arange(size) == index))[1])[:count] for index in range(count)]
    hessian = np.nan_to_num(np.reshape(rows, (count, count))) / 1e-4
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Stretch(units, centre, (vectors / np.sqrt(values.clip(least))) @ vectors.T)

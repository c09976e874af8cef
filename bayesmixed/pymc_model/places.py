"""Where a sampler starts a variable, and in which coordinates it moves it.

A place changes no distribution. It is a PyMC transform, with the tensors on which that depends.
PyMC hands a transform only its own variable's inputs, so those tensors become further inputs.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.interop.imports import import_quietly

pm = import_quietly("pymc")
pt = import_quietly("pytensor.tensor")
Transform: Any = pm.distributions.transforms.Transform

_RATE = 0.35  # the k of `_Stretched`, as in `sampling.chains.stretch`


class Place(NamedTuple):
    transform: Any
    start: Any
    inputs: tuple[Any, ...] = ()


def _tensors(inputs: tuple[Any, ...]) -> list[Any]:
    """A variable's inputs, of which a place's are the last, but for its random generator."""
    return [value for value in inputs if isinstance(value, pt.TensorVariable)]


class _Affine(Transform):
    """The variable is start + spread·v, along its last axis if it has one."""

    name = "shaped"

    @staticmethod
    def _times(matrix: Any, vector: Any) -> Any:
        return (matrix * vector[..., None, :]).sum(axis=-1) if vector.ndim else matrix * vector

    def forward(self, value: Any, *inputs: Any) -> Any:
        start, _, inverse, _ = _tensors(inputs)[-4:]
        return self._times(inverse, value - start)

    def backward(self, value: Any, *inputs: Any) -> Any:
        start, spread, _, _ = _tensors(inputs)[-4:]
        return start + self._times(spread, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        logs = _tensors(inputs)[-1] + pt.zeros_like(value)
        return logs.sum(axis=-1) if value.ndim else logs


class _Stretched(Transform):
    """An sd is unit·sinh(k·softplus(v)), where the data could just detect the unit.

    Below that, the likelihood is flat, and the logarithm would have a long tail beside a narrow
    core. This tail is shorter by the factor k.
    """

    name = "stretched"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.expm1(pt.arcsinh(value / _tensors(inputs)[-1]) / _RATE))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _tensors(inputs)[-1] * pt.sinh(_RATE * pt.softplus(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(
            _tensors(inputs)[-1] * _RATE * pt.cosh(_RATE * pt.softplus(value))
        ) - pt.softplus(-value)


def affine(centre: Any, spread: Any, inverse: Any, log_scales: Any) -> Place:
    """`log_scales` add up to the logarithm of the spread's determinant."""
    return Place(_Affine(), centre, (spread, inverse, log_scales))


def sd_at(start: Array, unit: Array) -> Place:
    return Place(_Stretched(), start, (unit,))


def positive_at(start: Array) -> Place:
    return Place(pm.distributions.transforms.log, start)


def chance_at(start: Array) -> Place:
    return Place(pm.distributions.transforms.logodds, start)


def simplex_at(start: Array) -> Place:
    return Place(pm.distributions.transforms.simplex, start)


def entry_of(place: Place, earlier: list[Any]) -> Place:
    """Of a vector that is made entry by entry: the next one's place, given the earlier ones."""
    index = len(earlier)
    if not isinstance(place.transform, _Affine):
        return Place(
            place.transform, place.start[index], tuple(value[index] for value in place.inputs)
        )
    inverse = place.inputs[1][index]  # lower triangular
    shift = sum(inverse[k] * (value - place.start[k]) for k, value in enumerate(earlier))
    scale = 1 / inverse[index]
    return affine(place.start[index] - scale * shift, scale, 1 / scale, np.log(abs(scale)))


def placed(distribution: str, name: str, place: Place | None, dims: Any, **parameters: Any) -> Any:
    """Add a variable with one of PyMC's distributions.

    The start is its support point. An initial value would bar ``pm.do`` and
    ``pm.compute_log_likelihood``, which copy the model.
    """
    kind, count = getattr(pm, distribution), len(parameters)
    # PyTensor would keep a round Python number, and so its logarithm, in single precision.
    parameters = {
        k: np.float64(value) if type(value) is float else value for k, value in parameters.items()
    }
    if place is None:
        return kind(name, dims=dims, **parameters)

    def prior(values: Any, size: Any = None) -> Any:
        return kind.dist(**dict(zip(parameters, values, strict=False)), size=size)

    return pm.CustomDist(
        name,
        *parameters.values(),
        *(pt.as_tensor(value).astype("float64") for value in (place.start, *place.inputs)),
        dist=lambda *values: prior(values, values[-1]),
        logp=lambda value, *values: pm.logp(prior(values), value),
        support_point=lambda variable, size, *values: values[count],
        ndim_supp=int(distribution == "Dirichlet"),
        default_transform=place.transform,
        class_name=distribution,
        dims=dims,
    )

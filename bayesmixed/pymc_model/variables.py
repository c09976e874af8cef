"""Named PyMC variables from priors. Importing this imports PyMC."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, check_choice
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels
from bayesmixed.interop.names import axis_name, part, position_axis, unused
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.pymc_model.places import Place, entry_of, placed

pm = import_quietly("pymc")
pt = import_quietly("pytensor.tensor")


def _names_in_use() -> set[str]:
    model = pm.modelcontext(None)
    return {*model.named_vars, *model.coords, *(value.name for value in model.value_vars)}


def free_name(name: str) -> str:
    """A name like this one that PyMC takes, and that the current model does not use yet."""
    return unused(f"{name}_" if name.endswith(":") else name, _names_in_use())


def array(distribution: str, name: str, place: Place | None, dims: Any, **values: Any) -> Any:
    """A variable with dimensions."""
    variable = placed(distribution, name, place, dims, **values)
    name_coordinates(variable, dims)
    return variable


def name_coordinates(variable: Any, dims: Any) -> None:
    """Give dimensions to the coordinates in which a transformed variable moves. Else nutpie would
    name them after the variable, and stumble over any comma."""
    model = pm.modelcontext(None)
    if "," in variable.name:
        value = model.rvs_to_values[variable]
        model.named_vars_to_dims[value.name] = (dims,) if isinstance(dims, str) else dims


def scalar(name: str, prior: Prior, place: Place | None = None) -> Any:
    return placed(prior.name, name, place, None, **prior.parameters)


def numbers(values: Any, name: str) -> Array:
    floats = np.asarray(values, dtype=float)
    if floats.ndim > 1 or not np.isfinite(floats).all():
        raise DataError(f"{name} must be one finite number a row. Drop incomplete rows first.")
    return floats


def each_prior(prior: Prior | Mapping[str, Prior], labels: list[str], support: str) -> list[Prior]:
    if not isinstance(prior, Mapping):
        prior = dict.fromkeys(labels, prior)
    for key in prior:
        check_choice("prior key", key, labels)
    return [check_support(prior.get(label), support, label) for label in labels]


def fixed_dimension(name: str, labels: Any) -> None:
    """With a length that can change, PyMC 5 would draw the dimension's variables from their priors
    whenever a posterior does not label it alike."""
    pm.modelcontext(None).add_coord(name, labels, length=pt.constant(len(labels), dtype="int64"))


def dimension(owner: str, role: str, labels: Iterable[Any], is_fixed: bool = True) -> str:
    """Declare a dimension, and return the name that variables use for it."""
    return named_dimension(axis_name(owner, role), labels, is_fixed)


def positions(size: int) -> str:
    return named_dimension(position_axis(size), range(size))


def named_dimension(name: str, labels: Iterable[Any], is_fixed: bool = True) -> str:
    """Under another name, if the model has this one with other labels."""
    model, labels = pm.modelcontext(None), tuple(level_labels(labels))
    taken = {other for other, values in model.coords.items() if values != labels}
    (fixed_dimension if is_fixed else model.add_coord)(name := unused(name, taken), labels)
    return name


def vector(
    name: str,
    priors: list[Prior],
    labels: list[str],
    dims: str,
    place: Place | None,
) -> Any:
    """One vector variable if the priors share a distribution, and else a stack of scalars."""
    first = priors[0]
    if all(prior.name == first.name for prior in priors):
        values = {key: np.array([p.parameters[key] for p in priors]) for key in first.parameters}
        return array(first.name, name, place, dims, **values)
    entries: list[Any] = []
    for label, prior in zip(labels, priors, strict=True):
        entries.append(
            scalar(free_name(part(name, label)), prior, place and entry_of(place, entries))
        )
        entries[-1].tag.known_as = part(name, label)
    return pm.Deterministic(name, pt.stack(entries), dims=dims)


def known_as(variable: Any) -> str:
    """The name that a free variable would have had if nothing had stood in the way."""
    return getattr(variable.tag, "known_as", variable.name)


def in_order(parts: list[tuple[Array, Any]]) -> Any:
    """Vectors, each with its entries' places, as one vector by rising place."""
    parts = sorted((part for part in parts if len(part[0])), key=lambda part: part[0][0])
    if not parts:
        return pt.zeros(0)
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    joined = pt.concatenate([values for _, values in parts])
    return joined if (np.diff(order) > 0).all() else joined[order]

"""Named PyMC variables from priors. Importing this imports PyMC."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, check_choice
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels
from bayesmixed.interop.names import part, unused
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.pymc_model.places import Place, entry_of, placed

pm = import_quietly("pymc")
pt = import_quietly("pytensor.tensor")

_for_nutpie = ContextVar("for_nutpie", default=True)


@contextmanager
def keeping_commas() -> Iterator[None]:
    """Build a model that nutpie will not sample, so that its names are just those of `idata`."""
    token = _for_nutpie.set(False)
    try:
        yield
    finally:
        _for_nutpie.reset(token)


def _without_commas(name: str) -> str:
    """nutpie splits the names of dimensions at commas."""
    return name.replace(",", ";") if _for_nutpie.get() else name


def _names_in_use() -> set[str]:
    model = pm.modelcontext(None)
    return {*model.named_vars, *model.coords, *(value.name for value in model.value_vars)}


def free_name(name: str) -> str:
    """A name like this one that PyMC takes, and that the current model does not use yet."""
    return unused(f"{name}_" if name.endswith(":") else name, _names_in_use())


def transformed(distribution: str, name: str, place: Place | None, dims: Any, **values: Any) -> Any:
    """A vector that a sampler moves in other coordinates. nutpie names a dimension after those, so
    it is drawn without commas."""
    if _without_commas(name) == name:
        return placed(distribution, name, place, dims, **values)
    drawn = placed(distribution, free_name(_without_commas(name)), place, dims, **values)
    drawn.tag.known_as = name
    return pm.Deterministic(name, drawn, dims=dims)


def unbounded(distribution: str, name: str, place: Place | None, dims: Any, **values: Any) -> Any:
    """A vector that keeps its name, commas and all, whether or not it has a place."""
    variable = placed(distribution, name, place, dims, **values)
    if place is not None:
        name_coordinates(variable)
    return variable


def name_coordinates(variable: Any) -> None:
    """Give a transformed variable's dimensions to the coordinates in which it moves. Else nutpie
    would name theirs after them, and stumble over any comma."""
    model = pm.modelcontext(None)
    if "," in variable.name:
        value = model.rvs_to_values[variable]
        model.named_vars_to_dims[value.name] = model.named_vars_to_dims[variable.name]


def scalar(name: str, prior: Prior, place: Place | None = None) -> Any:
    return placed(prior.name, name, place, None, **prior.parameters)


def numbers(values: Any, name: str) -> Array:
    array = np.asarray(values, dtype=float)
    if array.ndim > 1 or not np.isfinite(array).all():
        raise DataError(f"{name} must be one finite number a row. Drop incomplete rows first.")
    return array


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
    model, labels = pm.modelcontext(None), tuple(level_labels(labels))
    name = _without_commas(part(owner, role))
    taken = {other for other, values in model.coords.items() if values != labels}
    if name != part(owner, role):
        fixed_dimension(part(owner, role), labels)  # for looking the labels up
    (fixed_dimension if is_fixed else model.add_coord)(name := unused(name, taken), labels)
    return name


def vector(
    name: str,
    priors: list[Prior],
    labels: list[str],
    dims: str,
    place: Place | None,
    positive: bool = False,
) -> Any:
    """One vector variable if the priors share a distribution, and else a stack of scalars."""
    first = priors[0]
    if all(prior.name == first.name for prior in priors):
        values = {key: np.array([p.parameters[key] for p in priors]) for key in first.parameters}
        return (transformed if positive else unbounded)(first.name, name, place, dims, **values)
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
    parts = sorted((own for own in parts if len(own[0])), key=lambda own: own[0][0])
    if not parts:
        return pt.zeros(0)
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    joined = pt.concatenate([values for _, values in parts])
    return joined if (np.diff(order) > 0).all() else joined[order]

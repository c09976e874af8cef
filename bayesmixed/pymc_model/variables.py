"""Named PyMC variables from priors. Importing this imports PyMC."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, check_choice
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels
from bayesmixed.interop.names import part, unused
from bayesmixed.priors.distribution import Prior, check_support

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


def constrained(distribution: Callable[..., Any], name: str, *values: Any, **options: Any) -> Any:
    """A vector with bounds. nutpie names a dimension after it, so it is drawn without commas."""
    if _without_commas(name) == name:
        return distribution(name, *values, **options)
    drawn = distribution(free_name(_without_commas(name)), *values, **options)
    drawn.tag.known_as = name
    return pm.Deterministic(name, drawn, dims=options.get("dims"))


def scalar(name: str, prior: Prior, **options: Any) -> Any:
    return getattr(pm, prior.name)(name, **prior.parameters, **options)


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


def dimension(owner: str, role: str, labels: Iterable[Any]) -> str:
    """Declare a dimension, and return the name that variables use for it."""
    model, labels = pm.modelcontext(None), tuple(level_labels(labels))
    name = _without_commas(part(owner, role))
    taken = {other for other, values in model.coords.items() if values != labels}
    if name != part(owner, role):
        model.add_coord(part(owner, role), labels)  # for looking the labels up
    model.add_coord(name := unused(name, taken), labels)
    return name


def vector(
    name: str, priors: list[Prior], labels: list[str], dims: str, positive: bool = False
) -> Any:
    """One vector variable if the priors share a distribution, and else a stack of scalars."""
    first = priors[0]
    if all(prior.name == first.name for prior in priors):
        values = {key: np.array([p.parameters[key] for p in priors]) for key in first.parameters}
        if positive:
            return constrained(getattr(pm, first.name), name, dims=dims, **values)
        return getattr(pm, first.name)(name, dims=dims, **values)
    entries = []
    for label, prior in zip(labels, priors, strict=True):
        entries.append(scalar(free_name(part(name, label)), prior))
        entries[-1].tag.known_as = part(name, label)
    return pm.Deterministic(name, pt.stack(entries), dims=dims)


def known_as(variable: Any) -> str:
    """The name that a free variable would have had if nothing had stood in the way."""
    return getattr(variable.tag, "known_as", variable.name)

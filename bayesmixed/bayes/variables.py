"""Named PyMC variables from priors. Importing this imports PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmixed.bayes.compat import import_quietly
from bayesmixed.bayes.names import part
from bayesmixed.bayes.prior import Prior, check_support
from bayesmixed.common import Array, DataError, check_choice

pm = import_quietly("pymc")
pt = import_quietly("pytensor.tensor")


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


def dimension(owner: str, role: str, labels: Sequence[Any]) -> str:
    pm.modelcontext(None).add_coord(part(owner, role), list(labels))
    return part(owner, role)


def vector(name: str, priors: list[Prior], labels: list[str], dims: str) -> Any:
    """One vector variable if the priors share a distribution, and else a stack of scalars."""
    first = priors[0]
    if all(prior.name == first.name for prior in priors):
        values = {key: np.array([p.parameters[key] for p in priors]) for key in first.parameters}
        return getattr(pm, first.name)(name, dims=dims, **values)
    entries = [scalar(part(name, label), p) for label, p in zip(labels, priors, strict=True)]
    return pm.Deterministic(name, pt.stack(entries), dims=dims)

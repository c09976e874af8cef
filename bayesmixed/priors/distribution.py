"""Prior distributions, by their PyMC names."""

import math
from collections.abc import Callable
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from bayesmixed.common import Array, check_choice
from bayesmixed.compiled import kernel

# The shapes of log-density that `log_prior` knows, each with up to three numbers.
NORMAL, STUDENT, LAPLACE, GAMMA, LOG_NORMAL = range(5)


class _Distribution(NamedTuple):
    support: str
    defaults: dict[str, float | None]
    shape: Callable[..., tuple[float, float, float, float]]


_LOCATED: dict[str, float | None] = {"mu": 0.0, "sigma": 1.0}
_DISTRIBUTIONS = {
    "Normal": _Distribution("real", _LOCATED, lambda mu, sigma: (NORMAL, mu, sigma, 0)),
    "StudentT": _Distribution(
        "real", {"nu": None, **_LOCATED}, lambda nu, mu, sigma: (STUDENT, mu, sigma, nu)
    ),
    "Cauchy": _Distribution(
        "real", {"alpha": 0.0, "beta": None}, lambda alpha, beta: (STUDENT, alpha, beta, 1)
    ),
    "Laplace": _Distribution("real", {"mu": 0.0, "b": None}, lambda mu, b: (LAPLACE, mu, b, 0)),
    "HalfNormal": _Distribution("positive", {"sigma": 1.0}, lambda sigma: (NORMAL, 0, sigma, 0)),
    "HalfStudentT": _Distribution(
        "positive", {"nu": None, "sigma": 1.0}, lambda nu, sigma: (STUDENT, 0, sigma, nu)
    ),
    "HalfCauchy": _Distribution("positive", {"beta": None}, lambda beta: (STUDENT, 0, beta, 1)),
    "Exponential": _Distribution("positive", {"lam": None}, lambda lam: (GAMMA, 0, lam, 0)),
    "Gamma": _Distribution(
        "positive", {"alpha": None, "beta": None}, lambda alpha, beta: (GAMMA, alpha - 1, beta, 0)
    ),
    "InverseGamma": _Distribution(
        "positive", {"alpha": None, "beta": None}, lambda alpha, beta: (GAMMA, -alpha - 1, 0, beta)
    ),
    "LogNormal": _Distribution("positive", _LOCATED, lambda mu, sigma: (LOG_NORMAL, mu, sigma, 0)),
    "LKJ": _Distribution("correlation", {"eta": None}, lambda eta: (0, 0, 0, 0)),
}


class Prior:
    """A prior distribution.

    Parameters
    ----------
    name : str
        For a coefficient: ``Normal``, ``StudentT``, ``Cauchy`` or ``Laplace``. For a standard
        deviation or another positive parameter: ``HalfNormal``, ``HalfStudentT``, ``HalfCauchy``,
        ``Exponential``, ``Gamma``, ``InverseGamma`` or ``LogNormal``. For correlations: ``LKJ``.
    **parameters : float
        The distribution's parameters, named as in PyMC.

    Examples
    --------
    >>> Prior("HalfNormal", sigma=2)
    HalfNormal(sigma=2)
    """

    def __init__(self, name: str, *unnamed: NoReturn, **parameters: float) -> None:
        check_choice("prior distribution", name, _DISTRIBUTIONS)
        defaults = _DISTRIBUTIONS[name].defaults
        if unnamed:
            spelt = ", ".join(f"{key}=..." for key in defaults)
            raise TypeError(f"Give a prior's parameters by name: Prior({name!r}, {spelt}).")
        for key in parameters:
            check_choice(f"parameter of {name}:", key, defaults)
        self._name = name
        self._parameters: dict[str, float] = {}
        for key, value in (defaults | parameters).items():
            signed = key == "mu" or (name, key) == ("Cauchy", "alpha")
            if not (isinstance(value, Real) and math.isfinite(value) and (signed or value > 0)):
                kind = "finite" if signed else "positive"
                raise ValueError(
                    f"The {name} prior needs a {kind} number for {key}, not {value!r}."
                )
            self._parameters[key] = float(value)

    @property
    def name(self) -> str:
        """The distribution's name."""
        return self._name

    @property
    def parameters(self) -> MappingProxyType[str, float]:
        """Its parameters, defaults included."""
        return MappingProxyType(self._parameters)

    def __repr__(self) -> str:
        values = ", ".join(f"{key}={value:.4g}" for key, value in self._parameters.items())
        return f"{self._name}({values})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self._name, *self._parameters.values()))


def check_support(prior: Any, support: str, target: str) -> Prior:
    """Refuse a prior that does not suit a real, positive or correlation parameter."""
    if not isinstance(prior, Prior):
        raise TypeError(f"The prior for {target} must be a bayesmixed.Prior, not {prior!r}.")
    if _DISTRIBUTIONS[prior.name].support != support:
        suitable = [name for name, entry in _DISTRIBUTIONS.items() if entry.support == support]
        raise ValueError(f"{prior.name} does not suit {target}. Use one of: {', '.join(suitable)}.")
    return prior


def beta_shape(eta: float, blocks: Array, earlier: int) -> float:
    """Under LKJ(η), the beta shape of an effect's partial correlations with the later ones."""
    return eta + (int((blocks[earlier:] == blocks[earlier]).sum()) - 2) / 2


def prior_table(priors: list[Prior]) -> Array:
    """The priors as rows for `log_prior`."""
    rows = [_DISTRIBUTIONS[prior.name].shape(**prior.parameters) for prior in priors]
    return np.array(rows, dtype=float).reshape(-1, 4)


@kernel
def log_prior(row: Array, value: float) -> tuple[float, float]:
    """A prior's log-density, up to a constant, and its slope."""
    shape, first, second, third = row[0], row[1], row[2], row[3]
    if shape == GAMMA:
        density = first * np.log(value) - second * value - third / value
        return density, first / value - second + third / value**2
    if shape == LOG_NORMAL:
        z = (np.log(value) - first) / second
        return -0.5 * z**2 - np.log(value), -(z / second + 1) / value
    z = (value - first) / second
    if shape == NORMAL:
        return -0.5 * z**2, -z / second
    if shape == LAPLACE:
        return -abs(z), -np.sign(z) / second
    return -0.5 * (third + 1) * np.log1p(z**2 / third), -(third + 1) * z / (third + z**2) / second

"""A model's priors: defaults that scale with the data, and the user's in their place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.bayes.prior import Prior, check_support, prior_table
from bayesmixed.common import Array, check_choice
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Grouping
from bayesmixed.system.factor import NormalPrior

DEFAULT_CORRELATION = Prior("LKJ", eta=2)


def default_coefficient(scale: float, centre: float = 0.0) -> Prior:
    return Prior("Normal", mu=centre, sigma=2.5 * scale)


def default_deviation(scale: float) -> Prior:
    return Prior("HalfStudentT", nu=3, sigma=scale)


@dataclass(frozen=True)
class Priors:
    """`coefficients` are the priors of `combinations` times the unpenalised coefficients.

    A default is on the standardised coefficient; a user's is on the one that ``coef()`` reports.
    """

    coefficients: list[Prior]
    combinations: Array
    family: list[Prior]
    smooth: list[Prior]
    deviations: list[list[Prior]]
    correlations: list[Prior]
    described: list[tuple[str, str]]

    @property
    def all_normal(self) -> bool:
        return all(prior.name == "Normal" for prior in self.coefficients)

    def as_normal(self, unpenalised: Array) -> NormalPrior:
        """The coefficients' priors, with normal stand-ins for those of other shapes."""
        _, centres, scales, _ = prior_table(self.coefficients).T
        scales = scales * [1 if prior.name == "Normal" else 3 for prior in self.coefficients]
        matrix = np.zeros((len(scales), len(unpenalised)))
        matrix[:, unpenalised] = self.combinations / scales[:, None]
        return NormalPrior(matrix, centres / scales)


def _deviation_keys(group: Grouping, effect: str) -> tuple[str, str]:
    return f"sd({effect}|{group.name})", f"sd({group.name})"


def _squeezed(key: Any) -> str:
    return str(key).replace(" ", "")


def groups_to_uncentre(design: Design, given: Mapping[str, Prior]) -> list[str]:
    """The factors for which the user's priors would not hold for the centred effects."""
    keys, names = set(map(_squeezed, given)), []
    for group in design.structure.groups:
        moved = np.flatnonzero(np.triu(group.transform, 1).any(axis=1))
        affected = [
            key for effect in moved for key in _deviation_keys(group, group.effects[effect])
        ]
        if affected and keys & set(map(_squeezed, [*affected, f"cor({group.name})"])):
            names.append(group.name)
    return names


class _Chooser:
    """Picks each parameter's prior, and keeps track of the keys on offer."""

    def __init__(self, given: Mapping[str, Prior]) -> None:
        self.given = {_squeezed(key): prior for key, prior in given.items()}
        self.offered: list[str] = []
        self.described: list[tuple[str, str]] = []

    def choose(self, support: str, default: Prior, keys: tuple[str, ...], note: str = "") -> Prior:
        self.offered += keys
        for key in keys:
            if _squeezed(key) in self.given:
                default, note = check_support(self.given[_squeezed(key)], support, keys[0]), ""
                break
        self.described.append((keys[0], f"{default}{note}"))
        return default


def resolve_priors(design: Design, given: Mapping[str, Prior]) -> Priors:
    structure, scale, chooser = design.structure, design.spread, _Chooser(given)
    fixed = structure.fixed
    combinations = np.eye(structure.unpenalised.sum())
    coefficients = []
    for index, column in enumerate(fixed.parametric.columns):
        constant = fixed.constant[index]
        default = default_coefficient(
            scale * (1 + fixed.thresholds[index]), design.centre * constant
        )
        note = ", at the covariates' means" if constant else ", standardised"
        keys: tuple[str, ...] = (column.label, column.term)
        if column.label in design.family.parameters:
            keys = (f"coef({column.label})",)
        coefficients.append(chooser.choose("real", default, keys, note))
        if coefficients[-1] is not default:
            combinations[index, : fixed.size] = fixed.transform[index]

    smooth = []
    for term in structure.smooths:
        if term.basis.free:
            trend = chooser.choose("real", default_coefficient(scale), (f"trend({term.label})",))
            coefficients += [trend] * term.basis.free
        keys = (term.label, f"sd({term.label})")
        smooth.append(chooser.choose("positive", default_deviation(scale), keys))

    deviations, correlations = [], []
    for group in structure.groups:
        own = []
        for index, effect in enumerate(group.effects):
            size = 1.0 if group.scales[index] >= 0 else scale / group.spreads[index]
            note = ", at the covariates' means" * bool(group.transform[index, index + 1 :].any())
            keys = (
                (f"gap({group.name})",)
                if group.spec.mass_points
                else _deviation_keys(group, effect)
            )
            own.append(chooser.choose("positive", default_deviation(size), keys, note))
        deviations.append(own)
        correlations.append(
            chooser.choose("correlation", DEFAULT_CORRELATION, (f"cor({group.name})",))
            if group.pairs
            else DEFAULT_CORRELATION
        )

    defaults = {
        "sigma": default_deviation(design.response_spread),
        "nu": Prior("Gamma", alpha=2, beta=0.1),
        "alpha": Prior("InverseGamma", alpha=0.4, beta=0.3),
    }
    family = [
        chooser.choose(
            "positive", defaults.get(name, default_deviation(2.5)), (name, name.split("[")[0])
        )
        for name in design.family.parameters
    ]
    for key in given:
        if _squeezed(key) not in map(_squeezed, chooser.offered):
            check_choice("prior key", key, chooser.offered)
    return Priors(
        coefficients, combinations, family, smooth, deviations, correlations, chooser.described
    )

"""A model's priors: defaults that scale with the data, and the user's in their place."""

from collections.abc import Mapping

import numpy as np

from bayesmixed.common import find_label, squeezed
from bayesmixed.design.design import Design
from bayesmixed.design.grouping import Grouping
from bayesmixed.priors.defaults import (
    DEFAULT_CORRELATION,
    chosen_prior,
    default_coefficient,
    default_deviation,
)
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.priors.record import Priors
from bayesmixed.priors.selection import selection_prior


def _deviation_keys(group: Grouping, effect: str) -> tuple[str, str]:
    return f"sd({effect}|{group.name})", f"sd({group.name})"


def groups_to_uncentre(design: Design, given: Mapping[str, Prior]) -> list[str]:
    """The factors for which the user's priors would not hold for the centred effects."""
    keys, names = set(map(squeezed, given)), []
    for group in design.structure.groups:
        moved = np.flatnonzero(np.triu(group.transform, 1).any(axis=1))
        affected = [
            key for effect in moved for key in _deviation_keys(group, group.effects[effect])
        ]
        if affected and keys & set(map(squeezed, [*affected, f"cor({group.name})"])):
            names.append(group.name)
    return names


class _Chooser:
    """Picks each parameter's prior, and keeps track of the keys on offer."""

    def __init__(self, given: Mapping[str, Prior]) -> None:
        self.given = {squeezed(key): prior for key, prior in given.items()}
        self.offered: list[str] = []
        self.described: list[tuple[str, str]] = []

    def choose(self, support: str, default: Prior, keys: tuple[str, ...], note: str = "") -> Prior:
        self.offered += keys
        for key in keys:
            if squeezed(key) in self.given:
                default, note = check_support(self.given[squeezed(key)], support, keys[0]), ""
                break
        self.described.append((keys[0], f"{default}{note}"))
        return default


def resolve_priors(design: Design, given: Mapping[str, Prior], strict: bool = True) -> Priors:
    """Unless `strict`, keys that name nothing are passed over: a fold may lack a level."""
    structure, scale, chooser = design.structure, design.spread, _Chooser(given)
    fixed = structure.fixed
    free = np.flatnonzero(structure.unpenalised[: fixed.size]).tolist()
    combinations = np.eye(structure.unpenalised.sum())
    coefficients = []
    for place, index in enumerate(free):
        column, constant = fixed.parametric.columns[index], fixed.constant[index]
        default = default_coefficient(
            scale * (1 + fixed.thresholds[index]), design.intercept * constant
        )
        note = ", at the covariates' means" if constant else ", standardised"
        keys: tuple[str, ...] = (column.label, column.term)
        if column.label in design.family.parameters:
            keys = (f"coef({column.label})",)
        coefficients.append(chooser.choose("real", default, keys, note))
        if coefficients[-1] is not default:
            if np.abs(np.delete(fixed.transform[index], free)).max(initial=0) > 1e-9:
                raise ValueError(
                    f"With select=True, a prior for {column.label} would tie down the selected "
                    "terms too. Centre the covariates exactly, or keep the default."
                )
            combinations[place, : len(free)] = fixed.transform[index, free]
    for term in structure.smooths:
        if count := structure.unpenalised[term.trend].sum():
            coefficients += [
                chooser.choose(
                    "real",
                    default_coefficient(scale),
                    (f"trend({term.label})", f"trend({term.term})"),
                )
            ] * count

    smooth, parents = [], []
    for shrinkage in structure.shrinkages:
        default, parent = default_deviation(scale), None
        if structure.select:
            default, parent = selection_prior(design, shrinkage)
        keys = (f"sd({shrinkage.label})", shrinkage.label)
        owners = [smooth.term for smooth in structure.smooths if smooth.penalised == shrinkage.span]
        keys += tuple(key for term in owners for key in (f"sd({term})", term))
        note = {None: "", "sigma": " times sigma"}.get(parent, f" times sd({parent})")
        smooth.append(chooser.choose("positive", default, keys, note))
        parents.append(parent if smooth[-1] is default else None)

    deviations, correlations = [], []
    for group in structure.groups:
        own: list[Prior] = []
        for index, effect in enumerate(group.deviations):
            if group.ties[index] < index:
                own.append(own[group.ties[index]])
                continue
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

    family = [
        chooser.choose("positive", chosen_prior(guide.prior), (name, name.split("[")[0]))
        for name, guide in zip(design.family.parameters, design.guides, strict=True)
    ]
    for key in given if strict else ():
        find_label("prior key", key, chooser.offered)
    return Priors(
        coefficients,
        combinations,
        family,
        smooth,
        parents,
        deviations,
        correlations,
        chooser.described,
    )

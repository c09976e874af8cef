"""A model's priors: defaults that scale with the data, and the user's in their place."""

from collections.abc import Mapping

import numpy as np

from bayesmixed.common import Array, find_label, squeezed
from bayesmixed.design.design import Design
from bayesmixed.design.joining import Share
from bayesmixed.design.structure import wrapped
from bayesmixed.priors.defaults import (
    DEFAULT_CORRELATION,
    chosen_prior,
    default_coefficient,
    default_deviation,
    held_deviation,
)
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.priors.record import Priors
from bayesmixed.priors.selection import selection_prior


def _size_keys(design: Design, share: Share, effect: str) -> tuple[str, ...]:
    return tuple(share.prefix + key for key in design.population.prior_keys(share.own.name, effect))


def _correlation_key(share: Share) -> str:
    return wrapped("cor", share.name, share.prefix)


def shares_to_uncentre(design: Design, given: Mapping[str, Prior]) -> list[str]:
    """The effects for which the user's priors would not hold if they were centred."""
    keys, names = set(map(squeezed, given)), []
    for share in design.structure.shares:
        moved = np.flatnonzero(np.triu(share.own.transform, 1).any(axis=1))
        affected = [key for k in moved for key in _size_keys(design, share, share.own.effects[k])]
        if affected and keys & set(map(squeezed, [*affected, _correlation_key(share)])):
            names.append(share.name)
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
    chooser, shares = _Chooser(given), design.structure.shares
    coefficients, combinations, _ = _of_coefficients(design, chooser)
    smooth, parents = _of_shrinkages(design, chooser)
    deviations, correlations = [], []
    for share in shares:
        deviations.append(_of_deviations(design, share, chooser))
        correlation, keys = DEFAULT_CORRELATION, (_correlation_key(share),)
        correlations.append(
            chooser.choose("correlation", correlation, keys) if share.own.pairs else correlation
        )
    family = [
        chooser.choose(own.support, chosen_prior(guide.prior), (own.name, own.name.split("[")[0]))
        for own, guide in zip(design.family.constants, design.guides, strict=True)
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


def _of_coefficients(design: Design, chooser: _Chooser) -> tuple[list[Prior], Array, list[str]]:
    """The priors, the combinations that they are of, and their keys."""
    structure, fixed = design.structure, design.structure.fixed
    free = np.flatnonzero(structure.unpenalised[: fixed.size]).tolist()
    thresholds = fixed.thresholds
    priors, combinations, names = [], np.eye(structure.unpenalised.sum()), []
    for place, index in enumerate(free):
        column, constant = fixed.parametric.columns[index], fixed.constant[index]
        owner = structure.owners[index]
        default = default_coefficient(
            design.spreads[owner] * (1 + thresholds[index]), design.intercepts[owner] * constant
        )
        note = ", at the covariates' means" if constant else ", standardised"
        keys: tuple[str, ...] = (column.label, column.term)
        if column.label in design.family.parameters:
            keys = (f"coef({column.label})",)
        priors.append(chooser.choose("real", default, keys, note))
        names.append(keys[0])
        if priors[-1] is not default:
            if np.abs(np.delete(fixed.transform[index], free)).max(initial=0) > 1e-9:
                raise ValueError(
                    f"With select=True, a prior for {column.label} would tie down the selected "
                    "terms too. Centre the covariates exactly, or keep the default."
                )
            combinations[place, : len(free)] = fixed.transform[index, free]
    for smooth in structure.smooths:
        if count := structure.unpenalised[smooth.trend].sum():
            prefix = structure.predictors[structure.owner_of(smooth)].prefix
            default = default_coefficient(design.spreads[structure.owner_of(smooth)])
            keys = tuple(wrapped("trend", label, prefix) for label in (smooth.label, smooth.term))
            priors += [chooser.choose("real", default, keys)] * count
            names += [keys[0]] * count
    return priors, combinations, names


def coefficients_at_default(design: Design, priors: Priors) -> dict[int, str]:
    """The place and key of each of `priors.coefficients` that the user has left alone."""
    # A saved fit holds its priors, but not who chose them.
    defaults, combinations, keys = _of_coefficients(design, _Chooser({}))
    return {
        place: key
        for place, key in enumerate(keys)
        if priors.coefficients[place] == defaults[place]
        and (priors.combinations[place] == combinations[place]).all()
    }


def _of_shrinkages(design: Design, chooser: _Chooser) -> tuple[list[Prior], list[str | None]]:
    structure, priors, parents = design.structure, [], []
    for shrinkage, owner, held in zip(
        structure.shrinkages, structure.shrinkage_owners, structure.held, strict=True
    ):
        default, parent = default_deviation(design.spreads[owner]), None
        if structure.select:
            default, parent = selection_prior(design, shrinkage)
        prefix = structure.predictors[owner].prefix
        terms = [smooth.term for smooth in structure.smooths if smooth.penalised == shrinkage.span]
        keys = tuple(
            key for own in (shrinkage.label, *terms) for key in (wrapped("sd", own, prefix), own)
        )
        note = ""
        if parent is not None:
            note = f" times {parent if parent == 'sigma' else wrapped('sd', parent, prefix)}"
        if not np.isnan(held):
            default, note = held_deviation(held), ", held by the formula"
        priors.append(chooser.choose("positive", default, keys, note))
        if not (np.isnan(held) or priors[-1] is default):
            raise ValueError(
                f"{shrinkage.label} has its smoothness from the formula, and a prior too. Keep one."
            )
        parents.append(parent if priors[-1] is default else None)
    return priors, parents


def _of_deviations(design: Design, share: Share, chooser: _Chooser) -> list[Prior]:
    group, spread = share.own, design.spreads[share.predictor]
    priors: list[Prior] = []
    for index, effect in enumerate(group.deviations):
        if group.ties[index] < index:
            priors.append(priors[group.ties[index]])
            continue
        default = default_deviation(
            1.0 if group.scales[index] >= 0 else spread / group.spreads[index]
        )
        note = ", at the covariates' means" * bool(group.transform[index, index + 1 :].any())
        priors.append(chooser.choose("positive", default, _size_keys(design, share, effect), note))
    return priors

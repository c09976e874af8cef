"""A model's priors: defaults that scale with the data, and the user's in their place."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bayesmixed.common import Array, find_label, squeezed
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.structure import wrapped
from bayesmixed.latent.protocol import Hyperparameter
from bayesmixed.likelihood.objectives.initial import typical_noises
from bayesmixed.priors.distribution import (
    DEFAULT_CORRELATION,
    Prior,
    check_support,
    chosen_prior,
    default_coefficient,
    default_sd,
    held_sd,
)
from bayesmixed.priors.record import Priors
from bayesmixed.priors.scales import Scales, coefficient_centres, sufficient_scales, usual_scales

# Under selection, a term's log τ is normal and this wide: nearly flat over all sizes that matter.
_SELECTION_WIDTH = 3.5
_HIGHEST_CHANCE = 0.85


def _size_keys(design: Design, term: RandomTerm, effect: str) -> tuple[str, ...]:
    return tuple(term.prefix + key for key in design.population.prior_keys(term.grouping, effect))


def _correlation_key(term: RandomTerm) -> str:
    return wrapped("cor", term.name, term.prefix)


def terms_to_uncentre(design: Design, given: Mapping[str, Prior]) -> list[str]:
    """The effects for which the user's priors would not hold if they were centred."""
    keys, names = set(map(squeezed, given)), []
    for term in design.structure.random_terms:
        moved = np.flatnonzero(np.triu(term.grouping.transform, 1).any(axis=1))
        affected = [
            key for k in moved for key in _size_keys(design, term, term.grouping.effects[k])
        ]
        if affected and keys & set(map(squeezed, [*affected, _correlation_key(term)])):
            names.append(term.name)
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


def check_priors(design: Design, given: Mapping[str, Prior], strict: bool = True) -> None:
    """Unless `strict`, keys that name nothing are passed over: a fold may lack a level."""
    chooser = _Chooser(given)
    _chosen(design, chooser, usual_scales(design))
    for key in given if strict else ():
        find_label("prior key", key, chooser.offered)


def resolve_priors(
    design: Design, given: Mapping[str, Prior], chances: Mapping[str, float]
) -> Priors:
    """For priors that have been checked. The defaults take a few passes over the rows.

    Under selection, `chances` add to some terms' prior chances of being in.
    """
    return _chosen(design, _Chooser(given), sufficient_scales(design)._replace(chances=chances))


def _chosen(design: Design, chooser: _Chooser, scales: Scales) -> Priors:
    random_terms = design.structure.random_terms
    coefficients, combinations, is_default = _of_coefficients(design, chooser, scales)
    smooth, parents = _of_hyperparameters(design, chooser, scales)
    sds, correlations = [], []
    for term in random_terms:
        sds.append(_of_sds(design, term, chooser, scales))
        correlation, keys = DEFAULT_CORRELATION, (_correlation_key(term),)
        correlations.append(
            chooser.choose("correlation", correlation, keys) if term.grouping.pairs else correlation
        )
    family = _of_parameters(design, chooser, scales)
    return Priors(
        coefficients,
        combinations,
        is_default,
        family,
        smooth,
        parents,
        sds,
        correlations,
        chooser.described,
    )


def _of_parameters(design: Design, chooser: _Chooser, scales: Scales) -> list[Prior]:
    priors, matrices = [], dict[str, Prior]()
    for parameter, choice in zip(design.parameters, scales.family, strict=True):
        if parameter.lkj is None:
            keys = parameter.name, parameter.name.split("[")[0]
            priors.append(chooser.choose(parameter.support, chosen_prior(choice), keys))
            continue
        key, offset = parameter.lkj
        if key not in matrices:
            matrices[key] = chooser.choose("correlation", chosen_prior(choice), (key,))
        shape = matrices[key].parameters["eta"] + offset
        priors.append(Prior("Beta", alpha=shape, beta=shape))
    return priors


def coefficient_keys(design: Design) -> list[tuple[str, ...]]:
    """Those that set the prior of each unpenalised column, the most specific first."""
    structure, keys = design.structure, list[tuple[str, ...]]()
    for column, is_free in zip(
        structure.fixed.parametric.columns, structure.unpenalised, strict=False
    ):
        if is_free:
            is_taken = column.label in design.parameter_names
            keys.append((f"coef({column.label})",) if is_taken else (column.label, column.term))
    for smooth in structure.smooths:
        prefix = structure.predictors[structure.owner_of(smooth)].prefix
        of_trend = tuple(wrapped("trend", label, prefix) for label in (smooth.label, smooth.term))
        keys += [of_trend] * int(structure.unpenalised[smooth.trend].sum())
    return keys


def _of_coefficients(
    design: Design, chooser: _Chooser, scales: Scales
) -> tuple[list[Prior], Array, Array]:
    """The priors, the combinations that they are of, and marks for the defaults."""
    structure, fixed = design.structure, design.structure.fixed
    free = np.flatnonzero(structure.unpenalised[: fixed.size]).tolist()
    keys, centres = coefficient_keys(design), coefficient_centres(design)
    priors, combinations, is_default = [], np.eye(len(keys)), []
    for place, index in enumerate(free):
        default = default_coefficient(scales.coefficients[place], centres[place])
        note = ", at the covariates' means" if fixed.constant[index] else ", standardised"
        priors.append(chooser.choose("real", default, keys[place], note))
        is_default.append(priors[-1] is default)
        if not is_default[-1]:
            if np.abs(np.delete(fixed.transform[index], free)).max(initial=0) > 1e-9:
                raise ValueError(
                    f"With select=True, a prior for {fixed.labels[index]} would tie down the "
                    "selected terms too. Centre the covariates exactly, or keep the default."
                )
            combinations[place, : len(free)] = fixed.transform[index, free]
    for smooth in structure.smooths:
        if count := int(structure.unpenalised[smooth.trend].sum()):
            first = len(priors)
            default = default_coefficient(scales.coefficients[first : first + count].max())
            priors += [chooser.choose("real", default, keys[first])] * count
            is_default += [priors[-1] is default] * count
    return priors, combinations, np.array(is_default, dtype=bool)


def are_usual(design: Design, coefficients: list[Prior], combinations: Array) -> Array:
    """Marks the coefficients' priors that are defaults of the usual width."""
    usual, identity, _ = _of_coefficients(design, _Chooser({}), usual_scales(design))
    are_same = [prior == default for prior, default in zip(coefficients, usual, strict=True)]
    return np.array(are_same, dtype=bool) & (combinations == identity).all(axis=1)


def _of_hyperparameters(
    design: Design, chooser: _Chooser, scales: Scales
) -> tuple[list[Prior], list[str | None]]:
    structure, priors, parents = design.structure, [], []
    for entry in structure.hyperparameters:
        owner = structure.owners[entry.span.start]
        default, parent = default_sd(scales.predictors[owner] * entry.unit), None
        if entry.prior:
            default = chosen_prior(entry.prior)
        elif structure.select:
            default, parent = selection_prior(design, entry, scales.chances)
        prefix = structure.predictors[owner].prefix
        labels = [entry.label, *(s.term for s in structure.smooths if s.penalised == entry.span)]
        # A bare label stands for the term's sd.
        keys = [(wrapped(entry.role, label, prefix), *[label] * entry.is_sd) for label in labels]
        note = ""
        if parent is not None:
            note = f" times {parent if parent == 'sigma' else wrapped('sd', parent, prefix)}"
        if entry.held is not None:
            default, note = held_sd(entry.held), ", held by the formula"
        priors.append(chooser.choose("positive", default, sum(keys, ()), note))
        if not (entry.held is None or priors[-1] is default):
            raise ValueError(
                f"{entry.label} has its smoothness from the formula, and a prior too. Keep one."
            )
        parents.append(parent if priors[-1] is default else None)
    return priors, parents


def _of_sds(design: Design, term: RandomTerm, chooser: _Chooser, scales: Scales) -> list[Prior]:
    group, spread = term.grouping, scales.predictors[term.predictor]
    priors: list[Prior] = []
    for index, effect in enumerate(group.sds):
        if group.ties[index] < index:
            priors.append(priors[group.ties[index]])
            continue
        scale = spread / group.spreads[index] if group.observed[index] else 1.0
        needed, keys = design.population.size_distribution(group), _size_keys(design, term, effect)
        default = Prior(needed, sigma=2.5 * scale) if needed else default_sd(scale)
        note = ", at the covariates' means" * bool(group.transform[index, index + 1 :].any())
        priors.append(chooser.choose("positive", default, keys, note))
        if needed and priors[-1].name != needed:
            raise ValueError(
                f"With slopes on {design.population.description}, the prior of {keys[0]} must be "
                f"{needed}, and not {priors[-1].name}. Set its sigma."
            )
    return priors


def selection_prior(
    design: Design, tau: Hyperparameter, chances: Mapping[str, float]
) -> tuple[Prior, str | None]:
    """The prior of a τ, and the "sigma" or other τ that it is relative to, if any."""
    structure = design.structure
    for smooth in structure.smooths:
        if smooth.basis.free and tau.span == smooth.penalised:
            # Tied to its trend's τ, a curve is in or out as a whole.
            return Prior("LogNormal", mu=-1, sigma=3), structure.trend_label(smooth)
    owner = structure.owners[tau.span.start]
    follows_sigma = design.family.has_noise and not owner
    noise = design.sample.precision**-0.5 if follows_sigma else typical_noises(design)[owner]
    # The chance that τ exceeds one standard error. At its least, half a term is expected to be in,
    # however many candidates there are.
    term = next(term for term, own in structure.term_columns.items() if tau.span.start in own)
    chance = min(0.5 / len(structure.term_columns) + chances.get(term, 0.0), _HIGHEST_CHANCE)
    centre = np.log(tau.unit * noise / design.count**0.5) + _SELECTION_WIDTH * special.ndtri(chance)
    prior = Prior("LogNormal", mu=centre, sigma=_SELECTION_WIDTH)
    return prior, "sigma" if follows_sigma else None

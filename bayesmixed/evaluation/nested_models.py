"""Whether one model is a case of another, so that their likelihood ratio has a known law."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.evaluation.folds import incomparable
from bayesmixed.families.relatives import is_case_of, is_limit_of
from bayesmixed.likelihood.gather import flat_prior_volume
from bayesmixed.likelihood.record import Estimate

_ROUNDING = 1e-2  # of twice a log-likelihood


class NotComparable(ValueError):
    """Its text is the cause and the cure."""


class RatioTest(NamedTuple):
    statistic: float
    df: int
    p: float
    on_boundary: int  # how many of the further parameters the smaller model has at an end


def parameter_count(design: Design) -> int:
    """Of what a likelihood fit maximises over, and of the coefficients that REML integrates out."""
    structure = design.structure
    count = structure.unpenalised.sum() + len(design.parameters) + np.isnan(structure.held).sum()
    for group in (term.grouping for term in structure.random_terms):
        if points := group.spec.mass_points:
            count += (points - 1) * (len(group.effects) + 1)
        else:
            count += len(group.leaders) + len(group.pairs)
    return int(count)


def ratio_test(small: tuple[Design, Estimate], large: tuple[Design, Estimate]) -> RatioTest:
    (inner, first), (outer, second) = small, large
    _check_rows(inner, outer)
    _check_methods(small, large)
    _check_predictors(inner, outer)
    on_boundary = _further_variances(inner, outer) + is_limit_of(inner.family, outer.family)
    if (df := parameter_count(outer) - parameter_count(inner)) < 1:
        raise NotComparable("they have as many parameters. Compare them by aic.")
    statistic = 2 * (second.loglik - first.loglik)
    if not first.is_ml:
        if not _spans(_integrated(inner), _integrated(outer)):
            raise NotComparable(
                "their fixed terms differ, so REML's likelihoods are of different data. Fit both "
                "by ml(), or use the larger fit's anova()."
            )
        statistic += _of_coding(outer) - _of_coding(inner)
    if statistic < -_ROUNDING:
        raise NotComparable(
            "the larger model has the lower likelihood, so its fit has missed the maximum or is "
            "too rough an approximation."
        )
    statistic = max(statistic, 0.0)
    tails = [special.chdtrc(k, statistic) if k else 0.0 for k in (df - bool(on_boundary), df)]
    return RatioTest(statistic, df, 1.0 if statistic < 1e-6 else float(np.mean(tails)), on_boundary)


def _check_rows(inner: Design, outer: Design) -> None:
    for design in (inner, outer):
        design.require_rows("anova() of several fits", "Use the larger fit's own anova().")
        if design.structure.select or design.population.is_discrete:
            raise NotComparable(
                "under selection or with mass points, the ratio has no χ² law. Compare them by "
                "aic, or by cross_validate()."
            )
    if cause := incomparable(inner, outer):
        raise NotComparable(cause)
    if not all(
        np.array_equal(a, b) for a, b in zip(inner.response[:3], outer.response[:3], strict=True)
    ):
        raise NotComparable("their responses, trials or precisions differ. Use cross_validate().")
    if not is_case_of(inner.family, outer.family):
        raise NotComparable(
            "neither's family and link is a case of the other's. Compare them by aic."
        )


def _check_methods(*fits: tuple[Design, Estimate]) -> None:
    for design, estimate in fits:
        if np.isnan(estimate.loglik) or design.structure.has_probability_weights:
            raise NotComparable(
                "one has no likelihood. Use reml() or ml(), or a fit's own anova()."
            )
        if estimate.is_robust:
            raise NotComparable(
                "the ratio trusts the model, which robust() does not. Use that fit's anova()."
            )
        if not estimate.converged:
            raise NotComparable("one did not converge.")
    if len({estimate.is_ml for _, estimate in fits}) > 1:
        raise NotComparable("one is by REML and one by ML. Fit both by the same method.")
    if len({estimate.is_integrated for design, estimate in fits if design.structure.groups}) > 1:
        raise NotComparable(
            "only one is by Laplace's approximation, whose error would enter the ratio. Give both "
            "the same points=."
        )


def _spans(columns: Array, others: Array) -> bool:
    left = others - columns @ np.linalg.lstsq(columns, others, rcond=1e-10)[0]
    return bool((np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(others, axis=0)).all())


def _free_columns(design: Design) -> dict[str | None, tuple[Array, Array]]:
    """By the predictor's parameter: its unpenalised columns and its offset, by observations."""
    structure, count = design.structure, len(design.response.y)
    by_name: dict[str | None, tuple[Array, Array]] = {
        parameter.name: (np.ones((count, int(parameter.held is None))), np.zeros(count))
        for parameter in design.family.declared
    }
    for index, rows in enumerate(design.observation_rows()):
        columns = rows.matrix[:, structure.unpenalised & (structure.owners == index)]
        by_name[structure.predictors[index].parameter] = np.asarray(columns), rows.offset
    return by_name


def _check_predictors(inner: Design, outer: Design) -> None:
    larger = _free_columns(outer)
    for name, (columns, offset) in _free_columns(inner).items():
        if name in larger and not _spans(
            larger[name][0], np.column_stack([columns, offset - larger[name][1]])
        ):
            raise NotComparable(
                f"each has a term{f' for {name}' * bool(name)} that the other lacks. Compare them "
                "by the aic of ml()."
            )
    curves = {smooth.label: smooth for smooth in outer.structure.smooths}
    for smooth in inner.structure.smooths:
        other = curves.get(smooth.label)
        if other is None or (other.spec.options, other.held) != (smooth.spec.options, smooth.held):
            raise NotComparable(
                f"the larger lacks {smooth.label}, or has it with another basis or smoothness. "
                "Give both the same term, with the same k."
            )
    if any(
        s.held is not None
        for s in outer.structure.smooths
        if s.label not in {t.label for t in inner.structure.smooths}
    ):
        raise NotComparable(
            "a curve whose smoothness is set cannot shrink to none. Use the larger fit's anova()."
        )


def _further_variances(inner: Design, outer: Design) -> int:
    """How many the larger has, of those that are zero in the smaller."""

    def key(term: RandomTerm) -> tuple[str, list[str]]:
        return term.prefix, sorted(term.grouping.name.split(":"))

    def pairs(term: RandomTerm) -> set[frozenset[str]]:
        return {frozenset(term.grouping.effects[k] for k in pair) for pair in term.grouping.pairs}

    known: dict[str, set[str]] = {}
    for term in inner.structure.random_terms:
        effects = set(term.grouping.effects)
        others = [other for other in outer.structure.random_terms if key(other) == key(term)]
        if (
            others
            and effects <= set(others[0].grouping.effects)
            and pairs(term) <= pairs(others[0])
        ):
            known[others[0].name] = effects
        elif not _is_absorbed(inner, term, outer):
            raise NotComparable(
                f"the larger lacks some of the effects of {term.name}. Compare them by aic."
            )
    if not outer.residuals.holds(inner.residuals):
        raise NotComparable(
            f"{inner.residuals.label or 'independence'} is no regular case of "
            f"{outer.residuals.label or 'independence'}. Compare them by aic."
        )
    count = sum(
        term.grouping.effects[leader] not in known.get(term.name, ())
        for term in outer.structure.random_terms
        for leader in term.grouping.leaders
    )
    count += outer.structure.are_sds.sum() - inner.structure.are_sds.sum()
    if inner.residuals.are_independent:
        count += sum(parameter.kind == "positive" for parameter in outer.residuals.parameters)
    return int(count)


def _is_absorbed(inner: Design, term: RandomTerm, outer: Design) -> bool:
    """Whether the larger model's residuals can have the covariance that these effects give."""
    rows, residuals = inner.rows_of(term.predictor), outer.residuals
    codes = rows.codes[term.group]
    if term.predictor or not residuals.absorbs_intercepts(codes) or residuals.splits(codes):
        return False
    if term.grouping.effects == ("Intercept",) and not inner.family.modelled:
        return inner.residuals.are_independent or residuals.is_unstructured
    visits = np.eye(len(residuals.visits))[residuals.visit_places[1]]
    has_sigmas = bool(outer.family.modelled) and _spans(
        _free_columns(outer)[outer.family.modelled[0]][0], visits
    )
    is_by_visit = _spans(visits, rows.covariates[term.group][term.effects].T)
    return residuals.is_unstructured and has_sigmas and is_by_visit


def _integrated(design: Design) -> Array:
    """The columns whose coefficients REML integrates out, in the mean and its like."""
    structure = design.structure
    marks = design.locations[structure.owners] & structure.unpenalised
    rows = [
        part for part, own in zip(design.observation_rows(), design.locations, strict=True) if own
    ]
    return np.vstack([np.asarray(part.matrix[:, marks]) for part in rows])


def _of_coding(design: Design) -> float:
    """What frees twice REML's log-likelihood of the units and the coding of those columns."""
    columns = _integrated(design)
    return float(np.linalg.slogdet(columns.T @ columns)[1] - 2 * flat_prior_volume(design))

"""Variances of random effects about which the design holds no information."""

import itertools
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.latent.grouping import Grouping

_MAX_EFFECTS = 8


class _Effects(NamedTuple):
    """One predictor's effects of a grouping factor, on the design's rows."""

    name: str
    group: Grouping
    codes: Array
    covariates: Array


def warn_of_unidentified(design: Design) -> None:
    for predictor in range(len(design.structure.predictors)):
        rows = design.rows_of(predictor)
        factors = [
            _Effects(s.name, s.grouping, rows.codes[s.group], rows.covariates[s.group][s.effects])
            for s in design.structure.random_terms_of(predictor)
        ]
        free = design.structure.unpenalised & (design.structure.owners == predictor)
        for effects in factors:
            has_noise = design.family.has_noise and not predictor
            _warn_of_one(design, effects, rows.matrix, free, has_noise)
            has_intercept = not predictor and "Intercept" in effects.group.effects
            if has_intercept and design.residuals.absorbs_intercepts(effects.codes):
                warn(
                    f"{design.residuals.label} already lets the rows of each level of "
                    f"{effects.name} be correlated alike, so the variance of their intercepts is "
                    "arbitrary, or the prior's. Remove that random effect."
                )
        for first, second in itertools.combinations(factors, 2):
            if _same_partition(first, second) and (
                shared := _effects_within(first, second) or _effects_within(second, first)
            ):
                warn(
                    f"{first.name} and {second.name} divide the rows into the same groups, so the "
                    f"data determine only the sum of their variances for {listing(shared)}. Its "
                    "split is arbitrary, or the prior's. Keep one of the two."
                )


def _warn_of_one(
    design: Design, effects: _Effects, matrix: Array, free: Array, has_noise: bool
) -> None:
    name, group, codes, covariates = effects
    known = np.flatnonzero(group.observed)
    if repeated := [
        group.effects[k] for k in known if _is_fixed(matrix, free, codes, covariates[k])
    ]:
        warn(
            f"The fixed terms already give each level of {name} its own {listing(repeated)}, so "
            "the data say nothing of that variance, and it inflates their standard errors. Make "
            f"{group.name} either fixed or random."
        )
    elif 1 < len(known) <= _MAX_EFFECTS and not _separable(design, effects, known, has_noise):
        warn(
            f"The data cannot tell the variances and correlations of {group.label} apart: its "
            f"covariates vary too little within {name}. Their estimates are arbitrary, or the "
            "prior's. Remove effects from the bracket."
        )


def _same_partition(first: _Effects, second: _Effects) -> bool:
    if len(first.group.levels) != len(second.group.levels):
        return False
    partner = np.empty(len(first.group.levels), dtype=int)
    partner[first.codes] = second.codes
    return np.array_equal(partner[first.codes], second.codes)


def _effects_within(inner: _Effects, outer: _Effects) -> list[str]:
    """The effects of one factor that the other has too, perhaps as a sum of correlated ones."""
    group, other = inner.group, outer.group
    as_given = np.linalg.solve(group.transform.T, inner.covariates)
    spans = [
        outer.covariates[(other.blocks == block) & other.observed].T
        for block in np.unique(other.blocks)
    ]
    return [
        effect
        for effect, observed, covariate in zip(group.effects, group.observed, as_given, strict=True)
        if effect in other.effects or (observed and any(_spans(s, covariate) for s in spans))
    ]


def _spans(columns: Array, vector: Array) -> bool:
    left = vector - columns @ np.linalg.lstsq(columns, vector, rcond=None)[0]
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(vector))


def _is_fixed(matrix: Array, free: Array, codes: Array, covariate: Array) -> bool:
    """Whether the unpenalised columns span the effect of every level."""
    levels = np.count_nonzero(np.bincount(codes, covariate != 0))
    # With more candidates than rows they span everything, and no fitter keeps them all.
    if not levels <= free.sum() < len(codes):
        return False
    # Levels that differ in a generic way stand for all.
    mixed = covariate * np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    return _spans(matrix[:, free], mixed)


def _separable(design: Design, effects: _Effects, known: Array, has_noise: bool) -> bool:
    """Whether each free entry of Q, and σ², moves the rows' covariance ZQZᵀ + σ²I its own way."""
    group = effects.group
    covariates = effects.covariates[known] / group.spreads[known, None]
    codes, weighted = effects.codes, covariates * design.precisions
    information = np.array([[np.bincount(codes, a * b) for a in covariates] for b in weighted])
    size, ties = len(group.effects), np.array(group.ties)
    entries = [np.diag(ties == leader) * 1.0 for leader in group.leaders if leader in known]
    for pair in group.pairs:
        if np.isin(pair, known).all():
            entries.append(np.zeros((size, size)))
            entries[-1][pair] = entries[-1][pair[::-1]] = 1
    directions = np.array(entries)[:, known][:, :, known]
    products = np.einsum("abi,cdi->abcd", information, information, optimize=True)
    gram = np.einsum("abcd,kbc,lda->kl", products, directions, directions, optimize=True)
    if has_noise:
        with_noise = np.einsum("abi,kab->k", information, directions)
        gram = gram - np.outer(with_noise, with_noise) / design.count
    return bool(np.linalg.eigvalsh(gram)[0] > 1e-13 * gram.trace())

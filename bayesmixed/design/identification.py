"""Variances of random effects about which the design holds no information."""

import itertools

import numpy as np

from bayesmixed.common import Array, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.grouping import Grouping

_MAX_EFFECTS = 8


def warn_of_unidentified(design: Design) -> None:
    for index, group in enumerate(design.structure.groups):
        # A scaled curve is not known yet.
        known = np.flatnonzero(group.scales < 0)
        codes, covariates = design.rows.codes[index], design.rows.covariates[index]
        if repeated := [group.effects[k] for k in known if _is_fixed(design, codes, covariates[k])]:
            warn(
                f"The fixed terms already give each level of {group.name} its own "
                f"{listing(repeated)}, so the data say nothing of that variance, and it inflates "
                f"their standard errors. Make {group.name} either fixed or random."
            )
        elif 1 < len(known) <= _MAX_EFFECTS and not _separable(design, group, known, index):
            warn(
                f"The data cannot tell the variances and correlations of {group.label} apart: its "
                f"covariates vary too little within {group.name}. Their estimates are arbitrary, "
                "or the prior's. Remove effects from the bracket."
            )
    groups = design.structure.groups
    for first, second in itertools.combinations(range(len(groups)), 2):
        if _same_partition(design, first, second) and (
            shared := _effects_within(design, first, second)
            or _effects_within(design, second, first)
        ):
            warn(
                f"{groups[first].name} and {groups[second].name} divide the rows into the same "
                f"groups, so the data determine only the sum of their variances for "
                f"{listing(shared)}. Its split is arbitrary, or the prior's. Keep one of the two."
            )


def _same_partition(design: Design, first: int, second: int) -> bool:
    sizes = [len(design.structure.groups[index].levels) for index in (first, second)]
    if sizes[0] != sizes[1]:
        return False
    partner = np.empty(sizes[0], dtype=int)
    partner[design.rows.codes[first]] = design.rows.codes[second]
    return np.array_equal(partner[design.rows.codes[first]], design.rows.codes[second])


def _effects_within(design: Design, inner: int, outer: int) -> list[str]:
    """The effects of one factor that the other has too, perhaps as a sum of correlated ones."""
    own, other = design.structure.groups[inner], design.structure.groups[outer]
    as_given = np.linalg.solve(own.transform.T, design.rows.covariates[inner])
    spans = [
        design.rows.covariates[outer][(other.blocks == block) & (other.scales < 0)].T
        for block in np.unique(other.blocks)
    ]
    return [
        effect
        for effect, scale, covariate in zip(own.effects, own.scales, as_given, strict=True)
        if effect in other.effects or (scale < 0 and any(_spans(s, covariate) for s in spans))
    ]


def _spans(columns: Array, vector: Array) -> bool:
    left = vector - columns @ np.linalg.lstsq(columns, vector, rcond=None)[0]
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(vector))


def _is_fixed(design: Design, codes: Array, covariate: Array) -> bool:
    """Whether the unpenalised columns span the effect of every level."""
    levels = np.count_nonzero(np.bincount(codes, covariate != 0))
    # With more candidates than rows they span everything, and no fitter keeps them all.
    if not levels <= design.structure.unpenalised.sum() < len(codes):
        return False
    free = design.rows.matrix[:, design.structure.unpenalised]
    # Levels that differ in a generic way stand for all.
    mixed = covariate * np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    return _spans(free, mixed)


def _separable(design: Design, group: Grouping, known: Array, index: int) -> bool:
    """Whether each free entry of Q, and σ², moves the rows' covariance ZQZᵀ + σ²I its own way."""
    covariates = design.rows.covariates[index][known] / group.spreads[known, None]
    codes, weighted = design.rows.codes[index], covariates * design.precisions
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
    if design.family.has_noise:
        with_noise = np.einsum("abi,kab->k", information, directions)
        gram = gram - np.outer(with_noise, with_noise) / design.count
    return bool(np.linalg.eigvalsh(gram)[0] > 1e-13 * gram.trace())

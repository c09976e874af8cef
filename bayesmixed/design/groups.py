"""Grouping factors, checked and frozen."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesmixed.common import DataError, FormulaError, listing
from bayesmixed.design.structure import Grouping, group_labels
from bayesmixed.formula.records import GroupSpec
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import fit_parametric
from bayesmixed.terms.standardise import independent_columns, standardise, triangular_factor
from bayesmixed.terms.values import find_levels

MAX_EFFECTS = 40


def fit_grouping(spec: GroupSpec, smooths: list[str], evaluator: Evaluator) -> Grouping:
    assert evaluator.weights is not None
    levels = find_levels(group_labels(spec, evaluator), spec.name)
    if len(levels) < 2:
        raise DataError(
            f"{spec.name} has one level only, so no variance between its levels can be "
            "estimated. Remove its random effects."
        )
    bars = tuple(fit_parametric(bar.terms, evaluator) for bar in spec.bars)
    effects: list[str] = []
    blocks: list[int] = []
    transforms, spreads = [], []
    for bar, parametric in zip(spec.bars, bars, strict=True):
        labels = [column.label for column in parametric.columns]
        if len(effects) + len(labels) > MAX_EFFECTS:
            raise DataError(
                f"{spec.name} has more than the limit of {MAX_EFFECTS} effects a level. "
                "For a factor before the bar, consider nesting: (1 | group/factor)."
            )
        factor = triangular_factor(parametric.matrix(evaluator), evaluator.weights)
        if not (kept := independent_columns(factor)).all():
            raise DataError(
                f"The effects {listing(np.array(labels)[~kept])} of {spec.name} are constant or "
                "repeat the ones before them. Remove them from the bracket."
            )
        if bar.correlated:
            # Centring changes nothing but the prior, which then holds in the midst of the data.
            intercept = np.array([not column.parts for column in parametric.columns], dtype=bool)
            transform, spread = standardise(parametric.columns, factor, intercept)
        else:
            transform, spread = np.eye(len(labels)), np.linalg.norm(factor, axis=0)
        labels += bar.scaled
        blocks += [len(effects) + (0 if bar.correlated else i) for i in range(len(labels))]
        effects += labels
        transforms += [transform, np.eye(len(bar.scaled))]
        spreads += [spread, np.ones(len(bar.scaled))]

    if repeated := [effect for effect in dict.fromkeys(effects) if effects.count(effect) > 1]:
        raise FormulaError(
            f"{spec.name} has the effect {listing(repeated)} twice. A bracket has an intercept "
            "unless it starts with '0 +'."
        )
    scales = np.array([smooths.index(effect) if effect in smooths else -1 for effect in effects])
    return Grouping(
        spec,
        levels,
        bars,
        tuple(effects),
        np.array(blocks),
        scales,
        block_diag(*transforms),
        np.concatenate(spreads),
    )


def uncentred(group: Grouping) -> Grouping:
    """The same factor on its covariates as they were given."""
    to_given = np.linalg.inv(group.transform)
    spreads = np.linalg.norm(group.spreads[:, None] * to_given, axis=0)
    return replace(group, transform=np.eye(len(spreads)), spreads=spreads)

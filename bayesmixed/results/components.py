"""Tables of a fit's terms: family parameters, variance components and degrees of freedom."""

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.interop.names import pair_labels
from bayesmixed.results.inference import Inference, deviations_and_correlations


def threshold_maps(design: Design) -> tuple[Array, Array]:
    """An ordinal model's thresholds as linear maps of the parametric coefficients and the gaps."""
    fixed, count = design.structure.fixed, len(design.family.threshold_labels)
    by_coefficients = np.broadcast_to(fixed.transform[fixed.thresholds], (count, fixed.size))
    return by_coefficients, design.family.threshold_matrix


def family_table(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    if design.family.is_ordinal:
        return inference.thresholds(*threshold_maps(design), level).frame(
            design.family.threshold_labels
        )
    return inference.family(level).frame(list(design.family.parameters))


def variance_table(inference: Inference, level: float) -> pd.DataFrame:
    """The standard deviations and correlations of all random effects."""
    structure, frames = inference.structure, []
    for index, group in enumerate(structure.groups):
        deviations, correlations = deviations_and_correlations(
            structure, inference.variances.roots, index
        )
        leaders = group.leaders
        labels = [f"sd({group.deviations[leader]}|{group.name})" for leader in leaders]
        labels += [f"cor({pair}|{group.name})" for pair in pair_labels(group.effects, group.pairs)]
        values = np.concatenate([deviations[..., leaders], correlations], axis=-1)
        frames.append(inference.of_variances(values, level).frame(labels))
    return pd.concat(frames).dropna(axis="columns", how="all")


def freedom_by_term(structure: Structure, freedom: Array) -> pd.Series:
    totals: dict[str, float] = {}
    for column, value in zip(structure.fixed.parametric.columns, freedom, strict=False):
        totals[column.term] = totals.get(column.term, 0) + value
    totals |= {label: freedom[columns].sum() for label, columns in structure.term_columns.items()}
    for group, value in zip(structure.groups, freedom[structure.width :], strict=True):
        totals[group.label] = value
    return pd.Series(totals, name="edf", dtype=float).clip(lower=0)

"""Tables of a fit's terms: curves, variance components and degrees of freedom."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.bayes.names import pair_labels
from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design
from bayesmixed.design.frame import as_frame, read_columns
from bayesmixed.design.structure import Smooth, Structure, smooth_columns
from bayesmixed.families.density import threshold_matrix
from bayesmixed.formula.records import Expression
from bayesmixed.results.inference import Inference, deviations_and_correlations
from bayesmixed.results.tables import Table
from bayesmixed.terms.evaluate import Evaluator

GRID = 100


def curve_table(
    inference: Inference, smooth: Smooth, at: Any, simultaneous: bool, level: float
) -> pd.DataFrame:
    (covariate,) = smooth.spec.covariates
    learnt = dict(inference.structure.learnt)
    if at is None:
        x = np.linspace(*smooth.basis.splines.limits, GRID)
        shown = Evaluator(pd.DataFrame(), learnt).in_units(covariate, x)
    else:
        shown, x = _given_values(at, covariate, learnt)
    columns = smooth_columns(smooth, x)
    table = inference.linear(columns, smooth.span, level)
    if simultaneous:
        table = _widened(
            table, inference.draws(smooth.span, np.random.default_rng(0)) @ columns.T, level
        )
    frame = table.frame()
    name = covariate.label + "_" * (covariate.label in frame.columns)
    frame.insert(0, name, shown)
    return frame


def _given_values(at: Any, covariate: Expression, learnt: dict[str, Any]) -> tuple[Any, Array]:
    """Values of the covariate itself or, in a table, of the columns behind it."""
    if not (isinstance(at, dict) or hasattr(at, "columns")):
        name = covariate.value if covariate.kind == "column" else covariate.label
        at = {name: np.atleast_1d(at) if np.ndim(at) == 0 else at}
        covariate = Expression(name, "column", name)
    frame = read_columns(as_frame(at), covariate.columns)
    if frame.isna().any(axis=None):
        raise DataError(f"`at` has missing values of {covariate.label}. Drop them.")
    evaluator = Evaluator(frame, learnt)
    x = evaluator.numbers(covariate)
    return evaluator.in_units(covariate, x), x


def _widened(table: Table, draws: Array, level: float) -> Table:
    """The band estimate ± c·se that holds the share `level` of whole drawn curves."""
    distances = np.abs(draws - table.estimate) / np.maximum(table.se, 1e-300)
    margin = np.quantile(distances.max(axis=1), level) * table.se
    return table._replace(lower=table.estimate - margin, upper=table.estimate + margin)


def threshold_maps(design: Design) -> tuple[Array, Array]:
    """An ordinal model's thresholds as linear maps of the parametric coefficients and the gaps."""
    fixed, count = design.structure.fixed, len(design.family.threshold_labels)
    by_coefficients = np.broadcast_to(fixed.transform[fixed.thresholds], (count, fixed.size))
    gaps = len(design.family.parameters)
    return by_coefficients, np.broadcast_to(threshold_matrix(gaps), (count, gaps))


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
        values = deviations_and_correlations(structure, inference.variances.roots, index)
        labels = [f"sd({effect}|{group.name})" for effect in group.effects]
        labels += [f"cor({pair}|{group.name})" for pair in pair_labels(group.effects, group.pairs)]
        frames.append(inference.of_variances(np.concatenate(values, axis=-1), level).frame(labels))
    return pd.concat(frames).dropna(axis="columns", how="all")


def freedom_by_term(structure: Structure, freedom: Array) -> pd.Series:
    totals: dict[str, float] = {}
    for column, value in zip(structure.fixed.parametric.columns, freedom, strict=False):
        totals[column.term] = totals.get(column.term, 0) + value
    totals |= {smooth.label: freedom[smooth.span].sum() for smooth in structure.smooths}
    for group, value in zip(structure.groups, freedom[structure.width :], strict=True):
        totals[group.label] = value
    return pd.Series(totals, name="edf", dtype=float).clip(lower=0)

"""Tables of smooths, surfaces, fields and free curves."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, find_label
from bayesmixed.design.frame import as_frame, read_columns
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import Expression
from bayesmixed.results.inference import Inference
from bayesmixed.results.tables import Table
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.smooth import Smooth
from bayesmixed.terms.splines import BSplines

_GRID = {1: 100, 2: 30}


def curve_terms(structure: Structure) -> dict[str, list[Smooth]]:
    """Each penalised term's curves, by its label."""
    found: dict[str, list[Smooth]] = {}
    for smooth in (*structure.smooths, *(smooth for _, smooth, _ in structure.free_curves)):
        found.setdefault(smooth.term, []).append(smooth)
    return found


def find_term(structure: Structure, label: str) -> list[Smooth]:
    """By its label, by one level's, or without its `by` if that is unambiguous."""
    terms = curve_terms(structure)
    known = {smooth.label: [smooth] for smooth in structure.smooths} | terms
    short = {term: term.split(", by=")[0] + ")" for term in terms if ", by=" in term}
    for term, name in short.items():
        if list(short.values()).count(name) == 1:
            known.setdefault(name, terms[term])
    return known[find_label("smooth", label, known)]


def curve_table(
    inference: Inference,
    smooths: list[Smooth],
    at: Any,
    simultaneous: bool,
    level: float,
    derivative: int,
) -> pd.DataFrame:
    first, structure = smooths[0], inference.structure
    if derivative not in (0, 1) or (derivative and (first.levels or first.spec.kind == "te")):
        raise ValueError("derivative must be 0 or, for a curve of one numeric covariate, 1.")
    shown, x = _grid(first, structure) if at is None else _given_values(at, first, structure)
    if first.spec.kind == "fs":
        if simultaneous:
            raise ValueError(f"{first.term} has pointwise bands only.")
        return _free_curves(inference, first, shown, x, level, derivative)
    frames = []
    for smooth in smooths:
        columns = smooth.columns_at(x, derivative)
        table = inference.linear(columns, smooth.span, level)
        if simultaneous:
            table = _widened(
                table, inference.draws(smooth.span, np.random.default_rng(0)) @ columns.T, level
            )
        by = (
            {smooth.spec.by.label: smooth.by_levels[smooth.by_index]}
            if smooth.spec.by and smooth.by_levels
            else {}
        )
        frames.append(_beside(shown | by, table))
    return pd.concat(frames, ignore_index=True)


def _beside(covariates: dict[str, Any], table: Table) -> pd.DataFrame:
    named = {name + "_" * (name in Table._fields): values for name, values in covariates.items()}
    return pd.DataFrame(named | table.frame().to_dict("series"))


def _grid(smooth: Smooth, structure: Structure) -> tuple[dict[str, Any], Array]:
    raw, covariates = smooth.basis.raw, smooth.spec.covariates
    if smooth.levels:
        codes = np.arange(float(len(smooth.levels)))
        return {covariates[0].label: list(smooth.levels)}, codes[:, None]
    axes = [np.linspace(*limits, _GRID[len(covariates)]) for limits in raw.limits]
    if smooth.spec.kind == "rw" and isinstance(raw, BSplines):
        axes = [raw.knots[1:-1]]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    evaluator = Evaluator(pd.DataFrame(), structure.learnt)
    return {c.label: evaluator.in_units(c, v) for c, v in zip(covariates, x.T, strict=True)}, x


def _given_values(at: Any, smooth: Smooth, structure: Structure) -> tuple[dict[str, Any], Array]:
    """Values of the covariate itself or, in a table, of the columns behind it."""
    covariates = smooth.spec.covariates
    if not (isinstance(at, dict) or hasattr(at, "columns")):
        if len(covariates) > 1:
            raise DataError(f"For {smooth.term}, `at` must be a table with both covariates.")
        name = covariates[0].label
        at = {name: [at] if np.ndim(at) == 0 else at}
        covariates = (Expression(name, "column", name),)
    frame = read_columns(as_frame(at), (name for c in covariates for name in c.columns))
    if frame.isna().any(axis=None):
        raise DataError(f"`at` has missing values of the covariates of {smooth.term}. Drop them.")
    evaluator = Evaluator(frame, dict(structure.learnt))
    x = smooth.with_covariates(covariates).inputs(evaluator)
    if smooth.levels:
        return {covariates[0].label: [smooth.levels[int(code)] for code in x[:, 0]]}, x
    return {c.label: evaluator.in_units(c, v) for c, v in zip(covariates, x.T, strict=True)}, x


def _widened(table: Table, draws: Array, level: float) -> Table:
    """The band estimate ± c·se that holds the share `level` of whole drawn curves."""
    distances = np.abs(draws - table.estimate) / np.maximum(table.se, 1e-300) * (table.se > 0)
    margin = np.quantile(distances.max(axis=1), level) * table.se
    return table._replace(lower=table.estimate - margin, upper=table.estimate + margin)


def _free_curves(
    inference: Inference,
    smooth: Smooth,
    shown: dict[str, Any],
    x: Array,
    level: float,
    derivative: int,
) -> pd.DataFrame:
    """Each cluster's own curve, with its intercept."""
    index, _, effects = next(
        found for found in inference.structure.free_curves if found[1] is smooth
    )
    group = inference.structure.groups[index]
    loadings = np.zeros((len(x), len(group.effects)))
    loadings[:, effects] = smooth.columns_at(x, derivative)
    loadings[:, group.effects.index("Intercept")] = 1 - derivative
    covariates = {name: np.tile(values, len(group.levels)) for name, values in shown.items()}
    covariates[group.name] = pd.Index(group.levels).repeat(len(x))
    return _beside(covariates, inference.effects(index, level, loadings))

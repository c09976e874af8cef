"""Tables of smooths, surfaces, fields and free curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, find_label, warn
from bayesmixed.design.frame import read_new_rows
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import Expression
from bayesmixed.latent.smooth import Smooth
from bayesmixed.results.inference import Inference
from bayesmixed.results.tables.estimates import Table, beside
from bayesmixed.terms.evaluate import Evaluator


def curve_terms(structure: Structure, predictor: int | None = None) -> dict[str, list[Smooth]]:
    """Each penalised term's curves, by its label; of one predictor, or of all."""
    smooths = structure.smooths if predictor is None else structure.smooths_of(predictor)
    free = [
        free.smooth for free in structure.free_curves if predictor in (None, free.term.predictor)
    ]
    terms: dict[str, list[Smooth]] = {}
    for smooth in (*smooths, *free):
        terms.setdefault(smooth.term, []).append(smooth)
    return terms


def find_term(structure: Structure, label: str, parameter: str | None = None) -> list[Smooth]:
    """By its label, by one level's, or without its `by` if that is unambiguous. A parameter's term
    is found with `parameter`, or by the prefixed label that tables show."""
    predictor = structure.find_predictor(parameter)
    terms = curve_terms(structure, predictor or None)
    known = {smooth.label: [smooth] for smooths in terms.values() for smooth in smooths} | terms
    short = {term: term.split(", by=")[0] + ")" for term in terms if ", by=" in term}
    for term, name in short.items():
        if list(short.values()).count(name) == 1:
            known.setdefault(name, terms[term])
    prefix = structure.predictors[predictor].prefix
    known = {name.removeprefix(prefix): smooths for name, smooths in known.items()}
    # As mgcv writes a free curve.
    known = {name[1:]: values for name, values in known.items() if name.startswith("fs(")} | known
    return known[find_label("smooth", str(label).removeprefix(prefix), known)]


def curve_table(
    inference: Inference,
    smooths: list[Smooth],
    at: Any,
    simultaneous: bool,
    level: float,
    derivative: int,
    added: Array | None = None,
) -> pd.DataFrame:
    """`added` is a combination of the parametric coefficients, as a row of the matrix."""
    first, structure = smooths[0], inference.structure
    if derivative not in (0, 1) or (
        derivative and (first.levels or len(first.spec.covariates) > 1)
    ):
        raise ValueError("derivative must be 0 or, for a curve of one numeric covariate, 1.")
    given = None if at is None else _given_values(at, first, structure)
    if first.spec.kind == "fs":
        if simultaneous:
            raise ValueError(f"{first.term} has pointwise bands only.")
        frames = [
            _free_curves(inference, smooth, *(given or _grid(smooth, structure)), level, derivative)
            for smooth in smooths
        ]
        return pd.concat(frames, ignore_index=True)
    frames = []
    for smooth in smooths:
        shown, x = given or _grid(smooth, structure)
        columns, span = smooth.columns_at(x, derivative), smooth.span
        if added is not None:
            columns = np.hstack([np.tile(added[: span.start], (len(x), 1)), columns])
            span = slice(span.stop)
        table = linear_band(inference, columns, span, level, simultaneous)
        table = _where_known(table, smooth, x, derivative)
        frames.append(beside(shown | _by_level(smooth), table))
    return pd.concat(frames, ignore_index=True)


def _by_level(smooth: Smooth) -> dict[str, Any]:
    by = smooth.spec.by
    return {by.label: smooth.by_levels[smooth.by_index]} if by and smooth.by_levels else {}


def _where_known(table: Table, smooth: Smooth, x: Array, derivative: int) -> Table:
    known = smooth.is_known(x) & (not (derivative and smooth.known_at))
    if known.all():
        return table
    warn(
        f"{smooth.label} was fitted to too few distinct values to determine its "
        f"{'slope' if derivative else 'curve'} at {(~known).sum()} of these, where it is NaN."
    )
    return Table(*np.where(known, table, np.nan))


def _grid(smooth: Smooth, structure: Structure) -> tuple[dict[str, Any], Array]:
    axes = smooth.grid()
    for index, values in enumerate(smooth.known_at):
        axes[index] = np.array(values) if values else axes[index]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return _shown(smooth, x, Evaluator(pd.DataFrame(), structure.learnt)), x


def _shown(smooth: Smooth, x: Array, evaluator: Evaluator) -> dict[str, Any]:
    """The covariates as labels, dates, durations or numbers."""
    covariates = smooth.spec.covariates
    if smooth.levels:
        return {covariates[0].label: [smooth.levels[int(code)] for code in x[:, 0]]}
    return {c.label: evaluator.in_units(c, v) for c, v in zip(covariates, x.T, strict=True)}


def _given_values(at: Any, smooth: Smooth, structure: Structure) -> tuple[dict[str, Any], Array]:
    """Values of the covariate itself or, in a table, of the columns behind it."""
    covariates = smooth.spec.covariates
    if not (isinstance(at, Mapping) or hasattr(at, "columns")):
        if len(covariates) > 1:
            raise DataError(f"For {smooth.term}, `at` must be a table with all its covariates.")
        name = covariates[0].label
        at = {name: at}
        covariates = (Expression(name, "column", name),)
    frame = read_new_rows(structure, at, (name for c in covariates for name in c.columns))
    if frame.isna().any(axis=None):
        raise DataError(f"`at` has missing values of the covariates of {smooth.term}. Drop them.")
    evaluator = Evaluator(frame, dict(structure.learnt))
    smooth = smooth.with_covariates(covariates)
    x = smooth.inputs(evaluator)
    # Over centuries, the way through days would move a time by some microseconds.
    dates = {c.label: frame[c.value].array for c in covariates if _is_date(c, frame)}
    return _shown(smooth, x, evaluator) | dates, x


def _is_date(covariate: Expression, frame: pd.DataFrame) -> bool:
    return covariate.kind == "column" and frame[covariate.value].dtype.kind == "M"


def _free_curves(
    inference: Inference,
    smooth: Smooth,
    shown: dict[str, Any],
    x: Array,
    level: float,
    derivative: int,
) -> pd.DataFrame:
    """Each cluster's own curve, with its intercept."""
    term, _, effects = next(
        free for free in inference.structure.free_curves if free.smooth is smooth
    )
    group, joined = term.grouping, inference.structure.groups[term.group]
    loadings = np.zeros((len(x), len(joined.effects)))
    loadings[:, effects] = smooth.columns_at(x, derivative)
    loadings = loadings[:, term.effects]
    if smooth.spec.by is None:
        loadings[:, group.effects.index("Intercept")] = 1 - derivative
    repeats = np.tile(np.arange(len(x)), len(group.levels))
    covariates = {name: pd.Index(values)[repeats] for name, values in shown.items()}
    covariates[group.name] = pd.Index(group.levels).repeat(len(x))
    return beside(covariates | _by_level(smooth), inference.effects(term, level, loadings))


def linear_band(
    inference: Inference, matrix: Array, span: slice, level: float, simultaneous: bool
) -> Table:
    """The matrix times some coefficients, with intervals for each row or for all at once."""
    return (inference.band if simultaneous else inference.linear)(matrix, span, level)

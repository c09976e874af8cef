"""Predictions for rows, from either kind of fit."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, check_choice, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.frame import as_frame, read_columns
from bayesmixed.design.structure import Rows, Structure
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.tables import Table, check_level, draws_table, normal_table
from bayesmixed.system.predictor import Columns, given_curves, linearised
from bayesmixed.system.uncertainty import row_variances
from bayesmixed.system.variances import group_root

_CHUNK_CELLS = 2 * 10**6


class Request(NamedTuple):
    scale: str
    groups: str
    interval: str
    level: float
    seed: int


def predict(inference: Inference, design: Design, data: Any, request: Request) -> pd.DataFrame:
    _check(request)
    structure, grouped = design.structure, request.groups == "conditional"
    names = structure.formula.covariate_columns() + structure.formula.group_columns() * grouped
    frame = read_columns(design.frame if data is None else as_frame(data), names)
    complete = frame.notna().all(axis="columns").to_numpy(copy=True)
    if data is None and not design.usable.all():
        # A row that the fit dropped may hold a level that has no coefficient.
        complete[complete] = structure.knows_levels(frame[complete])
    values = np.full((len(Table._fields), len(frame)), np.nan)
    if complete.any():
        rows = structure.rows(frame[complete], grouped)
        for group, unseen in zip(structure.groups, rows.unseen, strict=True):
            if grouped and unseen:
                warn(
                    f"{len(unseen)} level(s) of {group.name} were not in the fit "
                    f"({listing(unseen, 4)}). Their effects are drawn from the population."
                )
        values[:, complete] = _in_chunks(inference, rows, request)
    return Table(*values).frame(frame.index)


def _check(request: Request) -> None:
    check_choice("scale", request.scale, ("response", "link"))
    check_choice("choice of groups", request.groups, ("conditional", "zero", "marginal"))
    check_choice("interval", request.interval, ("mean", "observation"))
    check_level(request.level)
    if request.interval == "observation" and request.scale == "link":
        raise ValueError("An observation has no link scale. Use scale='response'.")


def _in_chunks(inference: Inference, rows: Rows, request: Request) -> Array:
    cells = len(inference.result.coefficients) if isinstance(inference, DrawsInference) else 100
    size = max(_CHUNK_CELLS // cells, 1)
    tables = []
    for start in tracked(range(0, len(rows.offset), size), "Predicting"):
        chunk = rows.take(slice(start, start + size))
        if isinstance(inference, DrawsInference):
            tables.append(_from_draws(inference, chunk, request))
        else:
            tables.append(_from_normal(inference, chunk, request))
    return np.hstack(tables)


def _from_normal(inference: NormalInference, rows: Rows, request: Request) -> Table:
    structure, result = inference.structure, inference.result
    given = given_curves(structure, rows, result.coefficients)
    population = np.zeros(len(rows.offset))
    codes, covariates, scalings = [], [], []
    for index, group in enumerate(structure.groups):
        known = rows.codes[index] < len(group.levels)
        root = group_root(structure, result.variances.roots, index)
        population += ~known * np.sum((root.T @ given.covariates[index]) ** 2, axis=0)
        codes.append(rows.codes[index] * known)
        covariates.append(given.covariates[index] * known)
        scalings.append(known)
    given = Columns(structure, rows.matrix, tuple(codes), tuple(covariates))
    columns = linearised(given, result.coefficients, scalings)
    mean = rows.offset + given.times(result.coefficients)
    variance = row_variances(columns, result.covariance.with_rows(columns))
    if _draws_new_effects(request):
        variance += population
    if request.interval == "observation":
        variance += result.variances.family[0] ** 2
    return normal_table(mean, variance, request.level)


def _draws_new_effects(request: Request) -> bool:
    if request.groups == "marginal":
        return request.interval == "observation"
    return request.groups == "conditional"


def _from_draws(inference: DrawsInference, rows: Rows, request: Request) -> Table:
    structure, result = inference.structure, inference.result
    predictor = rows.offset + result.coefficients[:, : structure.width] @ rows.matrix.T
    for index, group in enumerate(structure.groups):
        if request.groups != "conditional" and not _draws_new_effects(request):
            continue
        levels, inverse = np.unique(rows.codes[index], return_inverse=True)
        effects = _level_draws(inference, index, levels, rows.unseen[index], request.seed)
        for effect in range(len(group.effects)):
            covariate = _covariate_draws(structure, rows, result.coefficients, index, effect)
            predictor += covariate * effects[:, effect, inverse]
    if request.interval == "observation":
        # All rows share the noise, so that a row's answer does not depend on its batch.
        noise = np.random.default_rng(request.seed).standard_normal((len(predictor), 1))
        table = draws_table(predictor + noise * result.variances.family, request.level)
        return table._replace(estimate=predictor.mean(axis=0))
    return draws_table(predictor, request.level)


def _covariate_draws(
    structure: Structure, rows: Rows, draws: Array, group: int, effect: int
) -> Array:
    if (scaled := structure.groups[group].scales[effect]) < 0:
        return rows.covariates[group][effect]
    span = structure.smooths[scaled].span
    return draws[:, span] @ rows.matrix[:, span].T


def _level_draws(
    inference: DrawsInference, index: int, levels: Array, unseen: list[str], seed: int
) -> Array:
    """Draws by effects by levels. A new level's draws depend on the seed and its label alone."""
    structure, result = inference.structure, inference.result
    group = structure.groups[index]
    fitted = structure.effects_of(index, result.coefficients)
    effects = fitted[:, :, np.minimum(levels, len(group.levels) - 1)]
    roots = group_root(structure, result.variances.roots, index)
    for position in np.flatnonzero(levels >= len(group.levels)):
        label = f"{group.name}\n{unseen[levels[position] - len(group.levels)]}"
        rng = np.random.default_rng([seed, *hashlib.sha256(label.encode()).digest()[:16]])
        noise = rng.standard_normal(((len(roots) + 1) // 2, roots.shape[1]))
        # Opposite pairs keep the noise from moving the mean.
        paired = np.stack([noise, -noise], axis=1).reshape(-1, roots.shape[1])[: len(roots)]
        effects[:, :, position] = np.einsum("sab,sb->sa", roots, paired)
    return effects

"""Rows of data, encoded by the frozen design, as the model's ``pm.Data``."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import at_threshold, is_category_specific
from bayesmixed.design.responses.time_terms import in_all_intervals
from bayesmixed.interop.names import encoded, owners_of
from bayesmixed.latent.grouping import group_labels
from bayesmixed.latent.protocol import Form
from bayesmixed.terms.evaluate import Evaluator


class Inputs(NamedTuple):
    """By their names in the model. Each has the rows along its first axis."""

    of_predictors: dict[str, Array]  # for a hazard, each row once in every interval
    of_response: dict[str, Array]
    unseen: dict[int, list[str]]  # by grouping factor; their codes follow the fitted levels'


def fitted_inputs(design: Design) -> Inputs:
    response = design.response
    y = response.y if design.family.is_continuous else response.y.astype(int)
    known = y, response.trials, response.precision, response.entry
    return inputs_of(design, design.frame[design.usable], *known)


def inputs_of(
    design: Design,
    frame: pd.DataFrame,
    y: Array,
    trials: Array,
    precision: Array,
    entry: Array,
    grouped: bool = True,
) -> Inputs:
    """For complete rows. Unless `grouped`, all are of one level beyond the fitted ones."""
    structure, family, owners = design.structure, design.family, owners_of(design.structure)
    if family.is_hazard:
        # A drawn time may fall in any interval.
        frame = in_all_intervals(frame, structure.formula, family, structure.learnt)

    def evaluator_at(threshold: int) -> Evaluator:
        return Evaluator(at_threshold(frame, threshold), dict(structure.learnt))

    evaluator = evaluator_at(family.stages)
    arrays: dict[str, Array] = {}
    unseen: dict[int, list[str]] = {}
    for predictor in structure.predictors:
        if predictor.formula.offsets:
            arrays[encoded(predictor.prefix + "offset")] = np.sum(
                list(map(evaluator.numbers, predictor.formula.offsets)), axis=0
            )
        if (shown := ~predictor.fixed.thresholds).any():
            arrays[encoded(predictor.prefix + "beta")] = predictor.fixed.parametric.matrix(
                evaluator
            )[:, shown]
    if any(map(is_category_specific, (fixed := structure.predictors[0].fixed).parametric.columns)):
        stages = [fixed.parametric.matrix(evaluator_at(k)) for k in range(family.stages)]
        columns = np.stack(stages, axis=1)[:, :, ~fixed.thresholds]
        arrays[encoded("threshold")] = columns - arrays[encoded("beta")][:, None]
    for smooth in structure.smooths:
        name = owners.terms[smooth.label]
        if smooth.spec.is_random and not grouped:
            arrays[encoded(name)] = np.zeros((len(frame), smooth.basis.size))
        elif smooth.form is Form.DIAGONAL:
            arrays[encoded(name)] = smooth.matrix(evaluator)
        else:
            arrays[encoded(name)] = smooth.inputs(evaluator)[:, 0].astype(int)
    for name, term in zip(owners.random_terms, structure.random_terms, strict=True):
        group = term.grouping
        codes, unseen[term.group] = np.full(len(frame), len(group.levels)), []
        if grouped:
            codes, unseen[term.group] = level_codes(
                group_labels(group.spec, evaluator), group.levels
            )
        arrays[encoded(name, "index")] = codes
        if group.observed.any():
            arrays[encoded(name, "covariates")] = np.nan_to_num(group.covariates(evaluator).T)

    of_response = {encoded("response"): y}
    if structure.formula.response.calls("cbind") or (design.response.trials != 1).any():
        of_response[encoded("trials")] = trials
    if structure.precision is not None or (design.response.precision != 1).any():
        of_response[encoded("precision")] = precision
    if len(design.response.entry):
        of_response[encoded("entry")] = entry
    return Inputs(arrays, of_response, unseen)

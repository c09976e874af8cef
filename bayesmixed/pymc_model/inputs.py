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
    found: dict[str, Array] = {}
    unseen: dict[int, list[str]] = {}
    for own in structure.predictors:
        if own.formula.offsets:
            found[encoded(own.prefix + "offset")] = np.sum(
                list(map(evaluator.numbers, own.formula.offsets)), axis=0
            )
        if (shown := ~own.fixed.thresholds).any():
            found[encoded(own.prefix + "beta")] = own.fixed.parametric.matrix(evaluator)[:, shown]
    if any(map(is_category_specific, (fixed := structure.predictors[0].fixed).parametric.columns)):
        stages = [fixed.parametric.matrix(evaluator_at(k)) for k in range(family.stages)]
        columns = np.stack(stages, axis=1)[:, :, ~fixed.thresholds]
        found[encoded("threshold")] = columns - found[encoded("beta")][:, None]
    for smooth in structure.smooths:
        name = owners.terms[smooth.label]
        if smooth.spec.is_random and not grouped:
            found[encoded(name)] = np.zeros((len(frame), smooth.basis.size))
        elif smooth.form is Form.DIAGONAL:
            found[encoded(name)] = smooth.matrix(evaluator)
        else:
            found[encoded(name)] = smooth.inputs(evaluator)[:, 0].astype(int)
    for name, share in zip(owners.shares, structure.shares, strict=True):
        group = share.own
        codes, unseen[share.group] = np.full(len(frame), len(group.levels)), []
        if grouped:
            codes, unseen[share.group] = level_codes(
                group_labels(group.spec, evaluator), group.levels
            )
        found[encoded(name, "index")] = codes
        if group.observed.any():
            found[encoded(name, "covariates")] = np.nan_to_num(group.covariates(evaluator).T)

    of_response = {encoded("response"): y}
    if structure.formula.response.calls("cbind") or (design.response.trials != 1).any():
        of_response[encoded("trials")] = trials
    if structure.precision is not None or (design.response.precision != 1).any():
        of_response[encoded("precision")] = precision
    if len(design.response.entry):
        of_response[encoded("entry")] = entry
    return Inputs(found, of_response, unseen)

"""The model as a plain generative PyMC model, built from the public blocks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, check_choice
from bayesmixed.design.clock import in_all_intervals
from bayesmixed.design.design import Design
from bayesmixed.design.rows import encode
from bayesmixed.design.structure import Structure
from bayesmixed.design.thresholds import threshold_differences, threshold_maps
from bayesmixed.families.records import Parameter
from bayesmixed.interop.labels import level_labels, row_labels
from bayesmixed.interop.names import distinct, owners_of, part, response_name, safe
from bayesmixed.interop.versions import dataset
from bayesmixed.priors.distribution import Prior
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model import blocks
from bayesmixed.pymc_model.observation import Observation
from bayesmixed.pymc_model.populations import Parts, effects_in_pymc
from bayesmixed.pymc_model.serial import report_coefficients
from bayesmixed.pymc_model.smooth_blocks import add_smooth
from bayesmixed.pymc_model.variables import (
    dimension,
    keeping_commas,
    pm,
    pt,
    scalar,
)
from bayesmixed.terms.evaluate import Evaluator


def build_pymc(design: Design, priors: Priors, spline_form: str, sum_out: bool = False) -> Any:
    """With `sum_out`, a mixture's labels are summed out, so that NUTS can sample the rest."""
    check_choice("spline form", spline_form, ("mixed", "random_walk"))
    structure, observed = design.structure, design
    if design.family.is_hazard:
        design = _at_all_times(design)
    with pm.Model(coords={"row": row_labels(observed)}) as model:
        constants = list(map(_constant, design.family.constants, priors.family))
        report_coefficients(design, constants)
        taus = _shrinkages(design, priors)
        predictors = [
            _parametric(design, priors, index, taus) for index in range(len(structure.predictors))
        ]
        thresholds = _thresholds(design, constants) if design.family.is_ordinal else None
        curves = _smooths(design, priors, taus, spline_form)
        for smooth, curve in zip(structure.smooths, curves, strict=True):
            predictors[structure.owner_of(smooth)] += curve
        parts = Parts(predictors, curves, Observation(observed, constants, thresholds))
        effects_in_pymc(design, priors).finish(parts, sum_out)
    return model


def _at_all_times(design: Design) -> Design:
    """With each observation in every interval, since a drawn time may fall in any."""
    structure = design.structure
    frame = in_all_intervals(
        design.frame[design.usable], structure.formula, design.family, structure.learnt
    )
    (rows,), places = encode(structure, frame, [0]), np.arange(len(frame))
    return replace(design, frame=frame, usable=places >= 0, source=places, rows=rows)


def _constant(parameter: Parameter, prior: Prior) -> Any:
    """The variable is what the tables show. The fitters' number is returned."""
    name = safe(parameter.name)
    if parameter.kind == "correlation":
        return parameter.unshown(pm.Deterministic(name, 2 * scalar(part(name, "raw"), prior) - 1))
    return parameter.unshown(scalar(name, prior))


def free_coefficients(structure: Structure, predictor: int) -> tuple[Array, slice]:
    """A predictor's unpenalised parametric columns among its own, and among all such priors."""
    span = structure.fixed_spans[predictor]
    own, before = (
        np.flatnonzero(structure.unpenalised[span]),
        structure.unpenalised[: span.start].sum(),
    )
    return own, slice(before, before + len(own))


def _parametric(design: Design, priors: Priors, index: int, taus: dict[str, Any]) -> Any:
    """A predictor's offset and parametric terms."""
    structure, model = design.structure, pm.modelcontext(None)
    fixed, prefix = structure.predictors[index].fixed, structure.predictors[index].prefix
    rows, span = design.rows_of(index).take(design.leading), structure.fixed_spans[index]
    predictor = pt.as_tensor(rows.offset)
    if not fixed.size:
        return predictor
    matrix, labels = rows.matrix[:, span], np.array(distinct(fixed.labels))
    internal, names = pt.zeros(fixed.size), owners_of(structure).terms
    free, places = free_coefficients(structure, index)
    if len(free):
        to_internal, name = np.linalg.inv(priors.combinations[places, places]), f"{prefix}beta_raw"
        columns = pd.DataFrame(matrix[:, free] @ to_internal, columns=labels[free].tolist())
        chosen = dict(zip(columns, priors.coefficients[places], strict=True))
        predictor += blocks.linear(name, columns, prior=chosen)
        internal = pt.set_subtensor(internal[free], pt.dot(to_internal, model[name]))
    for label, selected, _ in structure.shrinkages:
        if span.start <= selected.start < span.stop:
            own, name = (
                slice(selected.start - span.start, selected.stop - span.start),
                part(names[label], "z"),
            )
            columns = pd.DataFrame(matrix[:, own], columns=labels[own].tolist())
            predictor += taus[label] * blocks.linear(name, columns, prior=Prior("Normal"))
            internal = pt.set_subtensor(internal[own], taus[label] * model[name])

    by_column = dimension(f"{prefix}beta", "column", fixed.labels)
    pm.Deterministic(f"{prefix}beta_standardised", internal, dims=by_column)
    if (shown := ~fixed.thresholds).any():
        model.add_coord(f"{prefix}coefficient", level_labels(np.array(fixed.labels)[shown]))
        reported = pt.dot(fixed.transform[shown], internal)
        pm.Deterministic(f"{prefix}beta", reported, dims=f"{prefix}coefficient")
    return predictor


def _thresholds(design: Design, constants: list[Any]) -> Any:
    """Report the thresholds, and return what they lie above the one in the predictor."""
    family, model = design.family, pm.modelcontext(None)
    internal = model["beta_standardised"]
    by_coefficients, by_constants = threshold_maps(design.structure, family)
    offsets = pt.dot(by_constants, pt.stack(constants)) if constants else 0.0
    model.add_coord("cut", level_labels(family.threshold_labels))
    pm.Deterministic("threshold", pt.dot(by_coefficients, internal) + offsets, dims="cut")
    differences = threshold_differences(design.structure, design.frame[design.usable])
    return offsets - pt.stack([pt.dot(own, internal) for own in differences], axis=1)


def _shrinkages(design: Design, priors: Priors) -> dict[str, Any]:
    """Each τ by its label. A trend's comes before its curve's, whose prior may depend on it."""
    taus: dict[str, Any] = {}
    names, model = owners_of(design.structure).terms, pm.modelcontext(None)
    chosen = zip(design.structure.shrinkages, priors.smooth, priors.parents, strict=True)
    for shrinkage, prior, parent in sorted(chosen, key=lambda row: row[2] not in (None, "sigma")):
        name, values = part(names[shrinkage.label], "sd"), prior.parameters
        if parent is None:
            taus[shrinkage.label] = scalar(name, prior)
        else:
            unit = model["sigma"] if parent == "sigma" else taus[parent]
            taus[shrinkage.label] = pm.LogNormal(name, values["mu"] + pt.log(unit), values["sigma"])
    return taus


def _smooths(design: Design, priors: Priors, taus: dict[str, Any], form: str) -> list[Any]:
    structure = design.structure
    evaluator = Evaluator(design.frame[design.usable], dict(structure.learnt))
    curves, names = [], owners_of(structure).terms
    for smooth in structure.smooths:
        trend = taus.get(structure.trend_label(smooth))
        if trend is None and smooth.basis.free:
            trend = priors.coefficients[structure.unpenalised[: smooth.start].sum()]
        deviations = [taus[label] for label in smooth.variance_labels]
        curves.append(
            add_smooth(
                names[smooth.label], smooth, evaluator, form=form, sd=deviations, trend=trend
            )
        )
    return curves


def sample_prior(
    design: Design, priors: Priors, draws: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The groups ``prior``, ``prior_predictive`` and ``observed_data``, named as in `idata`."""
    with keeping_commas(), build_pymc(design, priors, "mixed") as model:
        drawn = pm.sample_prior_predictive(draws, random_seed=rng)
    renamed = {model.observed_RVs[0].name: response_name(design)}
    return {"prior": dataset(drawn, "prior")} | {
        group: dataset(drawn, group).rename(renamed)
        for group in ("prior_predictive", "observed_data")
    }

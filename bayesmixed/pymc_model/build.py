"""The model as a plain generative PyMC model.

What the tables report stands between the free variables and the response, so that ``pm.do`` acts
on it. The rows come in through ``pm.Data``.
"""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.common import Array, check_choice
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import threshold_maps
from bayesmixed.families.records import Parameter, as_chance
from bayesmixed.interop.free_variables import free_coefficients
from bayesmixed.interop.labels import level_labels, row_labels
from bayesmixed.interop.names import distinct, encoded, owners_of, part, row_names, safe
from bayesmixed.latent.protocol import Form
from bayesmixed.priors.distribution import Prior
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.approximation import GaussianApproximation
from bayesmixed.pymc_model.curves import add_coefficients, shrunk
from bayesmixed.pymc_model.inputs import fitted_inputs
from bayesmixed.pymc_model.observable import observable
from bayesmixed.pymc_model.observation import Observation, add_data, by_row
from bayesmixed.pymc_model.places import chance_at, placed, positive_at
from bayesmixed.pymc_model.populations import Parts, effects_in_pymc
from bayesmixed.pymc_model.series import report_derived
from bayesmixed.pymc_model.shaping import CurvePreconditioner, Shaper
from bayesmixed.pymc_model.variables import (
    dimension,
    fixed_dimension,
    in_order,
    pm,
    positions,
    pt,
    scalar,
    vector,
)


def build_pymc(
    design: Design,
    priors: Priors,
    spline_form: str = "mixed",
    gaussian: GaussianApproximation | None = None,
    likelihood: bool = True,
    sum_out: bool = False,
) -> Any:
    """With `sum_out`, a mixture's labels are summed out, so that NUTS can sample the rest."""
    check_choice("spline form", spline_form, ("mixed", "random_walk"))
    structure, family, shaper = design.structure, design.family, gaussian and Shaper(gaussian)
    # With no parent, or it would become a part of any model that the caller has open.
    with pm.Model(coords={"row": row_labels(design)}, model=None) as model:
        data = add_data(design, fitted_inputs(design), likelihood)
        starts = gaussian.theta.family if gaussian else [None] * len(priors.family)
        constants = list(map(_constant, design.parameters, priors.family, starts))
        report_derived(design, constants)
        taus = _hyperparameters(design, priors, shaper)
        predictors = []
        for index, predictor in enumerate(structure.predictors):
            predictors.append(data.get(encoded(predictor.prefix + "offset"), 0.0))
            if predictor.fixed.size:
                _parametric(design, priors, index, taus, shaper)
            if (columns := data.get(encoded(predictor.prefix + "beta"))) is not None:
                predictors[-1] += pt.dot(columns, model[f"{predictor.prefix}beta"])
        thresholds = _thresholds(design, constants, data) if family.is_ordinal else None
        curves = _smooths(design, priors, taus, spline_form, data, shaper)
        for smooth, curve in zip(structure.smooths, curves, strict=True):
            predictors[structure.owner_of(smooth)] += curve
        observation = Observation(design, constants, thresholds, data, likelihood)
        parts = Parts(predictors, curves, data, observation, shaper)
        effects_in_pymc(design, priors).finish(parts, sum_out)
    return model


def _constant(parameter: Parameter, prior: Prior, start: Any) -> Any:
    """The variable is what the tables show. The fitters' number is returned."""
    name, place = safe(parameter.name), None
    if start is not None:
        place = positive_at(start) if parameter.kind == "positive" else chance_at(as_chance(start))
    if parameter.kind == "correlation":
        chance = scalar(part(name, "raw"), prior, place)
        return parameter.unshown(pm.Deterministic(name, 2 * chance - 1))
    return parameter.unshown(scalar(name, prior, place))


def _parametric(
    design: Design, priors: Priors, index: int, taus: dict[str, Any], shaper: Shaper | None
) -> None:
    """Add a predictor's parametric coefficients."""
    structure, span = design.structure, design.structure.fixed_spans[index]
    fixed, prefix = structure.predictors[index].fixed, structure.predictors[index].prefix
    labels, names = np.array(distinct(fixed.labels)), owners_of(structure).terms
    parts, (free, places) = [], free_coefficients(structure, index)
    if len(free):
        name, named = f"{prefix}beta_raw", labels[free].tolist()
        combinations = priors.combinations[places, places]
        place = shaper.free(span.start + free, combinations) if shaper else None
        drawn = vector(
            name, priors.coefficients[places], named, dimension(name, "column", named), place
        )
        drawn = pt.dot(np.linalg.inv(combinations), drawn)
        parts.append((free, drawn))
        if shaper:
            shaper.settle(span.start + free, drawn)
    for label, selected, *_ in structure.hyperparameters:
        if span.start <= selected.start < span.stop:
            name, columns = part(names[label], "z"), np.r_[selected] - span.start
            by_column = positions(len(columns))
            drawn = shrunk(name, by_column, taus[label], np.ones(len(columns)), shaper, selected)
            parts.append((columns, drawn))

    by_column = dimension(f"{prefix}beta", "column", fixed.labels)
    internal = pm.Deterministic(f"{prefix}beta_standardised", in_order(parts), dims=by_column)
    if (shown := ~fixed.thresholds).any():
        fixed_dimension(f"{prefix}coefficient", level_labels(np.array(fixed.labels)[shown]))
        reported = pt.dot(fixed.transform[shown], internal)
        if len(free) == shown.sum() == fixed.size:
            to_drawn = priors.combinations[places, places] @ np.linalg.inv(fixed.transform)
            reported = observable(
                reported, partial(_log_prior, priors.coefficients[places], to_drawn)
            )
        pm.Deterministic(f"{prefix}beta", reported, dims=f"{prefix}coefficient")


def _log_prior(priors: list[Prior], to_drawn: Array, reported: Any) -> Any:
    """By entry, of coefficients that the matrix turns into those with these priors."""
    drawn, jacobian = pt.dot(to_drawn, reported), np.linalg.slogdet(to_drawn)[1] / len(priors)
    distributions = [getattr(pm, prior.name).dist(**prior.parameters) for prior in priors]
    return (
        pt.stack([pm.logp(distribution, drawn[k]) for k, distribution in enumerate(distributions)])
        + jacobian
    )


def _thresholds(design: Design, constants: list[Any], data: dict[str, Any]) -> Any:
    """Add the thresholds, and return them less any effects of their own."""
    family, model = design.family, pm.modelcontext(None)
    by_coefficients, by_constants = threshold_maps(design.structure, family, len(design.parameters))
    thresholds = pt.dot(by_coefficients, model["beta_standardised"])
    thresholds += pt.dot(by_constants, pt.stack(constants)) if constants else 0.0
    fixed_dimension("cut", level_labels(family.threshold_labels))
    thresholds = pm.Deterministic("threshold", thresholds, dims="cut")
    if (columns := data.get(encoded("threshold"))) is None:
        return thresholds
    return thresholds - (columns * model["beta"]).sum(axis=-1)


def _hyperparameters(design: Design, priors: Priors, shaper: Shaper | None) -> dict[str, Any]:
    """By their keys. A trend's τ comes before its curve's, whose prior may depend on it."""
    taus: dict[str, Any] = {}
    owners, model = owners_of(design.structure), pm.modelcontext(None)
    chosen = zip(design.structure.hyperparameters, priors.smooth, priors.parents, strict=True)
    for entry, prior, parent in sorted(chosen, key=lambda row: row[2] not in (None, "sigma")):
        name, key = owners.of(entry), entry.key
        place = shaper.sd(key) if shaper else None
        if parent is None:
            taus[key] = scalar(name, prior, place)
        else:
            unit, values = model["sigma"] if parent == "sigma" else taus[parent], prior.parameters
            centre = values["mu"] + pt.log(unit)
            taus[key] = placed("LogNormal", name, place, None, mu=centre, sigma=values["sigma"])
    return taus


def _smooths(
    design: Design,
    priors: Priors,
    taus: dict[str, Any],
    form: str,
    data: dict[str, Any],
    shaper: Shaper | None,
) -> list[Any]:
    structure, curves = design.structure, []
    names, curve_names = owners_of(structure).terms, row_names(design).curves
    for index, smooth in enumerate(structure.smooths):
        name, trend = names[smooth.label], taus.get(structure.trend_label(smooth))
        if trend is None and smooth.basis.free:
            trend = priors.coefficients[structure.unpenalised[: smooth.start].sum()]
        values = [taus[entry.key] for entry in smooth.hyperparameters]
        sds, shapes = values[: len(smooth.variance_labels)], values[len(smooth.variance_labels) :]
        factors = smooth.relative_sds(shapes) if shapes else None
        preconditioner = (
            CurvePreconditioner(shaper, shaper.structure.smooths[index]) if shaper else None
        )
        constrain = partial(structure.predictor_map.constrain, smooth.span, math=pt)
        coefficients = add_coefficients(
            name,
            smooth.basis,
            form,
            sds,
            trend,
            preconditioner,
            len(structure.smooths),
            factors,
            constrain,
        )
        if smooth.form is Form.DIAGONAL:
            curve = pt.dot(data[encoded(name)], coefficients)
        else:
            curve = coefficients[data[encoded(name)]]
        curves.append(by_row(design, curve_names[index], curve))
    return curves

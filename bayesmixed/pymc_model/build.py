"""The model as a plain generative PyMC model, built from the public blocks."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import check_choice
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Rows
from bayesmixed.design.thresholds import threshold_differences
from bayesmixed.families.records import Given
from bayesmixed.interop.labels import level_labels, row_labels
from bayesmixed.interop.names import distinct, owners_of, part, response_name, safe
from bayesmixed.interop.versions import dataset
from bayesmixed.priors.distribution import Prior
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model import blocks
from bayesmixed.pymc_model.observation import distribution_of, observe
from bayesmixed.pymc_model.smooth_blocks import add_smooth
from bayesmixed.pymc_model.variables import (
    constrained,
    dimension,
    free_name,
    keeping_commas,
    pm,
    pt,
    scalar,
)
from bayesmixed.terms.evaluate import Evaluator


def build_pymc(design: Design, priors: Priors, spline_form: str, sum_out: bool = False) -> Any:
    """With `sum_out`, a mixture's labels are summed out, so that NUTS can sample the rest."""
    check_choice("spline form", spline_form, ("mixed", "random_walk"))
    structure, family, rows = design.structure, design.family, design.rows.take(design.leading)
    y, trials, precision, weights = design.response
    y = y if family.is_continuous else y.astype(int)
    names = owners_of(structure).groups
    with pm.Model(coords={"row": row_labels(design)}):
        pairs = zip(family.parameters, priors.family, strict=True)
        parameters = [scalar(safe(name), prior) for name, prior in pairs]
        known = Given(
            None,
            family.all_parameters(parameters),
            trials,
            1.0 if structure.precision is None else precision,
        )
        taus = _shrinkages(design, priors)
        predictor, thresholds = _parametric(design, priors, rows, parameters, taus)
        curves = _smooths(design, priors, taus, spline_form)
        predictor += sum(curves)

        if structure.mass_points:
            by_level = dimension(names[0], "level", structure.groups[0].levels)
            locations, masses = _mass_points(design, priors, names[0])
            if sum_out:
                logs = []
                for point in range(structure.mass_points):
                    moved = predictor + locations[point]
                    distribution, arguments = distribution_of(family, moved, known, thresholds)
                    by_row = weights * pm.logp(distribution.dist(**arguments), y)
                    totals = pt.zeros(len(structure.groups[0].levels))
                    logs.append(
                        pt.inc_subtensor(totals[rows.codes[0]], by_row) + pt.log(masses[point])
                    )
                pm.Potential("mixture", pt.logsumexp(pt.stack(logs), axis=0).sum())
                return pm.modelcontext(None)
            classes = pm.Categorical(part(names[0], "class"), masses, dims=by_level)
            predictor += locations[classes][rows.codes[0]]
        else:
            effects = [
                _effects(design, priors, rows, curves, index, name)
                for index, name in enumerate(names)
            ]
            if family.clusters == "student":
                largest, nu = structure.order[-1], parameters[1]
                name = names[largest]
                by_level = dimension(name, "level", structure.groups[largest].levels)
                weight = constrained(pm.Gamma, part(name, "weight"), nu / 2, nu / 2, dims=by_level)
                widening = weight[rows.codes[largest]] ** -0.5
                effects[largest] = effects[largest] * widening
                known = known._replace(precision=known.precision * weight[rows.codes[largest]])
            predictor += sum(effects)
        observe(
            free_name(response_name(design)),
            *distribution_of(family, predictor, known, thresholds),
            y,
            weights,
        )
        return pm.modelcontext(None)


def _parametric(
    design: Design, priors: Priors, rows: Rows, parameters: list[Any], taus: dict[str, Any]
) -> tuple[Any, Any]:
    """The parametric part of the predictor, and what an ordinal model's thresholds add to it."""
    fixed, family, model = design.structure.fixed, design.family, pm.modelcontext(None)
    if not fixed.size:
        return pt.as_tensor(rows.offset), None
    free = np.flatnonzero(design.structure.unpenalised[: fixed.size])
    labels, predictor, internal = (
        np.array(distinct(fixed.labels)),
        rows.offset,
        pt.zeros(fixed.size),
    )
    names = owners_of(design.structure).terms
    if len(free):
        to_internal = np.linalg.inv(priors.combinations[: len(free), : len(free)])
        columns = pd.DataFrame(rows.matrix[:, free] @ to_internal, columns=labels[free].tolist())
        chosen = dict(zip(columns, priors.coefficients, strict=False))
        predictor = predictor + blocks.linear("beta_raw", columns, prior=chosen)
        internal = pt.set_subtensor(internal[free], pt.dot(to_internal, model["beta_raw"]))
    for label, span, _ in design.structure.shrinkages:
        if span.start < fixed.size:
            columns = pd.DataFrame(rows.matrix[:, span], columns=labels[span].tolist())
            name = part(names[label], "z")
            predictor = predictor + taus[label] * blocks.linear(
                name, columns, prior=Prior("Normal")
            )
            internal = pt.set_subtensor(internal[span], taus[label] * model[name])
    pm.Deterministic("beta_standardised", internal, dims=dimension("beta", "column", fixed.labels))
    to_reported, shown = fixed.transform, ~fixed.thresholds
    if shown.any():
        model.add_coord("coefficient", level_labels(np.array(fixed.labels)[shown]))
        pm.Deterministic("beta", pt.dot(to_reported[shown], internal), dims="coefficient")
    if not family.is_ordinal:
        return predictor, None

    offsets = pt.dot(family.threshold_matrix, pt.stack(parameters)) if parameters else 0.0
    differences = threshold_differences(design.structure, design.frame[design.usable])
    thresholds = offsets - pt.stack([pt.dot(own, internal) for own in differences], axis=1)
    model.add_coord("cut", level_labels(family.threshold_labels))
    reported = pt.dot(
        np.broadcast_to(to_reported[~shown], (len(family.threshold_labels), fixed.size)), internal
    )
    pm.Deterministic("threshold", reported + offsets, dims="cut")
    return predictor, thresholds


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
        trend = taus.get(f"trend({smooth.label})")
        if trend is None and smooth.basis.free:
            trend = priors.coefficients[structure.unpenalised[: smooth.start].sum()]
        deviations = [taus[label] for label in smooth.variance_labels]
        curves.append(
            add_smooth(
                names[smooth.label], smooth, evaluator, form=form, sd=deviations, trend=trend
            )
        )
    return curves


def _effects(
    design: Design, priors: Priors, rows: Rows, curves: list[Any], index: int, name: str
) -> Any:
    group = design.structure.groups[index]
    covariates = zip(group.effects, rows.covariates[index], group.scales, strict=True)
    return blocks.random_effects(
        name,
        pd.Categorical.from_codes(rows.codes[index], pd.Index(group.levels, dtype=object)),
        {label: values if scale < 0 else curves[scale] for label, values, scale in covariates},
        sd=dict(zip(group.effects, priors.deviations[index], strict=True)),
        correlation=priors.correlations[index],
        correlated=group.blocks.tolist(),
        shared=group.ties,
        transform=group.transform if np.triu(group.transform, 1).any() else None,
    )


def _mass_points(design: Design, priors: Priors, name: str) -> tuple[Any, Any]:
    """Ordered locations with mean zero, and their masses."""
    count, prior = design.structure.mass_points, priors.deviations[0][0]
    by_point = dimension(name, "point", range(1, count + 1))
    masses = constrained(pm.Dirichlet, part(name, "mass"), np.full(count, 2.0), dims=by_point)
    by_gap = dimension(name, "gap_dim_0", range(count - 1))  # ArviZ's name for an unnamed one
    gaps = constrained(scalar, part(name, "gap"), prior, dims=by_gap)
    heights = pt.concatenate([np.zeros(1), pt.cumsum(gaps)])
    centred = heights - pt.sum(masses * heights)
    return pm.Deterministic(part(name, "location"), centred, dims=by_point), masses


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

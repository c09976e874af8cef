"""Picking the likelihood fitter that suits a model, and refusing those that do not."""

import contextlib
from dataclasses import replace

import numpy as np

from bayesmixed.common import DataError, FitWarning, warn
from bayesmixed.design.checks.magnitudes import refuse_light_weights
from bayesmixed.design.design import Design
from bayesmixed.likelihood.em.laird_ware import fit_laird_ware
from bayesmixed.likelihood.errors.satterthwaite import with_excess, with_t_intervals
from bayesmixed.likelihood.failure import explained, require_finite, require_noise
from bayesmixed.likelihood.integrals.fit import fit_integrated, is_integrated, needs_integral
from bayesmixed.likelihood.populations import FITTERS
from bayesmixed.likelihood.pql.correction import bias_excess, check_correction, corrected
from bayesmixed.likelihood.quadrature.other_rules import fit_by_rule
from bayesmixed.likelihood.quadrature.schemes import Integration
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.likelihood.separation import separation
from bayesmixed.likelihood.smoothing.set_smoothness import fit_as_set, set_smooths
from bayesmixed.threads import blas_threads


def uses_other_rule(design: Design, asked: Integration) -> bool:
    """Whether the fit is by a rule that the user has named, or by EM on any rule's nodes."""
    if asked.is_usual or not design.population.is_normal:
        return False
    return asked.rule != "adaptive" or not design.is_linear_gaussian


def uses_nodes(design: Design, asked: Integration) -> bool:
    """Whether the user has asked for any rule over a grouping factor."""
    has_points = (asked.points or 1) > 1 and needs_integral(design)
    return bool(design.structure.groups) and (has_points or uses_other_rule(design, asked))


def estimate(design: Design, method: str, asked: Integration, corrects: bool = False) -> Estimate:
    """Fit by "reml" or "ml" with the integration that is asked for, or by "pql"."""
    structure, family = design.structure, design.family
    if method != "pql":
        family.require_likelihood()
    design.population.require(method, asked.points or 1)
    if asked.rule != "adaptive" and not design.population.is_normal:
        raise ValueError(f"A rule is for normal effects, not for {design.population.description}.")
    # PQL is exact for a Gaussian response, which leaves nothing to correct.
    if corrects := corrects and not design.is_normal:
        check_correction(design)
    if family.modelled and method == "pql":
        raise ValueError(
            f"pql() has a working model for the mean alone, and {family.modelled[0]} has a "
            "predictor too. Use reml() or ml()."
        )
    if method == "pql" and not design.is_normal:
        design.residuals.require("pql()")
    # Counts may be saturated, as long as no variance or dispersion needs a row of its own.
    may_saturate = (
        not (family.declared or design.parameters) and structure.unpenalised.sum() == structure.size
    )
    if (free := structure.unpenalised.sum()) >= design.row_count + may_saturate:
        raise DataError(
            f"The model has {free} unpenalised coefficients for {design.row_count} rows, so the "
            "likelihood has no single maximum. Remove terms, or use boost() or sample()."
        )
    if message := separation(design, structure.unpenalised):
        raise DataError(message)
    if uses_other_rule(design, asked):
        structure.require("Another rule of integration")
    if design.has_dispersion:
        refuse_light_weights(design)
    with explained(design):
        design = with_pilot(design)
        if uses_other_rule(design, asked):
            result = fit_by_rule(design, asked)
        elif (asked.points or 1) > 1 and needs_integral(design):
            result = fit_integrated(design, method == "reml", asked.points)
        elif method != "pql" and asked.points is None and is_integrated(design):
            result = _by_default_integral(design, method)
        elif asked.algorithm == "em" and design.population.is_normal:  # the others use EM anyway
            design.structure.require("algorithm='em'")
            result = fit_laird_ware(design)
        else:
            result = FITTERS[design.population].fit(design, method)
        if corrects:
            result = corrected(design, result)
        require_noise(design, result.theta.family, result.converged, result.coefficients)
        require_finite(*result.numbers)
        of_bias = bias_excess(design, result) if method == "pql" else None
        result = with_excess(design, with_t_intervals(design, result), of_bias)
    return result


def _by_default_integral(design: Design, method: str) -> Estimate:
    with contextlib.suppress(np.linalg.LinAlgError):
        return fit_integrated(design, method == "reml", None)
    rough = FITTERS[design.population].fit(design, method)
    doubt = (
        "The random effects could not be integrated out accurately, so this fit is by Laplace's "
        "approximation, which may be far off. Use sample()."
    )
    return replace(rough, doubts=(*rough.doubts, doubt))


def usual_estimate(design: Design) -> Estimate:
    """By REML, or by the one method that the model allows."""
    method = "pql" if design.family.is_quasi else "ml" if design.population.is_discrete else "reml"
    with blas_threads(design.structure.uneliminated_size):
        return estimate(design, method, Integration())


def with_smoothness_set(design: Design) -> Design:
    """Where the formula sets a term's smoothness, the priors need its τ from the start."""

    def pilot(held: Design) -> Estimate:
        try:
            return usual_estimate(held)
        except DataError as error:
            raise DataError(
                f"{error} (df= and sp= need a likelihood fit to find their τ. For sample(), "
                "give τ a prior in their place.)"
            ) from None

    if not set_smooths(design.structure):
        return design
    design, fit = fit_as_set(design, pilot)
    for doubt in fit.doubts:
        warn(doubt, FitWarning)
    return design

"""Doubts about a fit: a basis too small, a default prior too tight, a predictor without bounds.

Does a default prior, which is meant to say little, hold a coefficient back?
A normal prior with mean μ and sd s has moved a posterior mean m, whose sd is d, by
about d²·(μ − m)/s²: the prior's slope over the posterior's curvature.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.products import quadratics
from bayesmixed.common import listing
from bayesmixed.design.design import Design
from bayesmixed.families.records import Parameter
from bayesmixed.formula.bases import MAX_BASIS
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.smoothing.patterns import (
    WARNING,
    find_pattern,
    residuals_along,
    sized_smooths,
)
from bayesmixed.priors.choose import coefficient_keys
from bayesmixed.priors.record import Priors
from bayesmixed.results.inference import UNBOUNDED, Inference
from bayesmixed.sampling.record import Posterior

_NOTABLE = 1.0  # posterior standard deviations
_TOUCHING = 1e-4  # on the logit scale


class SmallBasis(NamedTuple):
    smooth: Smooth
    share: float  # of the residuals' variance that the pattern holds
    sizes: list[int]  # the k that each margin needs; none if that is beyond the limit
    is_constrained: bool = False

    @property
    def k(self) -> int | list[int]:
        return self.sizes[0] if len(self.sizes) == 1 else self.sizes

    @property
    def fault(self) -> str:
        covariates = " and ".join(covariate.label for covariate in self.smooth.spec.covariates)
        fault = (
            f"The basis of {self.smooth.term} is too small: the residuals keep a pattern along "
            f"{covariates} that it cannot follow, with {self.share:.0%} of their variance."
        )
        by = self.smooth.spec.by
        if by is None or self.smooth.by_levels:
            return fault
        return (
            f"{fault} As a number, {by.label} multiplies a single curve; if it stands for groups, "
            f"first write by=C({by.label})."
        )

    @property
    def message(self) -> str:
        if self.is_constrained:
            return f"{self.fault} The data may contradict its constraint. If not, raise k."
        cure = f"Raise k, to about {self.k}" if self.sizes else "Raise k"
        return (
            f"{self.fault} {cure}; the penalty keeps a larger basis from overfitting. A repeating "
            "pattern may suit bs='cc' with its period better. If the pattern is correlated noise, "
            "the intervals are too narrow."
        )


def small_bases(inference: Inference, design: Design) -> tuple[SmallBasis, ...]:
    """One for each term whose basis is too small."""
    if not (smooths := sized_smooths(design.structure)):
        return ()
    parameters = np.median(np.atleast_2d(inference.theta.family), axis=0)
    by_term: dict[str, SmallBasis] = {}
    for smooth, _, residuals in residuals_along(design, smooths, inference.rough_mean, parameters):
        if smooth.term not in by_term and (pattern := find_pattern(smooth, residuals, WARNING)):
            sizes = pattern.sizes if math.prod(pattern.sizes) <= MAX_BASIS else []
            is_constrained = smooth.span in design.structure.predictor_map.constrained_spans
            by_term[smooth.term] = SmallBasis(smooth, pattern.share, sizes, is_constrained)
    return tuple(by_term.values())


def restraining_defaults(posterior: Posterior, design: Design, priors: Priors) -> tuple[str, ...]:
    """A message, if so. A prior that the user has given is meant to pull."""
    draws = design.structure.predictor_map.unconstrained(posterior.coefficients)
    draws = draws[:, np.flatnonzero(design.structure.unpenalised)]
    centres, scales = priors.normal_surrogates
    gradients = draws.std(axis=0) * np.abs(draws.mean(axis=0) - centres) / scales**2
    held = np.flatnonzero(priors.is_default & (gradients > _NOTABLE))
    if not len(held):
        return ()
    offered = coefficient_keys(design)
    keys, largest = dict.fromkeys(offered[place][0] for place in held), gradients[held].max()
    return (
        f"The default prior holds back {listing(keys)}, by roughly {largest:.1f} standard "
        "errors or more. The data point to a larger effect than it expects, as when a term "
        "predicts some rows almost perfectly. State what sizes you find plausible, with priors=, "
        "and see how the answer changes.",
    )


def _limits(parameter: Parameter) -> str:
    if parameter.is_location:
        return "a chance of zero or one there, as it does where a category never or always occurs"
    if parameter.kind == "probability":
        return "zero or one there, as it does where they show no further zeros or nothing else"
    return "zero or infinity there, as it does where they show no overdispersion or no heavy tails"


def unbounded_parameters(design: Design, estimate: Estimate) -> tuple[str, ...]:
    """A message for each."""
    if not design.family.modelled:
        return ()
    structure, messages = design.structure, []
    covariance = estimate.covariance.of_columns(slice(structure.width))
    variances = covariance.diagonal()
    for index, name in enumerate(design.family.modelled, start=1):
        if (variances[structure.unpenalised & (structure.owners == index)] > UNBOUNDED**2).any():
            matrix = design.rows_of(index).matrix
            spreads = quadratics(matrix, covariance)
            rows = len(np.unique(design.source[spreads > UNBOUNDED**2]))
            messages.append(
                f"The data do not bound {name} in {rows} row(s), so its estimate has run towards "
                f"{_limits(design.family.parameter_of(index))}. The coefficients of {name} mean "
                "little. Give it fewer terms, or use sample(), whose priors hold it."
            )
    return tuple(messages)


def touching_thresholds(design: Design, estimate: Estimate) -> tuple[str, ...]:
    """A message, if the fit lies where two thresholds meet."""
    if not design.family.has_gap_rows:
        return ()
    gaps = np.flatnonzero(design.family.gap_rows(design.outcomes))
    widths = -design.rows.matrix[gaps] @ estimate.coefficients[: design.structure.width]
    if not (rows := len(np.unique(design.source[gaps[widths < _TOUCHING]]))):
        return ()
    return (
        f"cs() would make two thresholds cross, so the fit holds them together in {rows} row(s), "
        "and the errors of their coefficients are too small. Merge the category between them with "
        "a neighbour, or use family='sequential'.",
    )

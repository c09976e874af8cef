"""Fits in which the formula sets some smooths' τ, by ``df=`` or ``sp=``.

The fitters hold such a τ. What it must be depends on the fit, through the other variances and the
working weights, so the fit is repeated until it agrees with what was asked.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bayesmixed.common import Array, DataError, FormulaError, listing
from bayesmixed.design.clusters import find_clustering
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import CRITERIA, Smoothing
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.smoothing.held_out import Folds
from bayesmixed.likelihood.smoothing.prediction_error import Aic, Gcv
from bayesmixed.progress import ticker
from bayesmixed.terms.splines import BSplines

_MAX_ROUNDS, _MAX_SWEEPS = 25, 10
_LONGEST = 4.0  # step in log τ
# What counts as agreement: in degrees of freedom, in log τ, and in a criterion's loss.
_NEAR, _NEAR_LOSS = {"df": 1e-3, "sp": 1e-5}, 5e-3
_CRITERIA: dict[str, Callable[[Design, Estimate], Folds | Aic]] = {
    "cv": lambda design, fit: Folds(design, fit, find_clustering(design, None, "df='cv'")),
    "aic": Aic,
    "gcv": Gcv,
}


def set_smooths(structure: Structure) -> list[Smooth]:
    """Those whose smoothness the formula sets."""
    return [s for s in structure.smooths if s.spec.smoothing and s.variance_labels]


def fit_as_set(design: Design, fit: Callable[[Design], Estimate]) -> tuple[Design, Estimate]:
    """The design with those smooths' τ held where they must be, and its fit."""
    if not (smooths := set_smooths(design.structure)):
        return design, fit(design)
    _check(design, smooths)
    labels, logs = [smooth.label for smooth in smooths], _first_logs(design, smooths)
    rules = np.array([_asked(smooth).rule for smooth in smooths])
    near, earlier = np.array([_NEAR.get(rule, _NEAR_LOSS) for rule in rules]), None
    most = np.where(np.isin(rules, CRITERIA), 1, 4)
    with ticker("Setting the smoothness", None) as tick:
        for _ in range(_MAX_ROUNDS):
            held = dict(zip(labels, np.exp(logs).tolist(), strict=True))
            design = replace(design, structure=design.structure.holding(held))
            steps, misses = _steps(design, estimate := fit(design), smooths)
            noise = estimate.integration_error.estimates / 10 if estimate.integration_error else 0
            if np.all(misses < near + noise):
                return design, estimate
            factor = np.ones(len(steps))
            if earlier is not None:  # by the secant
                with np.errstate(divide="ignore", invalid="ignore"):
                    factor = np.nan_to_num((logs - earlier[0]) / (earlier[1] - steps), nan=1.0)
                factor = np.where(factor > 0, factor, 1).clip(0.3, most)
            earlier = logs, steps
            longest = np.where(rules == "df", _LONGEST, np.inf)
            logs = logs + (factor * steps).clip(-longest, longest)
            tick()
    unmet = [s for s, miss in zip(smooths, misses >= near + noise, strict=True) if miss]
    for smooth in unmet:
        if _asked(smooth).rule == "df":
            raise DataError(
                f"{smooth.label} does not get to {_asked(smooth)}: the data and the other terms "
                f"leave it {estimate.degrees_of_freedom[smooth.span].sum():.3g}. Change df, or k."
            )
    doubt = (
        f"The smoothness of {listing(s.label for s in unmet)} did not settle. Fix it with df=, "
        "or leave it to the likelihood."
    )
    return design, replace(estimate, doubts=(*estimate.doubts, doubt))


def _asked(smooth: Smooth) -> Smoothing:
    assert smooth.spec.smoothing is not None
    return smooth.spec.smoothing


def _check(design: Design, smooths: list[Smooth]) -> None:
    structure, family = design.structure, design.family
    for smooth in smooths:
        asked = _asked(smooth)
        if structure.select:
            raise FormulaError(
                f"With select=True the data choose each term's size, so {smooth.term} cannot have "
                f"{asked}. Remove one or the other."
            )
        if smooth.span in structure.predictor_map.nonlinear_spans:
            raise FormulaError(
                f"With {structure.predictor_map.label}, the penalty alone does not set the "
                f"smoothness of {smooth.term}. Remove {asked}, and lower k for a smoother curve."
            )
        if asked.rule == "gcv" and (family.modelled or not family.has_dispersion):
            raise FormulaError(
                f"GCV estimates one scale for all rows, which this {family.name} model does not "
                f"have. In {smooth.term}, write df='aic'."
            )
        if asked.rule in CRITERIA and structure.sparse_blocks:
            raise FormulaError(
                f"{asked} cannot be joined with a term as large as "
                f"{structure.sparse_blocks[0].label}. Give df as a number."
            )
        if asked.rule == "df" and not smooth.basis.free < asked.value < smooth.basis.size:
            raise FormulaError(
                f"In {smooth.label}, df must lie above {smooth.basis.free}, its unpenalised trend, "
                f"and below {smooth.basis.size}, its whole basis. For the former, write a "
                "parametric term; for the latter, take a larger basis, or a spline with fx=TRUE."
            )


def _first_logs(design: Design, smooths: list[Smooth]) -> Array:
    coordinates = Coordinates(design)
    start = coordinates.theta(coordinates.start()).penalty
    return np.log([start[design.structure.sds_of(smooth)][0] for smooth in smooths])


def _steps(design: Design, estimate: Estimate, smooths: list[Smooth]) -> tuple[Array, Array]:
    """For each smooth: a step in log τ towards what was asked, and how far the fit misses it."""
    by_label: dict[str, tuple[float, float]] = {}
    for rule in CRITERIA:
        by_label |= _by_criterion(design, estimate, smooths, rule)
    for smooth in smooths:
        asked = _asked(smooth)
        if asked.rule == "df":
            by_label[smooth.label] = _towards_freedom(estimate, smooth, asked.value)
        elif asked.rule == "sp":
            dispersion = design.family.dispersion(estimate.theta.family)
            wanted = np.sqrt(dispersion / (asked.value * _penalty_weight(smooth)))
            step = np.log(wanted / estimate.theta.penalty[design.structure.sds_of(smooth)][0])
            by_label[smooth.label] = step, abs(step)
    steps, misses = np.transpose([by_label[smooth.label] for smooth in smooths])
    return steps, misses


def _towards_freedom(estimate: Estimate, smooth: Smooth, target: float) -> tuple[float, float]:
    """If the columns were orthogonal, the odds of each one's freedom would go with τ²."""
    logits = special.logit(estimate.degrees_of_freedom[smooth.penalised].clip(1e-14, 1 - 1e-14))

    def excess(step: float) -> float:
        return float(smooth.basis.free + special.expit(logits + 2 * step).sum() - target)

    return optimize.brentq(excess, -50, 50), abs(excess(0))


def _penalty_weight(smooth: Smooth) -> float:
    """mgcv's penalty, the squared differences over their matrix's 1-norm, as a multiple of ours."""
    basis = smooth.basis
    assert isinstance(basis.raw, BSplines)
    root = basis.raw.differences(smooth.spec.options["order"])
    squares = np.sum((root @ basis.transform[1:, basis.free :]) ** 2)
    return float(squares / basis.strengths.sum() / np.linalg.norm(root.T @ root, 1))


def _by_criterion(
    design: Design, estimate: Estimate, smooths: list[Smooth], rule: str
) -> dict[str, tuple[float, float]]:
    """Each term in turn goes to its least loss, until none gains by that."""
    smooths = [smooth for smooth in smooths if _asked(smooth).rule == rule]
    if not smooths:
        return {}
    criterion = _CRITERIA[rule](design, estimate)
    sds, gains = estimate.theta.penalty.copy(), np.zeros(len(smooths))
    places = [design.structure.sds_of(smooth) for smooth in smooths]
    for _ in range(_MAX_SWEEPS if smooths[1:] else 1):
        before = gains.sum()
        for index, (smooth, at) in enumerate(zip(smooths, places, strict=True)):
            curve = criterion.curve(smooth, sds)
            gains[index] += curve.excess_at(sds[at][0])
            sds[at] = curve.sds[curve.best]
        if gains.sum() - before < _NEAR_LOSS:
            break
    steps = [np.log(sds[at][0] / estimate.theta.penalty[at][0]) for at in places]
    return {s.label: (step, gain) for s, step, gain in zip(smooths, steps, gains, strict=True)}

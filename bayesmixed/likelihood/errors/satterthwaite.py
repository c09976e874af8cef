"""How a fit's covariance C would move with the errors of its estimated variances.

The working Gaussian model at the fit has the rows' covariance V, and the projection P of REML. The
variances θ have the expected information ½·tr(PVⱼPVₖ). Where V is linear in θⱼ, that is minus a
second derivative of ½·log det, the determinant's part of the restricted likelihood. Unlike the
observed information, it holds at a variance of zero too. But there C rests on the largest clusters
alone, and its slopes are far steeper than over the range of the variance's error. So they are taken
where the effects vary at least as much as the noise in an average level's mean. Clear of zero, a
Gaussian model without smooths has its observed information at the fit, as in lmerTest.

Along directions of θ whose errors are independent and of unit size, let C have the slopes Cₖ. Then
cᵀCc has Satterthwaite's degrees of freedom

    2·(cᵀCc)² / Σₖ (cᵀCₖc)².

REML's score exceeds ML's by ½·tr(C⁻¹Cₖ), over the unpenalised coefficients. That is the step along
each direction that takes the bias out of ML's variances; for least squares it gives n/(n − p).

The smooths' variances keep their ratios to σ², and take their effective degrees of freedom from it.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.errors.smoothness import smoothness_excess, uncertain_smooths
from bayesmixed.likelihood.errors.working_model import Components, Working
from bayesmixed.likelihood.record import CovarianceSlopes, Estimate
from bayesmixed.numerics.matrices import covariance_roots, lower_root

_STEP = 1e-5  # relative to a variance
_LEAST_INFORMATION = 0.01  # a level gives about ½; with none, rounding would decide
_CLEAR_OF_ZERO = 0.25  # an sd, in units of the noise in an average level's mean
AT_THE_FIT = 1e-4  # as the least sd, in those units


class VarianceErrors(NamedTuple):
    """Independent errors of unit size. Each row of `mixing` gives one as a combination of the
    components and then of the dispersions, and perhaps last of the scale of all variances."""

    slopes: CovarianceSlopes | None
    components: Components
    dispersions: list[tuple[Array, Array]]
    mixing: Array


def with_t_intervals(design: Design, estimate: Estimate, held: Array | None = None) -> Estimate:
    """The finished estimate of any fitter, with the slopes that its degrees of freedom need. `held`
    marks any of the matrix's columns that it has not fitted."""
    method = _hartung_knapp if _has_a_row_a_study(design) else _satterthwaite
    try:
        return replace(estimate, covariance_slopes=method(Working(design, estimate, held)))
    except np.linalg.LinAlgError:
        doubt = (
            "The fit's expected information is singular, so its intervals are normal ones, which "
            "take the variances as known. Simplify the model, or use sample()."
        )
        return replace(estimate, doubts=(*estimate.doubts, doubt))


def with_excess(design: Design, estimate: Estimate, of_bias: Array | None) -> Estimate:
    """After `with_t_intervals`: with intervals that allow for the smooths' uncertain variances, and
    for this further mean square error of the dense columns."""
    structure, parts = design.structure, [] if of_bias is None else [of_bias]
    if uncertain_smooths(structure):
        with contextlib.suppress(np.linalg.LinAlgError):  # of which the fit has a doubt already
            working = Working(design, estimate)
            parts.append(smoothness_excess(structure, estimate.theta, working.dense_gram()))
    if not parts:
        return estimate
    slopes = estimate.covariance_slopes or CovarianceSlopes.of_scale(*np.empty((2, 0)))
    covariance = estimate.covariance.with_dense_columns(structure.dense_columns)
    return replace(
        estimate, covariance_slopes=slopes.with_excess(np.sum(parts, axis=0), covariance)
    )


def _residual_freedom(design: Design, estimate: Estimate) -> float:
    return float(design.count - estimate.degrees_of_freedom[: design.structure.width].sum())


def _has_a_row_a_study(design: Design) -> bool:
    structure = design.structure
    return (
        structure.formula.response.calls("se")
        and design.is_normal
        and [group.level_count for group in structure.groups] == [design.count]
    )


def _hartung_knapp(working: Working) -> CovarianceSlopes:
    """The rows' covariance is taken as known up to a factor, which the residuals estimate.

    That fails if one study has most of the weight: 95% intervals of five then cover 60 to 80%. So
    the degrees of freedom are at most twice Satterthwaite's, which leaves even weights alone.
    """
    design, estimate = working.design, working.estimate
    structure, rows = design.structure, design.rows
    free = estimate.coefficients[: structure.width] * structure.unpenalised
    residuals = design.y - design.predictor(estimate.coefficients)
    squares = (design.precisions * residuals) @ (design.y - rows.offset - rows.matrix @ free)
    fitted = (structure.unpenalised & ~working.held).sum()
    slopes = variance_errors(working, AT_THE_FIT).slopes or CovarianceSlopes.of_scale(
        *np.empty((2, 0))
    )
    return slopes._replace(
        bias=0 * slopes.bias,
        relative=slopes.relative / np.sqrt(2),
        inflation=float(max(squares, 0) / max(design.count - fitted, 1)),
        most_df=max(_residual_freedom(design, estimate), 1),
    )


def _satterthwaite(working: Working) -> CovarianceSlopes | None:
    is_at_peak = working.estimate.method == "REML" and not working.structure.hyperparameters
    is_plain = working.design.is_linear_gaussian and working.is_scaled
    if is_at_peak and is_plain and working.least_spread > _CLEAR_OF_ZERO:
        return variance_errors(working, AT_THE_FIT, is_observed=True).slopes
    return variance_errors(working, 1.0).slopes


def variance_errors(working: Working, least: float, is_observed: bool = False) -> VarianceErrors:
    """With the effects' sds raised to the `least`, and their expected or observed information."""
    design, estimate, structure = working.design, working.estimate, working.structure
    dispersions, freedom = list(working.dispersions()), _residual_freedom(design, estimate)
    free = (structure.unpenalised & design.locations[structure.owners])[structure.dense_columns]
    if not (working.groups or dispersions):
        scale = np.sqrt([2 / max(freedom, 1)])
        of_scale = CovarianceSlopes.of_scale(scale, estimate.is_ml * free.sum() * scale / 2)
        return VarianceErrors(of_scale if working.is_scaled else None, [], [], np.empty((0, 0)))

    roots, components = working.components(least)
    equations = working.equations(working.parameters, working.coefficients)
    covariance, gradient = working.solved(equations, roots, components)

    def slopes(scale: float, moved: tuple[Array, Array]) -> tuple[float, Array, Array]:
        return scale, (moved[0] - covariance) / _STEP, (gradient - moved[1]) / _STEP

    moves = [_moved(working, roots, *component) for component in components]
    of_effects = [slopes(0.0, working.solved(equations, moved, components)) for moved in moves]
    information = np.reshape([slope[2] for slope in of_effects], (len(gradient), len(gradient)))
    if is_observed:
        equations = working.equations(working.parameters, working.coefficients, with_response=True)
        here, *there = (working.solved(equations, at, components)[1] for at in (roots, *moves))
        information = (np.array(there) - here) / _STEP
    of_rows = []
    for logs, changes in dispersions:
        parameters = working.parameters * np.exp(_STEP * logs)
        equations = working.equations(parameters, working.coefficients + _STEP * changes)
        of_noise = logs[0] if design.family.has_noise else 0.0
        solved = working.solved(equations, roots, components, np.exp(_STEP * of_noise))
        of_rows.append(slopes(2 * of_noise, solved))

    effects = _whitening(information)
    if working.is_scaled:
        # Multiplying all variances has the information (n − p)/2, part of which the effects take.
        error = max(freedom / 2 - np.sum((effects @ gradient) ** 2), _LEAST_INFORMATION) ** -0.5
        of_rows.append((error, error * covariance, error * gradient))
    # The components follow an error in the dispersions as far as they can make up for it.
    shared = np.array([slope[2] for slope in of_rows]).reshape(len(of_rows), len(gradient))
    mixing = linalg.block_diag(effects, np.eye(len(of_rows)))
    mixing[len(effects) :, : len(effects)] = -shared @ effects.T @ effects
    scales, by_direction, _ = (np.array(part) for part in zip(*of_effects, *of_rows, strict=True))
    scales, by_direction = mixing @ scales, np.tensordot(mixing, by_direction, 1)

    bias = np.zeros(len(scales))
    if estimate.is_ml:
        white = covariance_roots(covariance[np.ix_(free, free)])[1]
        bias = np.tensordot(by_direction[:, free][:, :, free], white @ white.T, 2) / 2
    relative = by_direction - scales[:, None, None] * covariance
    whole = CovarianceSlopes(scales, bias, covariance, relative)
    return VarianceErrors(whole, components, dispersions, mixing)


def _moved(working: Working, roots: Array, group: int, part: Array) -> Array:
    """The roots, with a short step along one component."""
    moved = roots.copy()
    root = working.structure.root_of(moved, group)
    root[:] = lower_root(np.hstack([root, _STEP**0.5 * part]))
    return moved


def _whitening(information: Array) -> Array:
    """Rows whose outer products add up to its inverse."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return (vectors / np.sqrt(values.clip(_LEAST_INFORMATION))).T

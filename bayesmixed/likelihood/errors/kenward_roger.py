"""Kenward and Roger's covariance, which allows for the errors of the estimated variances.

The coefficients are Lᵀy. Along each independent error of the variances, let the rows' covariance
have the slope Vₖ. With REML's projection P, the coefficients' covariance gains

    2·Σₖ (VₖL)ᵀP(VₖL):

once because L moves with the variances, and once for the bias of the usual covariance. This is the
first-order form. It leaves out V's second derivatives, which depend on how θ is written.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.algebra.choice import choose_system, factorise
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.errors.satterthwaite import AT_THE_FIT, variance_errors, with_excess
from bayesmixed.likelihood.errors.working_model import Working
from bayesmixed.likelihood.record import KENWARD_ROGER, Estimate
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.progress import tracked
from bayesmixed.residuals.weights import Coupled, weighted

_STEP = 1e-5  # of an error
_REMARK = "Errors and degrees of freedom are Kenward and Roger's."


def obstacle_to_kenward_roger(design: Design, estimate: Estimate) -> str | None:
    structure = design.structure
    if estimate.is_kenward_roger:
        return "this fit has it already."
    if estimate.is_robust:
        return "it trusts the model's covariance, which sandwich errors do not. Use one of the two."
    if not (design.is_normal and design.population.is_normal and structure.predictor_map.is_linear):
        return "it is for Gaussian rows, with normal effects and a linear predictor. Use sample()."
    if estimate.is_ml:
        return "it starts from the variances of reml(), and not of ml()."
    if estimate.method != "REML":
        return f"it needs an exact likelihood, and this fit is by {estimate.method}. Use sample()."
    if structure.select:
        return "it does not allow for selection. Drop select=True."
    return None


def kenward_roger(design: Design, estimate: Estimate) -> Estimate:
    structure, count, theta = design.structure, len(design.y), estimate.theta
    errors = variance_errors(Working(design, estimate), AT_THE_FIT)
    columns, predictor = design.columns(), design.predictor(estimate.coefficients)
    weights, root = (
        design.terms(predictor, theta.family).information,
        PriorRoot.of(structure, theta),
    )
    factor = factorise(choose_system(design).equations(columns, weights), root)
    of_mean = structure.owners[structure.dense_columns] == 0
    with_mean = estimate.covariance.with_dense_columns(slice(None))[:, of_mean]
    estimator = weighted(weights, np.array([columns.times(part) for part in with_mean.T]))
    by_levels = np.array([columns.transposed_times(row) for row in estimator])

    def through_residuals(logs: Array, changes: Array) -> Array:
        """RL, after a step in the residuals' covariance R."""
        moved = design.terms(predictor + columns.times(changes), theta.family * np.exp(logs))
        if isinstance(information := moved.information, Coupled):
            assert information.covariance is not None
            return information.covariance(estimator[:, :count])
        return estimator[:, :count] / information[0, 0]

    unmoved = through_residuals(0 * theta.family, np.zeros(structure.size))
    added = np.zeros((len(estimator), len(estimator)))
    for error in tracked(list(errors.mixing), "Correcting the covariance"):
        effects = np.zeros(by_levels.shape)
        for size, (group, part) in zip(error, errors.components, strict=False):
            moved = size * part @ part.T @ structure.effects_of(group, by_levels)
            effects[:, structure.spans[group]] += moved.reshape(len(moved), -1)
        slope = np.zeros(estimator.shape)
        if errors.components:
            slope += [columns.times(row) for row in effects]
        if errors.dispersions:
            sizes = _STEP * error[len(errors.components) :]
            logs, changes = (
                sizes @ np.array(part) for part in zip(*errors.dispersions, strict=True)
            )
            slope[:, :count] += (through_residuals(logs, changes) - unmoved) / _STEP
        by_rows = weighted(weights, slope)
        scores = [root.times(columns.transposed_times(row), transpose=True) for row in by_rows]
        explained = np.array(scores) @ np.transpose([factor.solve(score) for score in scores])
        added += 2 * (slope @ by_rows.T - explained)

    # The effects follow the mean's coefficients, as they do in the usual covariance.
    white = covariance_roots(with_mean[structure.dense_columns[of_mean]])[1]
    values, vectors = np.linalg.eigh(white.T @ added @ white)
    corrected = replace(
        estimate,
        method=KENWARD_ROGER,
        covariance_slopes=errors.slopes,
        remarks=(*estimate.remarks, _REMARK),
    )
    covariance = estimate.covariance.plus(with_mean @ white @ (vectors * np.sqrt(values.clip(0))))
    return replace(with_excess(design, corrected, None), covariance=covariance)

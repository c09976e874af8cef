"""How a fit's covariance C would move with the errors of its estimated variances.

The working Gaussian model at the fit has the rows' covariance V, and the projection P of REML. The
variances θ have the expected information ½·tr(PVⱼPVₖ). Where V is linear in θⱼ, that is minus a
second derivative of ½·log det, the determinant's part of the restricted likelihood. Unlike the
observed information, it holds at a variance of zero too. But there C rests on the largest clusters
alone, and its slopes are far steeper than over the range of the variance's error. So they are taken
where the effects vary at least as much as the noise in an average level's mean.

Along directions of θ whose errors are independent and of unit size, let C have the slopes Cₖ. Then
cᵀCc has Satterthwaite's degrees of freedom

    2·(cᵀCc)² / Σₖ (cᵀCₖc)².

REML's score exceeds ML's by ½·tr(C⁻¹Cₖ), over the unpenalised coefficients. That is the step along
each direction that takes the bias out of ML's variances; for least squares it gives n/(n − p).

The smooths' variances keep their ratios to σ², and take their effective degrees of freedom from it.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from scipy import linalg

from bayesmixed.algebra.choice import AnyEquations, System, choose_system, factorise
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.em.student_clusters import weighted_design
from bayesmixed.likelihood.errors.smoothness import smoothness_excess, uncertain_smooths
from bayesmixed.likelihood.record import CovarianceSlopes, Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.numerics.matrices import covariance_roots, lower_root
from bayesmixed.populations.student import StudentClusters
from bayesmixed.residuals.weights import unweighted

# Variances with more levels behind them, and dispersions with a smaller relative error, count as
# known. They would widen an interval by about a thousandth, and cost a large fit much time.
_MANY_LEVELS, _PRECISE = 1000, 0.02
_RUN_OFF = 10.0  # the standard error of a dispersion's logarithm where the likelihood is flat
_STEP = 1e-5  # relative to a variance
_LEAST_INFORMATION = 0.01  # a level gives about ½; with none, rounding would decide

# For each: a grouping factor, and a root of the matrix that it adds to that factor's covariance.
Components = list[tuple[int, Array]]


def with_t_intervals(design: Design, estimate: Estimate, held: Array | None = None) -> Estimate:
    """The finished estimate of any fitter, with the slopes that its degrees of freedom need. `held`
    marks any of the matrix's columns that it has not fitted."""
    held = np.zeros(design.structure.width, dtype=bool) if held is None else held
    method = _hartung_knapp if _has_a_row_a_study(design) else _satterthwaite
    try:
        return replace(estimate, covariance_slopes=method(_Working(design, estimate, held)))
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
            working = _Working(design, estimate, np.zeros(structure.width, dtype=bool))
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


def _hartung_knapp(working: "_Working") -> CovarianceSlopes:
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
    slopes = _satterthwaite(working, least=1e-4) or CovarianceSlopes.of_scale(*np.empty((2, 0)))
    return slopes._replace(
        bias=0 * slopes.bias,
        relative=slopes.relative / np.sqrt(2),
        inflation=float(max(squares, 0) / max(design.count - fitted, 1)),
        most_df=max(_residual_freedom(design, estimate), 1),
    )


class _Working:
    """The working model at a fit, whose effects' covariances are linear in some components."""

    def __init__(self, design: Design, estimate: Estimate, held: Array) -> None:
        self.estimate, self.structure, self.held = estimate, design.structure, held
        self.coefficients, self.parameters = estimate.coefficients, estimate.theta.family
        if isinstance(estimate.population, StudentClusters):
            design = weighted_design(design, estimate.population.weights)
            self.parameters = self.parameters[:1]
        self.design, family = design, design.family
        # Whether the one parameter multiplies all of the rows' variances.
        self.is_scaled = family.is_quasi or (design.is_linear and family.has_noise)
        self.groups = [
            index
            for index, group in enumerate(self.structure.groups)
            if group.level_count <= _MANY_LEVELS
        ]

    @cached_property
    def _system(self) -> System:
        return choose_system(self.design)

    def dense_gram(self) -> Array:
        """Of the dense columns and the working response, with all else integrated out."""
        structure, count = self.structure, len(self.structure.dense_columns)
        root = PriorRoot.of(structure, self.estimate.theta)
        root = root.holding(np.isin(np.arange(structure.width), structure.dense_columns))
        scale = 1 / self.parameters[0] if self.design.family.is_quasi else 1.0
        equations = self.equations(self.parameters, self.coefficients, with_response=True)
        gram = factorise(equations, root, scale).left_over()
        return gram[np.ix_(np.r_[:count, -1], np.r_[:count, -1])]

    def equations(
        self, parameters: Array, coefficients: Array, with_response: bool = False
    ) -> AnyEquations:
        """Without a response, a factor's gradient is that of its determinant alone."""
        at = parameters, coefficients, with_response
        return working_equations(self.design, self.estimate.theta, self._system, *at)

    def components(self, least: float) -> tuple[Array, Components]:
        """Roots with sds of at least so many times the noise in an average level's mean, and
        the components there."""
        roots, components = self.estimate.theta.roots.copy(), []
        noises = Coordinates(self.design).units_at(self.parameters)[1]
        for index in self.groups:
            group, root = self.structure.groups[index], self.structure.root_of(roots, index)
            units = noises[index, group.ties][:, None]
            axes, sds, _ = np.linalg.svd(root / units)
            root[:], basis = (lower_root(units * axes * sds.clip(k)) for k in (least, 1))
            components += [(index, basis[:, np.equal(group.ties, k)]) for k in group.leaders]
            components += [(index, basis[:, [i]] + basis[:, [j]]) for i, j in group.pairs]
        return roots, components

    def solved(
        self, equations: AnyEquations, roots: Array, components: Components, noise: float = 1.0
    ) -> tuple[Array, Array]:
        """The dense columns' covariance, and the slopes of ½·log det in the components. `noise`
        multiplies the sds of the mean's smooths."""
        structure, theta = self.structure, self.estimate.theta
        smooth = theta.penalty * np.where(structure.sd_owners == 0, noise, 1)
        root = PriorRoot.of(structure, theta.replace(penalty=smooth, roots=roots))
        root = root.holding(self.held)
        scale = 1 / self.parameters[0] if self.design.family.is_quasi else 1.0
        factor, width = factorise(equations, root, scale), len(structure.dense_columns)
        by_roots, slopes = factor.gradient()[1] if components else roots, []
        for group, part in components:
            of_group, by_root = (structure.root_of(each, group) for each in (roots, by_roots))
            slopes.append(np.vdot(by_root.T @ part, np.linalg.solve(of_group, part)) / 2)
        return factor.covariance[:width, :width], np.array(slopes)

    def dispersions(self) -> Iterator[tuple[Array, Array]]:
        """Independent errors of the parameters that widen the rows: in the logarithms of the
        constant ones, and in the coefficients of the others."""
        design, structure, family = self.design, self.structure, self.design.family
        if self.is_scaled or family.has_categories:
            return
        constant = np.flatnonzero(
            [parameter.kind != "probability" for parameter in design.parameters]
        )
        owners = range(1, len(structure.predictors))
        modelled = [k for k in owners if family.parameter_of(k).kind == "positive"]
        marks = np.isin(structure.owners[structure.dense_columns], modelled)
        columns = structure.dense_columns[marks]
        cross = self.estimate.family_cross[np.ix_(constant, columns)]
        of_logs = self.estimate.family_covariance[np.ix_(constant, constant)]
        of_columns = self.estimate.covariance.with_dense_columns(columns)[:, marks]
        joint = np.block([[of_logs, cross], [cross.T, of_columns]])
        values, vectors = np.linalg.eigh(joint)
        errors, reaches = [], []
        for error in (vectors * np.sqrt(values.clip(0))).T:
            logs, changes = np.zeros(len(self.parameters)), np.zeros(structure.size)
            logs[constant], changes[columns] = np.split(error, [len(constant)])
            moved = design.rows.matrix @ changes[: structure.width] if len(columns) else logs
            errors.append((logs, changes))
            reaches.append(np.abs(np.append(logs, moved)).max())
        if max(reaches, default=0) > _PRECISE:
            yield from itertools.compress(errors, np.less(reaches, _RUN_OFF))


@singledispatch
def working_equations(
    design: Design,
    theta: Theta,
    system: System,
    parameters: Array,
    coefficients: Array,
    with_response: bool,
) -> AnyEquations:
    columns = design.columns(coefficients).linearised(coefficients)
    terms = design.terms(design.predictor(coefficients), parameters)
    response = working_response(columns, coefficients, terms) if with_response else None
    return system.equations(columns, terms.information, response)


def working_response(columns: Columns, coefficients: Array, terms: Any) -> Array:
    """The working one, less the offset and the unpenalised part, to keep its digits."""
    structure = columns.structure
    is_penalised = ~np.pad(structure.unpenalised, (0, structure.size - structure.width))
    return columns.times(coefficients * is_penalised) + unweighted(terms.information, terms.score)


def _satterthwaite(working: _Working, least: float = 1.0) -> CovarianceSlopes | None:
    design, estimate, structure = working.design, working.estimate, working.structure
    dispersions, freedom = list(working.dispersions()), _residual_freedom(design, estimate)
    free = (structure.unpenalised & design.locations[structure.owners])[structure.dense_columns]
    if not (working.groups or dispersions):
        if not working.is_scaled:
            return None
        scale = np.sqrt([2 / max(freedom, 1)])
        return CovarianceSlopes.of_scale(scale, estimate.is_ml * free.sum() * scale / 2)

    roots, components = working.components(least)
    equations = working.equations(working.parameters, working.coefficients)
    covariance, gradient = working.solved(equations, roots, components)

    def slopes(scale: float, moved: tuple[Array, Array]) -> tuple[float, Array, Array]:
        return scale, (moved[0] - covariance) / _STEP, (gradient - moved[1]) / _STEP

    of_effects, of_rows = [], []
    for group, part in components:
        moved = roots.copy()
        root = structure.root_of(moved, group)
        root[:] = lower_root(np.hstack([root, _STEP**0.5 * part]))
        of_effects.append(slopes(0.0, working.solved(equations, moved, components)))
    for logs, changes in dispersions:
        parameters = working.parameters * np.exp(_STEP * logs)
        equations = working.equations(parameters, working.coefficients + _STEP * changes)
        of_noise = logs[0] if design.family.has_noise else 0.0
        solved = working.solved(equations, roots, components, np.exp(_STEP * of_noise))
        of_rows.append(slopes(2 * of_noise, solved))

    effects = _whitening(
        np.array([slope[2] for slope in of_effects]).reshape(len(gradient), len(gradient))
    )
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
    return CovarianceSlopes(scales, bias, covariance, relative)


def _whitening(information: Array) -> Array:
    """Rows whose outer products add up to its inverse."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return (vectors / np.sqrt(values.clip(_LEAST_INFORMATION))).T

"""The working Gaussian model at a fit, and the ways in which its variances may be in error."""

import itertools
from collections.abc import Iterator
from functools import cached_property, singledispatch
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, System, choose_system, factorise
from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.design.repeated import repeated_measures
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.em.student_clusters import weighted_design
from bayesmixed.likelihood.objectives.repeated import Whitened, sigma_information
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.numerics.matrices import lower_root
from bayesmixed.populations.student import StudentClusters
from bayesmixed.residuals.weights import unweighted

# Variances with more levels behind them, and dispersions with a smaller relative error, count as
# known. They would widen an interval by about a thousandth, and cost a large fit much time.
_MANY_LEVELS, _PRECISE = 1000, 0.02
_FEW_ROWS = 50_000  # up to which a Gaussian fit has all of its degrees of freedom nonetheless
_RUN_OFF = 10.0  # the standard error of a dispersion's logarithm where the likelihood is flat

# For each: a grouping factor, and a root of the matrix that it adds to that factor's covariance.
Components = list[tuple[int, Array]]


class Working:
    """The working model at a fit, whose effects' covariances are linear in some components."""

    def __init__(self, design: Design, estimate: Estimate, held: Array | None = None) -> None:
        self.estimate, self.structure = estimate, design.structure
        self.held = np.zeros(design.structure.width, dtype=bool) if held is None else held
        self.coefficients, self.parameters = estimate.coefficients, estimate.theta.family
        if isinstance(estimate.population, StudentClusters):
            design = weighted_design(design, estimate.population.weights)
            self.parameters = self.parameters[:1]
        self.design, family = design, design.family
        # Whether the one parameter multiplies all of the rows' variances.
        self.is_scaled = family.is_quasi or (design.is_linear and family.has_noise)
        is_small = design.is_linear_gaussian and design.row_count <= _FEW_ROWS
        self.groups = [
            index
            for index, group in enumerate(self.structure.groups)
            if group.level_count <= _MANY_LEVELS or is_small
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

    @cached_property
    def _units(self) -> list[Array]:
        """For each factor's effects, as a column: the noise in an average level's mean."""
        noises = Coordinates(self.design).units_at(self.parameters)[1]
        return [
            noises[index, group.ties][:, None] for index, group in enumerate(self.structure.groups)
        ]

    @property
    def least_spread(self) -> float:
        """The smallest sd of any combination of one factor's effects, in those units."""
        roots = (
            self.structure.root_of(self.estimate.theta.roots, g) / self._units[g]
            for g in self.groups
        )
        return min((float(np.linalg.norm(root, -2)) for root in roots), default=np.inf)

    def components(self, least: float) -> tuple[Array, Components]:
        """Roots with sds of at least so many times the noise in an average level's mean, and
        the components there."""
        roots, components = self.estimate.theta.roots.copy(), []
        for index in self.groups:
            group, root = self.structure.groups[index], self.structure.root_of(roots, index)
            units = self._units[index]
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
        widens = [parameter.kind != "probability" for parameter in family.constants]
        constant = np.flatnonzero(widens + [True] * len(design.residuals.parameters))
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
        if max(reaches, default=0) > _PRECISE or repeated_measures(design):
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
    if not with_response and (measures := repeated_measures(design)):
        columns_of_sigma = measures.sigma_columns
        gram = Whitened(design, measures, parameters, coefficients[columns_of_sigma]).gram()
        gram[np.ix_(columns_of_sigma, columns_of_sigma)] = sigma_information(measures)
        gram[-1] = gram[:, -1] = 0
        return Equations(gram, None, None)
    columns = design.columns(coefficients).linearised(coefficients)
    terms = design.terms(design.predictor(coefficients), parameters)
    response = working_response(columns, coefficients, terms) if with_response else None
    return system.equations(columns, terms.information, response)


def working_response(columns: Columns, coefficients: Array, terms: Any) -> Array:
    """The working one, less the offset and the unpenalised part, to keep its digits."""
    structure = columns.structure
    is_penalised = ~np.pad(structure.unpenalised, (0, structure.size - structure.width))
    return columns.times(coefficients * is_penalised) + unweighted(terms.information, terms.score)

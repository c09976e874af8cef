"""The working linear mixed model at a boosting step, and the likelihood of its variances."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, factorise
from bayesmixed.algebra.equations import Equations, build_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.boosting.path import Stage
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood, residual_sd
from bayesmixed.likelihood.objectives.slopes import Leverage, leverage_of, trace_slopes
from bayesmixed.likelihood.pql.working_model import best_family, working_design
from bayesmixed.residuals.weights import Weights, weighted

LENGTHS = 0.5 ** np.arange(40)  # the fractions of a move that are tried


@dataclass(frozen=True)
class Working:
    """Its variances have a σ if the family is Gaussian or quasi, and no family parameter else."""

    design: Design  # Gaussian
    columns: Columns
    origin: Array  # the equations' response is the residual from these coefficients
    equations: Equations
    weights: Weights

    @classmethod
    def at(
        cls,
        design: Design,
        coefficients: Array,
        predictor: Array,
        parameters: Array,
        leverage: Leverage | None = None,
    ) -> "Working":
        """With the rows' `leverage`, the other predictors allow for what fitting has used up."""
        pool = design.is_linear_gaussian  # else it is used once
        coupled = None
        if not design.is_linear:
            terms = design.terms(predictor, parameters)
            score = terms.score.copy()
            if leverage is not None:
                of_determinant = trace_slopes(
                    design, predictor, parameters, leverage, "information"
                )
                score[len(design.y) :] -= of_determinant[len(design.y) :] / 2
            coupled = None if design.residuals.are_independent else terms.information
            design = working_design(design, predictor, score, terms.information)
        rows, origin = design.rows, coefficients[: design.structure.width].copy()
        columns = design.columns(coefficients)
        residuals = design.y - rows.offset - rows.matrix @ origin
        weights = design.precisions[None, None] if coupled is None else coupled
        return cls(
            design, columns, origin, build_equations(columns, weights, residuals, pool), weights
        )

    def is_outgrown(self, coefficients: Array) -> bool:
        """Whether their residuals are so far below the equations' response that digits are lost."""
        dense = np.r_[: len(coefficients), -1]
        gram, moved = self.equations.gram, np.append(self.origin - coefficients, 1)
        return bool(moved @ gram[np.ix_(dense, dense)] @ moved < 1e-5 * gram[-1, -1])

    def reduced(self, coefficients: Array, directions: Array) -> "Reduced":
        """The likelihood of the residuals from the coefficients, with the directions as columns."""
        structure = self.design.structure
        equations = self.equations.mapped(
            reduction(structure, self.origin - coefficients, directions)
        )
        design = replace(self.design, structure=structure.narrowed(directions.shape[1]))
        reduced = Reduced(design, equations, self.columns, coefficients, directions)
        reduced.weights = self.weights
        return reduced

    def eliminated(self, theta: Theta) -> tuple[Array, Array, Factor]:
        """XᵀV⁻¹X, XᵀV⁻¹ times the response, and the factor that integrates the effects out."""
        return eliminated(self.design.structure, self.equations, theta)

    def family_covariance(
        self, design: Design, predictor: Array, covariance: Covariance, stage: Stage
    ) -> Array:
        leverage = leverage_of(design, covariance, self.columns)
        return best_family(design, predictor, leverage, stage.parameters).covariance


def reduction(structure: Structure, moved: Array, directions: Array) -> Array:
    """From the uneliminated columns to the directions, the smaller factors, and a response that has
    the matrix times `moved` added."""
    (width, count), others = directions.shape, structure.uneliminated_size - structure.width
    mapping = np.zeros((structure.uneliminated_size + 1, count + others + 1))
    mapping[:width, :count], mapping[:width, -1] = directions, moved
    mapping[width:, count:] = np.eye(others + 1)
    return mapping


def eliminated(
    structure: Structure, equations: AnyEquations, theta: Theta
) -> tuple[Array, Array, Factor]:
    width, scale = structure.width, residual_sd(theta) ** -2
    held = PriorRoot.of(structure, theta.replace(penalty=np.ones(len(structure.penalties))))
    factor = factorise(equations, held.holding(np.ones(width, dtype=bool)), scale)
    assert isinstance(factor, Factor)
    gram = factor.left_over() if structure.uneliminated_size > width else factor.gram
    return gram[:width, :width], gram[:width, -1], factor


class Reduced(GaussianLikelihood):
    """Its design keeps the whole model's rows, since narrowing them would take a pass over all."""

    def __init__(
        self, design: Design, equations: Equations, whole: Columns, held: Array, directions: Array
    ) -> None:
        super().__init__(design, equations, restricted=True)
        self.whole, self.held, self.directions = whole, held, directions

    def fitted(self, coefficients: Array) -> Array:
        moves, effects = np.split(coefficients, [self.directions.shape[1]])
        matrix = self.held + self.directions @ moves
        return self.design.rows.offset + self.whole.times(np.append(matrix, effects))

    def with_rows(self) -> GaussianLikelihood:
        """The same with rows to match, which a scan of its variances needs."""
        rows = self.design.rows
        rows = rows._replace(
            offset=rows.offset + rows.matrix @ self.held,
            matrix=rows.matrix @ self.directions,
            covariates=self.whole.covariates,
        )
        likelihood = GaussianLikelihood(replace(self.design, rows=rows), self.equations, True)
        likelihood.total, likelihood.weights = self.total, self.weights
        return likelihood


def is_safe(design: Design, before: Array, predictor: Array, parameters: Array) -> bool:
    """Whether a move is short enough for the working model to be trusted."""
    is_near = design.reach(predictor - before) < 4
    return bool(is_near and np.isfinite(design.terms(predictor, parameters).score).all())


def beyond_working(
    design: Design, working: Working, fitted: Array, parameters: Array, scale: float
) -> float:
    """The rows' log-likelihood, less the part of it that the working model's squares stand for."""
    misfit = (left := working.design.y - fitted) @ weighted(working.weights, left) * scale
    family, outcomes = design.family, design.outcomes
    if not design.residuals.are_independent:
        terms = design.terms(fitted, parameters)
        misfit -= terms.series_determinant("information")
        return float(terms.log_density.sum() + design.base_measure + misfit / 2)
    by_row = RowTerms(family, outcomes, fitted, parameters).log_density + family.base_measure(
        outcomes
    )
    return float(design.weights @ family.with_dispersion(by_row, outcomes, parameters) + misfit / 2)

"""A stage of a path with its random effects, which the path does not keep."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import DenseSystem
from bayesmixed.algebra.equations import build_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.uncertainty import Covariance, degrees_of_freedom, uneliminated_covariance
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.working import Working, eliminated
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.likelihood.objectives.conditional import conditional_mode
from bayesmixed.likelihood.record import Estimate


@dataclass(frozen=True)
class AtStage:
    design: Design
    stage: Stage
    coefficients: Array  # with the effects at their mode
    predictor: Any
    working: Any
    # The working model's, about the matrix's coefficients, with the effects integrated out.
    information: Array
    score: Array
    factor: Factor  # which integrates them out

    @classmethod
    def of(cls, design: Design, stage: Stage) -> "AtStage":
        coefficients, predictor, working = with_effects(design, stage)
        information, score, factor = working.eliminated(stage.theta)
        score = score - information @ (stage.coefficients - working.origin)
        return cls(design, stage, coefficients, predictor, working, information, score, factor)

    def with_information(self, information: Array) -> "AtStage | None":
        """None if it is not positive, as an observed one need not be along the terms left out."""
        values = np.linalg.eigvalsh(information)
        is_positive = (values >= -1e-10 * values.max(initial=0)).all()
        return replace(self, information=information) if is_positive else None

    def with_coupled_predictors(self) -> "AtStage":
        """The steps take a row's predictors as independent, which those of categories are not.
        And their weights know nothing of which rows censoring has left exact."""
        design = self.design
        if (
            not (design.family.modelled or design.family.is_censored)
            or not design.residuals.are_independent
        ):
            return self
        terms = design.terms(self.predictor, self.stage.parameters)
        # A censored row's information only steers the steps, so it is the second choice.
        for part in ("curvature", "information")[not design.family.is_censored :]:
            equations = build_equations(self.working.columns, getattr(terms, part))
            with suppress(np.linalg.LinAlgError):
                information, _, factor = eliminated(design.structure, equations, self.stage.theta)
                if coupled := self.with_information(information):
                    return replace(coupled, factor=factor)
        return self

    def covariance(self, of_matrix: Array) -> Covariance:
        """Of all coefficients, the effects following the matrix's."""
        return Covariance.of(self.factor, uneliminated_covariance(self.factor, of_matrix))

    def estimate(self, of_matrix: Array) -> Estimate:
        """With this covariance of the matrix's coefficients, and that of the family's parameters
        given the predictor."""
        design, stage, working = self.design, self.stage, self.working
        structure, covariance = design.structure, self.covariance(of_matrix)
        freedom = np.append(stage.freedom, degrees_of_freedom(self.factor)[structure.width :])
        if len(stage.theta.family):
            left = max(design.count - freedom.sum(), 1)
            uncertainty = np.array([[(4 if design.family.is_quasi else 1) / (2 * left)]])
        else:
            uncertainty = working.family_covariance(design, self.predictor, covariance, stage)
        # The root mean square of a curve's wiggly part stands in for τ, to start a sampler.
        sums, weights = zip(*design.partitions().gather(_column_squares), strict=True)
        squares = stage.coefficients**2 * np.sum(sums, axis=0) / sum(weights)
        smooth = np.sqrt((structure.penalties > 0) @ squares)
        result = Estimate(
            "Boosting",
            self.coefficients,
            covariance,
            stage.theta.replace(family=stage.parameters, penalty=smooth),
            uncertainty,
            np.zeros((len(stage.parameters), structure.width)),
            freedom,
            stage.loglik,
            True,
        )
        require_finite(*result.numbers, result.loglik)
        return result


def _column_squares(partition: Design) -> tuple[Array, float]:
    weights = np.tile(partition.weights, len(partition.structure.predictors))
    return weights @ partition.rows.matrix[:] ** 2, partition.weights.sum()


@singledispatch
def with_effects(design: Design, stage: Stage) -> tuple[Array, Any, Any]:
    """The stage's coefficients with the effects at their mode, and the predictor and the working
    model there."""
    structure, rows = design.structure, design.rows
    # With the matrix as an offset, Newton's steps need none of its cross-products.
    rows = rows._replace(
        offset=rows.offset + rows.matrix @ stage.coefficients,
        matrix=np.empty((len(rows.offset), 0)),
        covariates=design.columns(stage.coefficients).covariates,
    )
    alone = replace(design, structure=structure.narrowed(0), rows=rows)
    if design.family.is_quasi:  # dividing the weights by the dispersion gives the right effects
        alone = replace(alone, weights=design.weights / stage.parameters[0])
    root = PriorRoot.of(alone.structure, stage.theta.replace(penalty=np.empty(0)))
    held, start = np.empty(0, dtype=bool), np.zeros(alone.structure.size)
    point = conditional_mode(alone, root, stage.parameters, None, held, start, DenseSystem(alone))[
        0
    ]
    coefficients = np.append(stage.coefficients, point.coefficients)
    predictor = design.predictor(coefficients)
    return coefficients, predictor, Working.at(design, coefficients, predictor, stage.parameters)

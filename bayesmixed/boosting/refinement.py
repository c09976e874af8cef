"""A stage without the bias of its working model.

The steps are PQL's, which shrinks the effects' variances where clusters hold little information,
and the coefficients with them. So the accurately integrated likelihood is maximised over the
variances, the family's parameters, the base and the size of each term's fitted shape. The
coefficients then stay as far short of that maximum as they were of PQL's, which keeps the shrinkage
of stopping early.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.boosting.at_stage import AtStage
from bayesmixed.boosting.reference import independent_columns
from bayesmixed.boosting.working import eliminated
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.integrals.fit import Refined, is_integrated, refined


def needs_refining(design: Design) -> bool:
    return bool(design.structure.groups or design.banded_blocks) and is_integrated(design)


def refine(at: AtStage, base: Array) -> tuple[AtStage, Refined]:
    """`base` marks the columns that every step refits."""
    design, stage, width = at.design, at.stage, at.design.structure.width
    directions = _directions(at, base)
    shortfall = directions @ np.linalg.solve(
        directions.T @ at.information @ directions, at.score @ directions
    )
    smooth = np.ones(len(design.structure.penalties))
    start = stage.theta.replace(family=stage.parameters, penalty=smooth)
    best = refined(design, start, at.coefficients, directions)
    stage = stage._replace(
        coefficients=best.coefficients[:width] - shortfall,
        theta=stage.theta.replace(roots=best.theta.roots),
        parameters=best.theta.family,
    )
    at = AtStage.of(design, stage).with_coupled_predictors()

    # The integral's own quadratic, with any factors that it leaves eliminated.
    curvature, effects = best.evaluation.curvature, best.coefficients[width:]
    gram = np.pad(curvature, (0, 1))
    gram[:-1, -1] = gram[-1, :-1] = curvature[:, width:] @ effects - best.evaluation.by_coefficients
    information, score, _ = eliminated(design.structure, Equations(gram, None, None), stage.theta)
    at = at.with_information(information) or at
    return replace(at, score=score + at.information @ shortfall), best


def _directions(at: AtStage, base: Array) -> Array:
    shapes = [np.eye(len(base))[:, base]]
    for columns in at.design.structure.term_columns.values():
        shape = np.zeros(len(base))
        shape[columns] = (at.stage.coefficients * ~base)[columns]
        if shape.any():
            shapes.append(shape[:, None] / np.linalg.norm(shape))
    directions = np.hstack(shapes)
    information = directions.T @ at.information @ directions
    return directions[:, independent_columns(information, np.arange(len(information)))]

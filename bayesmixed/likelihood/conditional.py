"""Newton's method for the coefficients in which the predictor is linear."""

from typing import NamedTuple

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.table import RowTerms
from bayesmixed.system.equations import build_equations
from bayesmixed.system.factor import Factor, NormalPrior
from bayesmixed.system.predictor import Columns, given_curves
from bayesmixed.system.variances import PriorRoot


class Point(NamedTuple):
    standardised: Array
    coefficients: Array
    predictor: Array
    terms: RowTerms  # weighted
    value: float  # the negative log-density of the data and the standardised coefficients
    pull: Array  # the gradient in the coefficients of the data's and `NormalPrior`'s log-density


def weighted_terms(design: Design, predictor: Array, parameters: Array) -> RowTerms:
    terms = design.family.terms(design.y, predictor, parameters)
    return RowTerms(*(part * design.weights for part in terms))


def conditional_mode(
    design: Design,
    root: PriorRoot,
    parameters: Array,
    prior: NormalPrior | None,
    held: Array,
    start: Array,
) -> tuple[Point, Columns, Factor]:
    """Maximise over all standardised coefficients but the `held` columns, halving steps.

    Those include every scaled smooth, so that the rest enter linearly.
    """
    structure = design.structure
    columns = given_curves(structure, design.rows, root.times(start))
    precisions = root.precisions(structure.size)
    moving = root.holding(held)
    gram = None if prior is None else prior.gram(structure.joint_size)

    def point_at(standardised: Array) -> Point:
        coefficients = root.times(standardised)
        predictor = design.rows.offset + columns.times(coefficients)
        terms = weighted_terms(design, predictor, parameters)
        value = precisions @ standardised**2 / 2 - terms.log_density.sum()
        pull = columns.transposed_times(terms.score)
        if prior is not None:
            distance = prior.matrix @ coefficients[: structure.width] - prior.target
            value += distance @ distance / 2
            pull[: structure.width] -= distance @ prior.matrix
        return Point(standardised, coefficients, predictor, terms, value, pull)

    point = point_at(start)
    factor = Factor(build_equations(columns, point.terms.weight), moving, prior=gram)
    slope = root.times(point.pull, transpose=True) - precisions * point.standardised
    slope[: structure.width][held] = 0
    return point_at(point.standardised + factor.solve(slope)), columns, factor

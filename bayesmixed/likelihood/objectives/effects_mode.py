"""One partition of the rows, with its clusters' effects at their mode given all else."""

from dataclasses import replace

import numpy as np

from bayesmixed.algebra.equations import Equations, build_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot, clusters_root
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.conditional import Point, conditional_mode


class EffectsMode:
    """In its point, only the clusters' effects have standardised values, and a prior."""

    def __init__(
        self,
        uneliminated: Array,
        parameters: Array,
        roots: Array,
        design: Design,
        start: Array | None = None,
    ) -> None:
        """`start` is for the standardised effects."""
        self.design, self.parameters, structure = design, parameters, design.structure
        self.root, self._equations = clusters_root(structure, roots), dict[str, Equations]()
        coefficients = np.pad(uneliminated, (0, structure.size - len(uneliminated)))
        self.columns = design.columns(coefficients)
        standardised = 0 * coefficients
        predictor = design.rows.offset + self.columns.times(coefficients)
        if structure.groups:
            point = _clusters_alone(design, self.columns, predictor, parameters, roots, start)
            standardised[len(uneliminated) :], coefficients[len(uneliminated) :] = point[:2]
            predictor, terms, value = point[2:5]
        else:
            terms = design.terms(predictor, parameters)
            value = -terms.log_density.sum() - design.base_measure
        score = self.columns.transposed_times(terms.score)
        self.point = Point(standardised, coefficients, predictor, terms, value, score)

    def equations(self, part: str) -> Equations:
        """With this part of the terms as the weights."""
        if part not in self._equations:
            self._equations[part] = build_equations(self.columns, getattr(self.point.terms, part))
        return self._equations[part]

    def factor(self, part: str) -> Factor:
        """It holds the uneliminated coefficients."""
        return Factor(self.equations(part), self.root)


def _clusters_alone(
    design: Design,
    columns: Columns,
    offset: Array,
    parameters: Array,
    roots: Array,
    start: Array | None,
) -> Point:
    largest, rows = design.structure.order[-1], design.rows
    structure = design.structure.narrowed(0)
    structure = replace(structure, groups=(structure.groups[largest],))
    rows = rows._replace(
        offset=offset,
        matrix=np.empty((len(offset), 0)),
        codes=(rows.codes[largest],),
        covariates=(columns.covariates[largest],),
    )
    alone = replace(design, structure=structure, rows=rows)
    vars(alone).update(base_measure=design.base_measure, spreads=design.spreads)  # known already
    size = len(structure.groups[0].effects)
    root = PriorRoot.of(
        structure, Theta.joined(parameters, np.empty(0), roots[[largest], :size, :size].copy())
    )
    start = np.zeros(structure.size) if start is None else start
    return conditional_mode(alone, root, parameters, None, np.empty(0, bool), start)[0]

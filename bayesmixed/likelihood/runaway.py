"""Maxima that Laplace's approximation has made up.

A row at an end of the response's scale, such as a binary one or a count of zero, has almost no
curvature far out in that tail. If most rows are such, a huge variance and an extreme intercept then
escape the determinant that should hold them back, and the approximation can peak there.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.system.variances import Variances, typical_root

# By link, the deviation of the random part above which such a peak is likely. This is a rule of
# thumb from comparisons with quadrature. The probit's scale is 1.8 times shorter than the logit's.
_DOUBTFUL = {"logit": 4.0, "log": 4.0, "cloglog": 4.0, "probit": 2.2}


def runaway_doubts(design: Design, variances: Variances) -> tuple[str, ...]:
    """The warning, if a fit by maximum likelihood may be at such a peak."""
    family, deviation = design.family, _random_deviation(design, variances)
    if not deviation > _DOUBTFUL.get(family.link, np.inf):
        return ()
    if not family.is_nominal and design.mean_of(_is_extreme) <= 0.5:
        return ()
    return (
        "Laplace's approximation is unreliable here: the random part has a deviation of about "
        f"{deviation:.2g} on the predictor's scale, and most rows of "
        f"{design.structure.formula.response.label} lie at an end of its range. That deviation and "
        f"the coefficients may be several times too large. Use {exact_fitters(design)}.",
    )


def exact_fitters(design: Design) -> str:
    """The calls that fit this model without Laplace's approximation."""
    return "ml(points=25) or sample()" if _suits_quadrature(design) else "sample()"


def _suits_quadrature(design: Design) -> bool:
    groups = design.structure.groups
    if len(groups) != 1 or design.family.further:
        return False
    return len(groups[0].effects) <= 2 and not groups[0].is_remote


def _is_extreme(piece: Design) -> Array:
    return np.abs(piece.family.extremes(piece.outcomes))


def _random_deviation(design: Design, variances: Variances) -> float:
    """Of a typical row, as if the effects were uncorrelated; the largest among the categories."""
    totals = np.zeros(len(design.locations))
    for share in design.structure.shares:
        totals[share.predictor] += np.sum(typical_root(variances.roots, share) ** 2)
    if design.family.has_latent_process:
        totals[0] += variances.family[-1] ** 2
    return float(np.sqrt(totals[design.locations].max()))

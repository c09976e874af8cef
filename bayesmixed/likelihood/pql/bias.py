"""What PQL's bias adds to its mean square error.

Its standard errors are the working model's, as in other software. Its intervals also allow for
its distance d from the accurately integrated fit, and for that fit's covariance V: they rest on
V + ddᵀ. Where clusters are informative, that changes little.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.table import find_family
from bayesmixed.likelihood.integrals.fit import fit_integrated, is_integrated
from bayesmixed.likelihood.record import Estimate


def bias_excess(design: Design, estimate: Estimate) -> Array | None:
    """For the dense columns; None if PQL has no such bias."""
    theta, dense = estimate.theta, design.structure.dense_columns
    if design.family.is_quasi:
        # Poisson rows that each count for less have the same mean and variance.
        weights = design.weights / theta.family[0]
        design = replace(design, family=find_family("poisson", design.family.link), weights=weights)
        theta = theta.replace(family=np.empty(0))
    if not is_integrated(design):
        return None
    accurate = fit_integrated(design, True, None, (theta, estimate.coefficients))
    gap = (accurate.coefficients - estimate.coefficients)[dense]
    theirs, own = (fit.covariance.with_dense_columns(dense) for fit in (accurate, estimate))
    return theirs + np.outer(gap, gap) - own

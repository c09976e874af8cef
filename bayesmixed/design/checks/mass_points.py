"""Mass points have mean zero, so the model needs coefficients that carry their effects' means."""

import numpy as np

from bayesmixed.common import Array, FormulaError, listing
from bayesmixed.design.design import Design


def carriers_of_means(design: Design) -> Array:
    """Columns by effects: the coefficients that add as much as each effect does."""
    structure, (term,) = design.structure, design.structure.random_terms
    trends = [slice(s.start, s.start + s.basis.free) for s in structure.smooths]
    places = np.r_[(*structure.fixed_spans, *trends)].astype(int)
    columns, covariates = design.rows.matrix[:, places], design.rows.covariates[0].T
    carriers = np.zeros((structure.width, covariates.shape[1]))
    carriers[places] = np.linalg.lstsq(columns, covariates, rcond=None)[0]
    misfits = np.linalg.norm(covariates - columns @ carriers[places], axis=0)
    if len(lacking := np.flatnonzero(misfits > 1e-3 * np.linalg.norm(covariates, axis=0))):
        names = listing(term.grouping.effects[effect] for effect in lacking)
        raise FormulaError(
            f"The mass points of {term.grouping.name} lie around the mean effect of {names}, which "
            "the formula lacks. Add that term outside the bracket too."
        )
    return carriers

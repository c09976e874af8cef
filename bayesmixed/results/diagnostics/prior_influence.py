"""Does a default prior, which is meant to say little, hold a coefficient back?

A normal prior with mean μ and deviation s has moved a posterior mean m, whose deviation is d, by
about d²·(μ − m)/s²: the prior's slope over the posterior's curvature.
"""

import numpy as np

from bayesmixed.common import listing
from bayesmixed.design.design import Design
from bayesmixed.priors.choose import coefficient_keys
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.record import Posterior

_NOTABLE = 1.0  # posterior standard deviations


def pulls_of_defaults(posterior: Posterior, design: Design, priors: Priors) -> tuple[str, ...]:
    """A message, if so. A prior that the user has given is meant to pull."""
    draws = design.structure.predictor_map.unconstrained(posterior.coefficients)
    draws = draws[:, np.flatnonzero(design.structure.unpenalised)]
    centres, scales = priors.normal_stand_ins
    pulls = draws.std(axis=0) * np.abs(draws.mean(axis=0) - centres) / scales**2
    held = np.flatnonzero(priors.is_default & (pulls > _NOTABLE))
    if not len(held):
        return ()
    offered = coefficient_keys(design)
    keys, largest = dict.fromkeys(offered[place][0] for place in held), pulls[held].max()
    return (
        f"The default prior holds back {listing(keys)}, by roughly {largest:.1f} standard "
        "errors or more. The data point to a larger effect than it expects, as when a term "
        "predicts some rows almost perfectly. State what sizes you find plausible, with priors=, "
        "and see how the answer changes.",
    )

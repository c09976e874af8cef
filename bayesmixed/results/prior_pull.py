"""Does a default prior, which is meant to say little, hold a coefficient back?

A normal prior with mean μ and deviation s has moved a posterior mean m, whose deviation is d, by
about d²·(μ − m)/s²: the prior's slope over the posterior's curvature.
"""

import numpy as np

from bayesmixed.common import listing
from bayesmixed.design.design import Design
from bayesmixed.priors.choose import coefficient_keys, resolve_priors
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.record import Posterior

_NOTABLE = 1.0  # posterior standard deviations


def pulls_of_defaults(posterior: Posterior, design: Design, priors: Priors) -> tuple[str, ...]:
    """A message, if so. A prior that the user has given is meant to pull."""
    defaults = resolve_priors(design, {})
    is_default = (priors.combinations == defaults.combinations).all(axis=1)
    is_default &= np.array(priors.coefficients, dtype=object) == defaults.coefficients
    draws = posterior.coefficients[:, np.flatnonzero(design.structure.unpenalised)]
    centres, scales = defaults.normal_stand_ins
    pulls = is_default * draws.std(axis=0) * np.abs(draws.mean(axis=0) - centres) / scales**2
    if not (is_held := pulls > _NOTABLE).any():
        return ()
    keys = dict.fromkeys(np.array(coefficient_keys(design, priors))[is_held])
    return (
        f"The default prior holds back {listing(keys)}, by roughly {pulls.max():.1f} standard "
        "errors or more. The data point to a larger effect than it expects, as when a term "
        "predicts some rows almost perfectly. State what sizes you find plausible, with priors=, "
        "and see how the answer changes.",
    )

"""The prior under which whole terms can shrink to zero."""

import numpy as np
from scipy import special

from bayesmixed.design.design import Design
from bayesmixed.latent.protocol import Hyperparameter
from bayesmixed.likelihood.objectives.initial import typical_noises
from bayesmixed.priors.distribution import Prior

# Under selection, a term's log τ is normal and this wide: nearly flat over all sizes that matter.
_SELECTION_WIDTH = 4.5


def selection_prior(design: Design, tau: Hyperparameter) -> tuple[Prior, str | None]:
    """The prior of a τ, and the "sigma" or other τ that it is relative to, if any."""
    structure = design.structure
    for smooth in structure.smooths:
        if smooth.basis.free and tau.span == smooth.penalised:
            # Tied to its trend's τ, a curve is in or out as a whole.
            return Prior("LogNormal", mu=-1, sigma=3), structure.trend_label(smooth)
    owner = structure.owners[tau.span.start]
    follows_sigma = design.family.has_noise and not owner
    noise = design.sample.precision**-0.5 if follows_sigma else typical_noises(design)[owner]
    # A priori, the expected number of terms whose τ exceeds one standard error is ½, however many
    # candidates there are.
    chance = 0.5 / len(structure.term_columns)
    centre = np.log(tau.unit * noise / design.count**0.5) + _SELECTION_WIDTH * special.ndtri(chance)
    prior = Prior("LogNormal", mu=centre, sigma=_SELECTION_WIDTH)
    return prior, "sigma" if follows_sigma else None

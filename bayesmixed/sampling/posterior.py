"""Running a sampler, and gathering what a fit reports."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.likelihood.pilot import with_pilot
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.collapsed.sampler import sample_collapsed
from bayesmixed.sampling.corrected.sampler import Correction
from bayesmixed.sampling.modes import find_modes, strayed
from bayesmixed.sampling.record import MAX_STORED, Posterior, Settings
from bayesmixed.sampling.shaped.sampler import sample_shaped
from bayesmixed.sampling.start import find_start, is_crowded
from bayesmixed.system.equations import build_equations
from bayesmixed.system.factor import Factor
from bayesmixed.system.jacobian import given_curves, linearised
from bayesmixed.system.uncertainty import degrees_of_freedom
from bayesmixed.system.variances import PriorRoot, Variances, some_draws

_COVERED = 0.97  # the share of the posterior that the sampled modes must hold


def sample_posterior(
    design: Design, priors: Priors, sampler: str, variances: Variances | None, settings: Settings
) -> Posterior:
    size = (
        design.structure.joint_size
        if sampler in ("collapsed", "corrected")
        else design.structure.size
    )
    if (stored := settings.draws * settings.chains * max(size, 1)) > MAX_STORED:
        raise ValueError(
            f"{settings.chains} chains of {settings.draws} draws of {size} "
            f"coefficients are {stored:.1e} numbers, above the limit of {MAX_STORED:.0e}. "
            "Ask for fewer draws, or use reml()."
        )
    if not is_crowded(design):
        design = with_pilot(design, priors.as_normal(design.structure.unpenalised))
    starts, masses = find_modes(design, find_start(design, priors, variances, settings.progress))
    if sampler == "collapsed":
        draws = sample_collapsed(starts, settings)
    elif sampler == "corrected":
        draws = Correction(design, priors, starts, settings).draws()
    elif sampler == "shaped":
        draws = sample_shaped(design, priors, starts, settings)
    else:
        from bayesmixed.sampling.plain import sample_plain  # imports PyMC

        starts, masses = starts[:1], masses[:1]
        draws = sample_plain(design, priors, starts[0], settings)
    if masses.sum() < _COVERED or (
        len(starts) == 1 and strayed(design, starts[0], draws.variances)
    ):
        draws.statistics["mode_missed"] = np.ones_like(draws.statistics["diverging"])
    require_finite(draws.coefficients, *draws.variances)
    freedom = _mean_freedom(design, priors, draws.coefficients.mean(axis=0), draws.variances)
    if design.structure.groups:
        freedom[-1] = draws.population.freedom(freedom[-1])
    return Posterior(*draws, freedom, sampler)


def _mean_freedom(design: Design, priors: Priors, mean: Array, variances: Variances) -> Array:
    """Degrees of freedom of the model linearised at the mean, averaged over variance draws."""
    structure = design.structure
    mean = np.pad(mean, (0, structure.size - len(mean)))  # a Gaussian's weights need no effects
    columns = given_curves(structure, design.rows, mean)
    predictor = design.rows.offset + columns.times(mean)
    family = variances.family.mean(axis=0)
    weights = design.terms(predictor, family).weight
    equations = build_equations(linearised(columns, mean), weights)
    prior = priors.as_normal(structure.unpenalised).gram(structure.joint_size)
    freedoms = []
    for draw in some_draws(structure, variances):
        root = PriorRoot.of(structure, draw)
        scale = (family[0] / draw.family[0]) ** 2 if design.family.has_noise else 1.0
        freedoms.append(degrees_of_freedom(Factor(equations, root, scale, prior)))
    return np.mean(freedoms, axis=0)

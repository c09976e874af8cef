"""Picking the likelihood fitter that suits a model, and refusing those that do not."""

from bayesmixed.common import DataError
from bayesmixed.design.design import Design
from bayesmixed.design.magnitudes import refuse_light_weights
from bayesmixed.likelihood.failure import explained, require_finite, require_noise
from bayesmixed.likelihood.pilot import with_pilot
from bayesmixed.likelihood.populations import FITTERS
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.separation import separation


def estimate(design: Design, method: str, points: int = 1) -> Estimate:
    """Fit by "reml", "ml" or "pql"."""
    structure, family = design.structure, design.family
    if method != "pql":
        family.require_likelihood()
    design.population.require(method, points)
    if family.modelled and method == "pql":
        raise ValueError(
            f"pql() has a working model for the mean alone, and {family.modelled[0]} has a "
            "predictor too. Use reml() or ml()."
        )
    if family.further and method == "pql" and not family.is_normal:
        raise ValueError(
            f"pql() has a working model of independent rows, which {structure.serial.label} ties "
            "together. Use reml() or ml()."
        )
    # Counts may be saturated, as long as no variance or dispersion needs a row of its own.
    may_saturate = (
        not (family.declared or family.further) and structure.unpenalised.sum() == structure.size
    )
    if (free := structure.unpenalised.sum()) >= len(design.y) + may_saturate:
        raise DataError(
            f"The model has {free} unpenalised coefficients for {len(design.y)} rows, so the "
            "likelihood has no single maximum. Remove terms, or use boost() or sample()."
        )
    if message := separation(design, structure.unpenalised):
        raise DataError(message)
    if family.has_dispersion:
        refuse_light_weights(design)
    with explained(design):
        design = with_pilot(design)
        result = FITTERS[design.population].fit(design, method, points)
        require_noise(design, result.variances.family, result.converged, result.coefficients)
        require_finite(*result.numbers)
    return result

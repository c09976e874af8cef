"""Picking the likelihood fitter that suits a model, and refusing those that do not."""

from bayesmixed.common import DataError
from bayesmixed.design.design import Design
from bayesmixed.design.magnitudes import refuse_light_weights
from bayesmixed.likelihood.failure import explained, require_finite, require_noise
from bayesmixed.likelihood.gather import gather
from bayesmixed.likelihood.mass_points import fit_mass_points
from bayesmixed.likelihood.pql import fit_pql
from bayesmixed.likelihood.quadrature import fit_quadrature
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.robust import fit_robust
from bayesmixed.likelihood.search import make_objective, maximise
from bayesmixed.likelihood.separation import separation


def estimate(design: Design, method: str, points: int = 1) -> Estimate:
    """Fit by "reml", "ml" or "pql"."""
    structure, family = design.structure, design.family
    if method != "pql":
        family.require_likelihood()
    if structure.mass_points and (method != "ml" or points > 1):
        raise ValueError(
            "Mass points are fitted by ml(), without quadrature points, or by sample()."
        )
    if family.clusters == "student" and method == "pql":
        raise ValueError("cluster_t has no working model for pql(). Use reml() or ml().")
    # Counts may be saturated, as long as no variance or dispersion needs a row of its own.
    may_saturate = not family.declared and structure.unpenalised.sum() == structure.size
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
        result = _fit(design, method, points)
        require_noise(design, result.variances.family, result.converged)
        require_finite(*result.numbers)
    return result


def _fit(design: Design, method: str, points: int) -> Estimate:
    structure, family = design.structure, design.family
    if structure.mass_points:
        return fit_mass_points(design)
    if method == "pql" and not family.is_linear:
        return fit_pql(design)
    if points > 1 and structure.groups and not family.is_linear:
        return fit_quadrature(design, points)
    restricted = method != "ml"
    if family.clusters == "student":
        return fit_robust(design, restricted)
    return gather(design, maximise(design, make_objective(design, restricted, None)), restricted)

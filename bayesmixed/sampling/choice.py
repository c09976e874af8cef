"""Which sampler a model gets."""

from bayesmixed.common import check_choice
from bayesmixed.design.design import Design
from bayesmixed.priors.record import Priors

SAMPLERS = ("collapsed", "shaped", "plain", "corrected", "blocked")  # the fastest first
# Beyond this, factorising at each gradient costs more than the shaped sampler's longer paths.
_MAX_COLLAPSED = 130


def choose_sampler(design: Design, priors: Priors, asked: str) -> str:
    check_choice("sampler", asked, ("auto", *SAMPLERS))
    design.family.require_likelihood()
    if asked != "auto":
        if obstacle := _obstacle(design, priors, asked):
            raise ValueError(f"The {asked} sampler cannot handle {obstacle}. Use sampler='auto'.")
        return asked
    worthwhile = SAMPLERS[1:] if design.structure.joint_size > _MAX_COLLAPSED else SAMPLERS
    return next(sampler for sampler in worthwhile if not _obstacle(design, priors, sampler))


def _obstacle(design: Design, priors: Priors, sampler: str) -> str | None:
    family = design.family
    if sampler not in design.population.samplers:
        return design.population.description
    if sampler != "collapsed":
        return None
    if not family.is_normal:
        return f"the {family.name} family with the {family.link} link"
    if family.modelled:
        return f"a predictor for {family.modelled[0]}"
    if design.structure.scalings:
        return "cluster scaling"
    return None if priors.all_normal else "priors other than the normal on coefficients"

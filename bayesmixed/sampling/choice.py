"""Which sampler a model gets.

The costs are in about nanoseconds on one core, from the rates that `benchmarks/choice.py` measures.
They come from the model's sizes and never from a clock, so a seed repeats the choice too.
"""

from bayesmixed.algebra.equations import fits_densely
from bayesmixed.common import check_choice
from bayesmixed.design.design import Design
from bayesmixed.design.partitioned.outline import Outline
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.blocked.sampler import sweep_cost
from bayesmixed.sampling.collapsed.density import MAX_KERNEL_JOINT
from bayesmixed.sampling.kernels.normal_columns import has_independent_priors
from bayesmixed.sampling.record import MAX_STORED, Settings
from bayesmixed.sampling.shaped.risk_sets import find_profiles
from bayesmixed.terms.graphs import MAX_DENSE_REGIONS

SAMPLERS = ("collapsed", "corrected", "blocked", "shaped", "plain")
MAX_CORRECTED_EFFECTS = 3
# NUTS on the true density reports its own failures best, so the others must save this much on each
# draw, which is about two seconds in all.
_WORTH_SAVING = 1.2e6
# For each of the blocked sampler's draws.
_LINEAR_SWEEPS, _SWEEPS = 3, 6
_NODES = (1, 7, 25, 64)  # of the corrected sampler's rule, by the number of effects


def choose_samplers(design: Design, priors: Priors, asked: str, settings: Settings) -> list[str]:
    """The sampler to try first, and those to fall back on."""
    check_choice("sampler", asked, ("auto", *SAMPLERS))
    design.family.require_likelihood()
    if asked != "auto":
        if obstacle := _obstacle(design, priors, asked, settings):
            raise ValueError(f"The {asked} sampler cannot handle {obstacle}. Use sampler='auto'.")
        return [asked]
    obstacles = {sampler: _obstacle(design, priors, sampler, settings) for sampler in SAMPLERS}
    possible = [sampler for sampler, obstacle in obstacles.items() if not obstacle]
    if not possible:
        reasons = (
            f"the {name} one cannot handle {obstacles[name]}"
            for name in (("corrected",) if isinstance(design, Outline) else ("blocked", "shaped"))
        )
        raise ValueError(
            f"No sampler suits this model: {', and '.join(reasons)}. "
            "Do without one of those, or use reml()."
        )
    if isinstance(design, Outline):
        return possible  # collapsed, if its clusters can be pooled, and else corrected
    costs = {sampler: draw_cost(design, sampler) for sampler in possible if sampler != "plain"}
    for sampler in costs.keys() & {"corrected", "blocked"}:
        costs[sampler] += _WORTH_SAVING
    return sorted(costs, key=costs.__getitem__) or possible


def draw_cost(design: Design, sampler: str) -> float:
    structure, rows = design.structure, design.row_count * len(design.structure.predictors)
    joint, effects = structure.joint_size, largest_effects(design)
    if sampler == "blocked":
        return sweep_cost(design) * (_LINEAR_SWEEPS if design.is_linear_gaussian else _SWEEPS)
    if sampler == "shaped":
        if profiles := find_profiles(design):
            rows = len(profiles.rows.offset)
        smaller = [
            min(int(span.stop - span.start), 1500) for span in structure.spans if span.stop <= joint
        ]
        gradient = 2e4 + rows * (25 + structure.width / 2 + 10 * len(structure.groups))
        gradient += sum(size**2 for size in smaller) + 40 * effects * structure.size
        gradient += sum(block.basis.size**2 for block in structure.sparse_blocks)
        # The columns of an adaptive curve are nearly collinear, which takes longer paths.
        gradient *= 4 if any("penalties" in own.spec.options for own in structure.smooths) else 1
        return gradient * 0.6 * (12 + 2 * structure.size**0.33)
    # The others factorise the joint columns at each gradient.
    gradient = 1e4 + joint**3 / 10 + 5 * joint**2
    if sampler == "corrected":
        return 10 * gradient + rows * (joint / 20 + 10 * _NODES[effects])
    if joint >= MAX_KERNEL_JOINT or not has_independent_priors(structure):
        gradient += 6e5  # Python's overhead, on one core
    if len(structure.groups) > 1:
        gradient += (structure.size - joint) * min(joint, 100) * joint / 10
    return 10 * gradient


def largest_effects(design: Design) -> int:
    structure = design.structure
    return len(structure.groups[structure.order[-1]].effects) if structure.groups else 0


def _obstacle(design: Design, priors: Priors, sampler: str, settings: Settings) -> str | None:
    structure = design.structure
    if isinstance(design, Outline) and sampler not in ("collapsed", "corrected"):
        return "a Dask DataFrame"
    if sampler not in design.population.samplers:
        return design.population.description
    if not design.residuals.are_independent and sampler not in ("shaped", "plain"):
        return design.residuals.label
    if sampler == "blocked":
        if settings.target_accept is not None:
            return "target_accept, which is for NUTS"
        if not structure.are_sds.all():
            return structure.hyperparameters[structure.are_sds.argmin()].key
        return None if structure.predictor_map.is_linear else structure.predictor_map.label
    for block in structure.sparse_blocks:
        if block.basis.size > MAX_DENSE_REGIONS:
            return f"{block.label}, which has more than {MAX_DENSE_REGIONS} levels"
    if not fits_densely(structure):
        return f"{structure.joint_size} coefficients beside the largest grouping factor's"
    if sampler == "collapsed":
        return _obstacle_to_collapsing(design, priors)
    return _obstacle_to_correcting(design) if sampler == "corrected" else None


def _obstacle_to_collapsing(design: Design, priors: Priors) -> str | None:
    family = design.family
    if family.is_censored:
        return "censored rows"
    if not design.is_normal:
        return f"the {family.name} family with the {family.link} link"
    if family.modelled:
        return f"a predictor for {family.modelled[0]}"
    if not design.is_linear:
        return "known standard errors"
    if not design.structure.predictor_map.is_linear:
        return design.structure.predictor_map.label
    return None if priors.all_normal else "priors other than the normal on coefficients"


def _obstacle_to_correcting(design: Design) -> str | None:
    structure = design.structure
    if structure.predictor_map.constraint:
        return structure.predictor_map.constraint
    if largest_effects(design) > MAX_CORRECTED_EFFECTS:
        return f"more than {MAX_CORRECTED_EFFECTS} effects for each cluster"
    if not has_independent_priors(structure):
        return "correlated effects of a grouping factor other than the largest"
    if any(group != structure.order[-1] for group, _ in structure.predictor_map.computed):
        return f"{structure.predictor_map.label} by a grouping factor other than the largest"
    return None


def stored_numbers(design: Design, sampler: str, settings: Settings) -> int:
    """Two samplers can draw the largest factor's effects on demand."""
    structure = design.structure
    size = structure.joint_size if sampler in ("collapsed", "corrected") else structure.size
    return settings.draws * settings.chains * max(size, 1)


def within_storage(design: Design, samplers: list[str], settings: Settings) -> list[str]:
    counts = {sampler: stored_numbers(design, sampler, settings) for sampler in samplers}
    if (least := min(counts.values())) > MAX_STORED:
        raise ValueError(
            f"{settings.chains} chains of {settings.draws} draws of "
            f"{least // (settings.chains * settings.draws)} coefficients are {least:.1e} numbers, "
            f"above the limit of {MAX_STORED:.0e}. Ask for fewer draws, or use reml()."
        )
    return [sampler for sampler in samplers if counts[sampler] <= MAX_STORED]

"""The table of samplers, and which of them a model gets."""

from bayesmixed.common import check_choice
from bayesmixed.design.design import Design
from bayesmixed.sampling.blocked.sampler import BlockedSampler
from bayesmixed.sampling.collapsed.sampler import CollapsedSampler
from bayesmixed.sampling.corrected.sampler import CorrectedSampler
from bayesmixed.sampling.from_pymc.sampler import PlainSampler
from bayesmixed.sampling.protocol import Problem, Sampler
from bayesmixed.sampling.record import MAX_STORED
from bayesmixed.sampling.shaped.sampler import ShapedSampler

SAMPLERS: dict[str, Sampler] = {
    sampler.name: sampler
    for sampler in (
        CollapsedSampler(),
        CorrectedSampler(),
        BlockedSampler(),
        ShapedSampler(),
        PlainSampler(),
    )
}
# Where the rows may be fitted exactly, the coefficients and σ form a funnel. Chains that move
# both need about this many times their usual work, if they get through it at all.
_FUNNEL = 100


def choose_samplers(problem: Problem, asked: str = "auto") -> list[Sampler]:
    """The sampler to try first, and those to fall back on."""
    check_choice("sampler", asked, ("auto", *SAMPLERS))
    problem.design.family.require_likelihood()
    if asked != "auto":
        if obstacle := SAMPLERS[asked].obstacle(problem):
            raise ValueError(f"The {asked} sampler cannot handle {obstacle}. Use sampler='auto'.")
        return _within_storage(problem, [SAMPLERS[asked]])
    obstacles = {sampler: sampler.obstacle(problem) for sampler in SAMPLERS.values()}
    possible = [sampler for sampler, obstacle in obstacles.items() if not obstacle]
    if not possible:
        reasons = (f"the {each.name} one cannot handle {why}" for each, why in obstacles.items())
        raise ValueError(
            f"No sampler suits this model: {'; '.join(reasons)}. "
            "Do without one of those, or use reml()."
        )
    preferred = [sampler for sampler in possible if not sampler.is_last_resort]
    return _within_storage(problem, cheapest_first(problem.design, preferred or possible))


def cheapest_first(
    design: Design, samplers: list[Sampler], noise_may_vanish: bool = False
) -> list[Sampler]:
    return sorted(
        samplers, key=lambda each: draw_cost(design, each, noise_may_vanish) + each.handicap(design)
    )


def draw_cost(design: Design, sampler: Sampler, noise_may_vanish: bool) -> float:
    slowing = _FUNNEL if noise_may_vanish and not sampler.is_marginal else 1
    return slowing * sampler.cost(design).draw


def _within_storage(problem: Problem, samplers: list[Sampler]) -> list[Sampler]:
    structure, (chains, draws) = problem.design.structure, problem.settings.shape
    sizes = {
        sampler: max(structure.size if sampler.stores_effects else structure.uneliminated_size, 1)
        for sampler in samplers
    }
    if chains * draws * (least := min(sizes.values())) > MAX_STORED:
        raise ValueError(
            f"{chains} chains of {draws} draws of {least} coefficients are "
            f"{chains * draws * least:.1e} numbers, above the limit of {MAX_STORED:.0e}. "
            "Ask for fewer draws, or use reml()."
        )
    return [sampler for sampler in samplers if chains * draws * sizes[sampler] <= MAX_STORED]

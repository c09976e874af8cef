"""What stands in for the draws of the largest factor's effects."""

from bayesmixed.design.design import Design
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.corrected.effects import MAX_STEPS, MetropolisEffects
from bayesmixed.sampling.corrected.parts import Working
from bayesmixed.sampling.record import OnDemand
from bayesmixed.storage.plain import Plain, Record, require


def on_demand_record(on_demand: OnDemand) -> Plain:
    if isinstance(on_demand, MetropolisEffects):
        return {
            "kind": "metropolis",
            "working_weights": on_demand.working.weights,
            "working_response": on_demand.working.response,
            "steps": on_demand.steps,
            "seed": on_demand.seed,
        }
    assert isinstance(on_demand, ClusterDraws)
    return {
        "kind": "normal",
        "information": on_demand.information,
        "cross_products": on_demand.cross,
        "origin": on_demand.origin,
        "seed": on_demand.seed,
    }


def on_demand_from(record: Record, design: Design) -> OnDemand:
    structure, seed = design.structure, record.whole("seed")
    require(structure.groups and design.population.is_normal, "effects on demand are normal")
    require(not structure.sparse_blocks, "a model with effects on demand has no sparse field")
    if record.choice("kind", ("normal", "metropolis")) == "metropolis":
        working = Working(
            record.floats("working_weights", design.rows.offset.shape),
            record.floats("working_response", design.rows.offset.shape),
        )
        return MetropolisEffects(design, working, record.whole("steps", 1, MAX_STEPS + 1), seed)
    require(design.is_linear_gaussian, "effects with a normal posterior are a linear model's")
    group, joint = structure.order[-1], structure.joint_size
    effects, levels = structure.groups[group].shape
    return ClusterDraws(
        group=group,
        information=record.floats("information", (effects, effects, levels), finite=False),
        cross=record.floats("cross_products", (effects, levels, joint + 1), finite=False),
        origin=record.floats("origin", (joint,), finite=False),
        seed=seed,
    )

"""A posterior: its draws, and what stands in for those that are not stored."""

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.interop.labels import plain_array
from bayesmixed.likelihood.expansion.nodes import Working
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.corrected.effects import MAX_STEPS, MetropolisEffects
from bayesmixed.sampling.record import Attempt, Extension, OnDemand, Posterior
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.estimate import (
    freedom_from,
    numbers_from,
    parameters_from,
    parameters_record,
    population_from,
    population_record,
)
from bayesmixed.storage.schema import Schema


def posterior_record(posterior: Posterior) -> Plain:
    chains, draws = posterior.shape
    statistics = [{"name": name, "values": values} for name, values in posterior.statistics.items()]
    on_demand = posterior.on_demand
    return {
        "sampler": posterior.sampler,
        "chains": chains,
        "draws_per_chain": draws,
        "coefficients": posterior.coefficients,
        "effects_on_demand": None if on_demand is None else on_demand_record(on_demand),
        "parameters": parameters_record(posterior.theta),
        "population": population_record(posterior.population),
        "degrees_of_freedom": posterior.degrees_of_freedom,
        "statistics": statistics,
        "attempts": [Schema(Attempt).write(attempt) for attempt in posterior.attempts],
    } | (
        {} if posterior.extension is None else {"extension": extension_record(posterior.extension)}
    )


def posterior_from(record: Record, design: Design) -> Posterior:
    structure = design.structure
    by_chain = record.whole("chains", least=1), record.whole("draws_per_chain", least=1)
    draws = (by_chain[0] * by_chain[1],)
    statistics = {
        statistic.text("name"): statistic.array("values", by_chain)
        for statistic in record.records("statistics")
    }
    on_demand, stored = None, design.draw_size
    if not record.is_null("effects_on_demand"):
        on_demand = on_demand_from(record.record("effects_on_demand"), design)
        stored = structure.uneliminated_size
    population = population_from(record.record("population"), design, draws)
    return Posterior(
        coefficients=numbers_from(record, "coefficients", (*draws, stored)),
        theta=parameters_from(record.record("parameters"), design, draws),
        statistics=statistics,
        population=population,
        on_demand=on_demand,
        degrees_of_freedom=freedom_from(record, structure),
        sampler=record.text("sampler"),
        chains=by_chain[0],
        attempts=tuple(
            map(Schema(Attempt).read, record.records("attempts") if record.has("attempts") else ())
        ),
        extension=extension_from(record.record("extension"), *draws)
        if record.has("extension")
        else None,
    )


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
    group, uneliminated = structure.order[-1], structure.uneliminated_size
    effects, levels = structure.groups[group].shape
    return ClusterDraws(
        group=group,
        information=record.floats("information", (effects, effects, levels), finite=False),
        cross=record.floats("cross_products", (effects, levels, uneliminated + 1), finite=False),
        origin=record.floats("origin", (uneliminated,), finite=False),
        seed=seed,
    )


def extension_record(extension: Extension) -> Plain:
    return {
        "variables": [
            {"name": name, "dimensions": list(dims), "values": values}
            for name, (dims, values) in extension.variables.items()
        ],
        "dimensions": [
            _dimension_record(name, labels) for name, labels in extension.labels.items()
        ],
        "has_likelihood": extension.has_likelihood,
        "has_further_data": extension.has_further_data,
    }


def _dimension_record(name: str, labels: np.ndarray) -> Plain:
    labels = plain_array(labels)
    if labels.dtype.kind in "Mm":
        return {"name": name, "type": labels.dtype.name, "labels": labels.astype(np.int64).tolist()}
    return {"name": name, "type": None, "labels": labels.tolist()}


def extension_from(record: Record, draws: int) -> Extension:
    labels, variables = {}, {}
    for saved in record.records("dimensions"):
        values, kind = saved.values("labels", bool, int, float, str), saved.optional_text("type")
        require(
            kind is None or kind.startswith(("datetime64", "timedelta64")), "a type is of times"
        )
        labels[saved.text("name")] = np.array(values, dtype=kind)
    for saved in record.records("variables"):
        dims = saved.values("dimensions", str)
        shape = draws, *(len(labels[dim]) for dim in dims)
        variables[saved.text("name")] = dims, saved.array("values", shape)
    return Extension(
        variables, labels, record.flag("has_likelihood"), record.flag("has_further_data")
    )

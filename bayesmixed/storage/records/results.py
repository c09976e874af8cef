"""Estimates and posteriors.

Their numbers need not be finite: a fit that went wrong opens as it was, warnings and all.
"""

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.likelihood.record import Estimate
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.record import Posterior
from bayesmixed.storage.plain import Plain, Record, Shape, require
from bayesmixed.storage.records.population import population_from, population_record
from bayesmixed.system.uncertainty import Covariance
from bayesmixed.system.variances import Variances, roots_shape


def estimate_record(estimate: Estimate) -> Plain:
    return {
        "method": estimate.method,
        "coefficients": estimate.coefficients,
        "covariance": _covariance_record(estimate.covariance),
        "parameters": _parameters_record(estimate.variances),
        "family_covariance": estimate.family_covariance,
        "family_cross_covariance": estimate.family_cross,
        "population": population_record(estimate.population),
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "log_likelihood": estimate.loglik,
        "converged": estimate.converged,
    }


def estimate_from(record: Record, design: Design) -> Estimate:
    structure, count = design.structure, len(design.family.parameters)
    population = population_from(record.record("population"), design, draws=())
    return Estimate(
        method=record.text("method"),
        coefficients=_numbers(record, "coefficients", (structure.size,)),
        covariance=_covariance_from(record.record("covariance"), structure),
        variances=_parameters_from(record.record("parameters"), design, draws=()),
        family_covariance=_numbers(record, "family_covariance", (count, count)),
        family_cross=_numbers(record, "family_cross_covariance", (count, structure.width)),
        degrees_of_freedom=_freedom_from(record, structure),
        loglik=record.number("log_likelihood", finite=False),
        converged=record.flag("converged"),
        population=population,
    )


def posterior_record(posterior: Posterior) -> Plain:
    chains, draws = posterior.statistics["diverging"].shape
    statistics = [{"name": name, "values": own} for name, own in posterior.statistics.items()]
    on_demand = posterior.on_demand
    return {
        "sampler": posterior.sampler,
        "chains": chains,
        "draws_per_chain": draws,
        "coefficients": posterior.coefficients,
        "effects_on_demand": None if on_demand is None else _on_demand_record(on_demand),
        "parameters": _parameters_record(posterior.variances),
        "population": population_record(posterior.population),
        "degrees_of_freedom": posterior.degrees_of_freedom,
        "statistics": statistics,
    }


def posterior_from(record: Record, design: Design) -> Posterior:
    structure = design.structure
    by_chain = record.whole("chains", least=1), record.whole("draws_per_chain", least=1)
    draws = (by_chain[0] * by_chain[1],)
    statistics = {
        statistic.text("name"): statistic.array("values", by_chain)
        for statistic in record.records("statistics")
    }
    require("diverging" in statistics, "a posterior records its divergences")
    on_demand, stored = None, structure.size
    if not record.is_null("effects_on_demand"):
        on_demand = _on_demand_from(record.record("effects_on_demand"), design)
        stored = structure.joint_size
    population = population_from(record.record("population"), design, draws)
    return Posterior(
        coefficients=_numbers(record, "coefficients", (*draws, stored)),
        variances=_parameters_from(record.record("parameters"), design, draws),
        statistics=statistics,
        population=population,
        on_demand=on_demand,
        degrees_of_freedom=_freedom_from(record, structure),
        sampler=record.text("sampler"),
    )


def _numbers(record: Record, key: str, shape: Shape) -> Array:
    return record.floats(key, shape, finite=False)


def _freedom_from(record: Record, structure: Structure) -> Array:
    return _numbers(record, "degrees_of_freedom", (structure.width + len(structure.shares),))


def _parameters_record(variances: Variances) -> Plain:
    return {
        "family": variances.family,
        "penalty_deviations": variances.smooth,
        "covariance_roots": variances.roots,
    }


def _parameters_from(record: Record, design: Design, draws: tuple[int, ...]) -> Variances:
    structure = design.structure
    return Variances(
        family=_numbers(record, "family", (*draws, len(design.family.parameters))),
        smooth=_numbers(record, "penalty_deviations", (*draws, len(structure.shrinkages))),
        roots=_numbers(record, "covariance_roots", (*draws, *roots_shape(structure))),
    )


def _covariance_record(covariance: Covariance) -> Plain:
    return {"joint": covariance.joint, "cross": covariance.cross, "within": covariance.within}


def _covariance_from(record: Record, structure: Structure) -> Covariance:
    joint = structure.joint_size
    effects, levels = structure.groups[structure.order[-1]].shape if structure.groups else (0, 0)
    return Covariance(
        structure=structure,
        joint=_numbers(record, "joint", (joint, joint)),
        cross=_numbers(record, "cross", (effects * levels, joint)),
        within=_numbers(record, "within", (effects, effects, levels)),
    )


def _on_demand_record(on_demand: ClusterDraws) -> Plain:
    return {
        "information": on_demand.information,
        "cross_products": on_demand.cross,
        "origin": on_demand.origin,
        "seed": on_demand.seed,
    }


def _on_demand_from(record: Record, design: Design) -> ClusterDraws:
    structure = design.structure
    is_gaussian = design.is_linear_gaussian
    has_normal_effects = structure.groups and design.population.is_normal
    require(is_gaussian and has_normal_effects, "effects on demand are those of a linear model")
    group, joint = structure.order[-1], structure.joint_size
    effects, levels = structure.groups[group].shape
    return ClusterDraws(
        group=group,
        information=_numbers(record, "information", (effects, effects, levels)),
        cross=_numbers(record, "cross_products", (effects, levels, joint + 1)),
        origin=_numbers(record, "origin", (joint,)),
        seed=record.whole("seed"),
    )

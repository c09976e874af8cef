"""Estimates and posteriors.

Their numbers need not be finite: a fit that went wrong opens as it was, warnings and all.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.record import CovarianceSlopes, Estimate, IntegrationError
from bayesmixed.sampling.record import Attempt, Posterior
from bayesmixed.storage.plain import Plain, Record, Shape
from bayesmixed.storage.records.covariance import covariance_from, covariance_record
from bayesmixed.storage.records.extension import extension_from, extension_record
from bayesmixed.storage.records.on_demand import on_demand_from, on_demand_record
from bayesmixed.storage.records.population import population_from, population_record
from bayesmixed.storage.schema import Schema


def estimate_record(estimate: Estimate) -> Plain:
    error, slopes = estimate.integration_error, estimate.covariance_slopes
    optional = {
        "integration_error": None if error is None else np.array(error),
        "is_robust": estimate.is_robust or None,
        "remarks": estimate.remarks or None,
        "doubts": estimate.doubts or None,
        "covariance_slopes": None if slopes is None else _slopes_record(slopes),
    }
    return {
        "method": estimate.method,
        "coefficients": estimate.coefficients,
        "covariance": covariance_record(estimate.covariance),
        "parameters": _parameters_record(estimate.theta),
        "family_covariance": estimate.family_covariance,
        "family_cross_covariance": estimate.family_cross,
        "population": population_record(estimate.population),
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "log_likelihood": estimate.loglik,
        "log_likelihood_error": estimate.loglik_error,
        "converged": estimate.converged,
    } | {key: value for key, value in optional.items() if value is not None}


def estimate_from(record: Record, design: Design) -> Estimate:
    structure, count = design.structure, len(design.parameters)
    population = population_from(record.record("population"), design, draws=())
    return Estimate(
        method=record.text("method"),
        coefficients=_numbers(record, "coefficients", (structure.size,)),
        covariance=covariance_from(record.record("covariance"), structure),
        theta=_parameters_from(record.record("parameters"), design, draws=()),
        family_covariance=_numbers(record, "family_covariance", (count, count)),
        family_cross=_numbers(record, "family_cross_covariance", (count, structure.width)),
        degrees_of_freedom=_freedom_from(record, structure),
        loglik=record.number("log_likelihood", finite=False),
        converged=record.flag("converged"),
        population=population,
        loglik_error=record.number("log_likelihood_error", finite=False),
        integration_error=IntegrationError(*_numbers(record, "integration_error", (2,)).tolist())
        if record.has("integration_error")
        else None,
        is_robust=record.has("is_robust") and record.flag("is_robust"),
        remarks=record.values("remarks", str) if record.has("remarks") else (),
        doubts=record.values("doubts", str) if record.has("doubts") else (),
        covariance_slopes=_slopes_from(record.record("covariance_slopes"), structure)
        if record.has("covariance_slopes")
        else None,
    )


def _slopes_record(slopes: CovarianceSlopes) -> Plain:
    record = {"count": len(slopes.scale), "is_uniform": not len(slopes.working)} | slopes._asdict()
    return {key: value for key, value in record.items() if key != "excess" or len(slopes.excess)}


def _slopes_from(record: Record, structure: Structure) -> CovarianceSlopes:
    count = record.whole("count")
    width = 0 if record.flag("is_uniform") else len(structure.dense_columns)
    return CovarianceSlopes(
        scale=_numbers(record, "scale", (count,)),
        bias=_numbers(record, "bias", (count,)),
        working=_numbers(record, "working", (width, width)),
        relative=_numbers(record, "relative", (count, width, width)),
        inflation=record.number("inflation", finite=False),
        most_df=record.number("most_df", finite=False),
        excess=_numbers(record, "excess", (width, width))
        if record.has("excess")
        else np.empty((0, 0)),
    )


def posterior_record(posterior: Posterior) -> Plain:
    chains, draws = posterior.shape
    statistics = [{"name": name, "values": own} for name, own in posterior.statistics.items()]
    on_demand = posterior.on_demand
    return {
        "sampler": posterior.sampler,
        "chains": chains,
        "draws_per_chain": draws,
        "coefficients": posterior.coefficients,
        "effects_on_demand": None if on_demand is None else on_demand_record(on_demand),
        "parameters": _parameters_record(posterior.theta),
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
        stored = structure.joint_size
    population = population_from(record.record("population"), design, draws)
    return Posterior(
        coefficients=_numbers(record, "coefficients", (*draws, stored)),
        theta=_parameters_from(record.record("parameters"), design, draws),
        statistics=statistics,
        population=population,
        on_demand=on_demand,
        degrees_of_freedom=_freedom_from(record, structure),
        sampler=record.text("sampler"),
        chains=by_chain[0],
        attempts=tuple(
            map(Schema(Attempt).read, record.records("attempts") if record.has("attempts") else ())
        ),
        extension=extension_from(record.record("extension"), *draws)
        if record.has("extension")
        else None,
    )


def _numbers(record: Record, key: str, shape: Shape) -> Array:
    return record.floats(key, shape, finite=False)


def _freedom_from(record: Record, structure: Structure) -> Array:
    return _numbers(record, "degrees_of_freedom", (structure.width + len(structure.shares),))


def _parameters_record(theta: Theta) -> Plain:
    return {
        "family": theta.family,
        "penalty_deviations": theta.penalty,
        "covariance_roots": theta.roots,
    }


def _parameters_from(record: Record, design: Design, draws: tuple[int, ...]) -> Theta:
    structure = design.structure
    return Theta.joined(
        family=_numbers(record, "family", (*draws, len(design.parameters))),
        penalty=_numbers(record, "penalty_deviations", (*draws, len(structure.hyperparameters))),
        roots=_numbers(record, "covariance_roots", (*draws, *structure.roots_shape)),
    )

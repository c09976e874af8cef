"""Version 1's contents, as the record `result`."""

from typing import Any

import numpy as np

Plain = dict[str, Any]


def result(contents: dict[str, Any]) -> Plain:
    if "estimate" in contents:
        return {"kind": "likelihood", "estimate": _estimate(contents["estimate"])}
    if "posterior" in contents:
        return {
            "kind": "sampling",
            "posterior": _posterior(contents["posterior"]),
            "priors": _priors(contents["priors"]),
        }
    return {
        "kind": "boosting",
        "path": _path(contents["path"]),
        "step": contents["step"],
        "estimate": None,
    }


def _estimate(old: Any) -> Plain:
    covariance = old.covariance
    return {
        "method": old.method,
        "coefficients": old.coefficients,
        "covariance": {
            "kind": "dense",
            "joint": covariance.joint,
            "cross": covariance.cross,
            "within": covariance.within,
        },
        "parameters": _parameters(old.variances),
        "family_covariance": old.family_covariance,
        "family_cross_covariance": old.family_cross,
        "population": _population(old.cluster_weights, old.mixture, old.degenerate),
        "degrees_of_freedom": old.degrees_of_freedom,
        "log_likelihood": old.loglik,
        "log_likelihood_error": 0.0,
        "converged": old.converged,
    }


def _posterior(old: Any) -> Plain:
    chains, draws = old.statistics["diverging"].shape
    return {
        "sampler": old.sampler,
        "chains": chains,
        "draws_per_chain": draws,
        "coefficients": old.coefficients,
        "effects_on_demand": None if old.on_demand is None else _effects_on_demand(old.on_demand),
        "parameters": _parameters(old.variances),
        "population": _population(old.cluster_weights, old.mixture, degenerate=False),
        "degrees_of_freedom": old.degrees_of_freedom,
        "statistics": [{"name": name, "values": own} for name, own in old.statistics.items()],
    }


def _parameters(old: Any) -> Plain:
    return {"family": old.family, "penalty_deviations": old.smooth, "covariance_roots": old.roots}


def _population(weights: Any, mixture: Any, degenerate: bool) -> Plain:
    if mixture is not None:
        return {
            "kind": "mass_points",
            "locations": mixture.locations,
            "masses": mixture.masses,
            "memberships": mixture.memberships,
            "degenerate": degenerate,
        }
    return {"kind": "normal"} if weights is None else {"kind": "student", "weights": weights}


def _effects_on_demand(old: Any) -> Plain:
    return {
        "kind": "normal",
        "information": old.information,
        "cross_products": old.cross,
        "origin": old.origin,
        "seed": old.seed,
    }


def _priors(old: Any) -> Plain:
    penalties = [
        {"deviation": prior, "relative_to": parent}
        for prior, parent in zip(old.smooth, old.parents, strict=True)
    ]
    groups = [
        {"deviations": deviations, "correlations": correlations}
        for deviations, correlations in zip(old.deviations, old.correlations, strict=True)
    ]
    return {
        "coefficients": old.coefficients,
        "combinations": old.combinations,
        "family": old.family,
        "penalties": penalties,
        "grouping_factors": groups,
        "descriptions": [{"key": key, "text": text} for key, text in old.described],
    }


def _path(old: Any) -> Plain:
    return {
        "criterion": old.criterion,
        "price_of_freedom": old.prices.freedom,
        "price_of_term": old.prices.term,
        "learner_freedom": float(old.learner_freedom),
        "kept_terms": old.kept,
        "finished": old.finished,
        "settled": getattr(old, "settled", True),  # added after the first release
        "steps": _steps(old.stages),
    }


def _steps(stages: list[Any]) -> Plain:
    taken = [stage.learner and (stage.learner.term, stage.learner.penalised) for stage in stages]
    learners = list(dict.fromkeys(filter(None, taken)))
    return {
        "learners": [{"term": term, "penalised": penalised} for term, penalised in learners],
        "chosen": np.array([learners.index(learner) if learner else -1 for learner in taken]),
        "strengths": np.array([stage.strength for stage in stages]),
        "coefficients": np.array([stage.coefficients for stage in stages]),
        "family": np.array([stage.parameters for stage in stages]),
        "working_deviations": np.array([stage.variances.family for stage in stages]),
        "covariance_roots": np.array([stage.variances.roots for stage in stages]),
        "degrees_of_freedom": np.array([stage.freedom for stage in stages]),
        "log_likelihoods": np.array([stage.loglik for stage in stages]),
    }

"""A posterior's priors, defaults included, so that later defaults cannot change a saved fit."""

from bayesmixed.design.design import Design
from bayesmixed.priors.choose import are_usual
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.priors.record import Priors
from bayesmixed.storage.plain import Plain, Record, require


def priors_record(priors: Priors) -> Plain:
    penalties = [
        {"deviation": _prior_record(prior), "relative_to": parent}
        for prior, parent in zip(priors.smooth, priors.parents, strict=True)
    ]
    groups = [
        {
            "deviations": [_prior_record(prior) for prior in sds],
            "correlations": _prior_record(correlations),
        }
        for sds, correlations in zip(priors.sds, priors.correlations, strict=True)
    ]
    return {
        "coefficients": [_prior_record(prior) for prior in priors.coefficients],
        "combinations": priors.combinations,
        "is_default": priors.is_default,
        "family": [_prior_record(prior) for prior in priors.family],
        "penalties": penalties,
        "grouping_factors": groups,
        "descriptions": [{"key": key, "text": text} for key, text in priors.described],
    }


def priors_from(record: Record, design: Design) -> Priors:
    structure = design.structure
    free = int(structure.unpenalised.sum())
    penalties = record.records("penalties", len(structure.hyperparameters))
    parents = [penalty.optional_text("relative_to") for penalty in penalties]
    known = {
        None,
        *design.parameter_names[:1],
        *(entry.key for entry in structure.hyperparameters),
    }
    require(set(parents) <= known, "a prior is relative to sigma or to another deviation")
    groups = record.records("grouping_factors", len(structure.random_terms))
    sds = [
        _priors_from(saved.records("deviations", len(term.grouping.effects)), "positive")
        for saved, term in zip(groups, structure.random_terms, strict=True)
    ]
    saved_family = record.records("family", len(design.parameters))
    constants = zip(saved_family, design.parameters, strict=True)
    coefficients = _priors_from(record.records("coefficients", free), "real")
    combinations = record.floats("combinations", (free, free))
    return Priors(
        coefficients=coefficients,
        combinations=combinations,
        is_default=record.flags("is_default", (free,))
        if record.has("is_default")
        else are_usual(design, coefficients, combinations),
        family=[_priors_from([saved], parameter.support)[0] for saved, parameter in constants],
        smooth=_priors_from([penalty.record("deviation") for penalty in penalties], "positive"),
        parents=parents,
        sds=sds,
        correlations=_priors_from(
            [group.record("correlations") for group in groups], "correlation"
        ),
        described=[
            (saved.text("key"), saved.text("text")) for saved in record.records("descriptions")
        ],
    )


def _prior_record(prior: Prior) -> Plain:
    return {"distribution": prior.name, "parameters": dict(prior.parameters)}


def _priors_from(records: list[Record], support: str) -> list[Prior]:
    priors = []
    for record in records:
        parameters = record.value("parameters", dict)
        prior = Prior(record.text("distribution"), **parameters)
        require(parameters.keys() == prior.parameters.keys(), "a prior has all its parameters")
        priors.append(check_support(prior, support, "its parameter"))
    return priors

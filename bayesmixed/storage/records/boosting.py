"""A boosting path, with its stages stacked into arrays."""

import numpy as np

from bayesmixed.boosting.criteria import CRITERIA
from bayesmixed.boosting.learners import Learner, Learners
from bayesmixed.boosting.path import Path, Stage
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.storage.plain import Plain, Record, require


def path_record(path: Path) -> Plain:
    return {
        "criterion": path.criterion.name,
        "price_of_freedom": path.criterion.stopping,
        "price_of_term": path.criterion.selection,
        "learner_freedom": float(path.learner_freedom),
        "kept_terms": path.kept,
        "finished": path.finished,
        "settled": path.settled,
        "steps": _steps_record(path.stages),
    } | ({} if path.variance == "reml" else {"variance_update": path.variance})


def path_from(record: Record, design: Design) -> Path:
    structure = design.structure
    is_boostable = design.population.is_normal and not structure.select
    require(is_boostable, "a boosted model has normal effects and no selection penalties")
    kept, freedom = record.values("kept_terms", str), record.number("learner_freedom")
    require(set(kept) <= structure.term_columns.keys(), "the kept terms are the model's")
    require(0 < freedom <= 1, "a learner has up to one degree of freedom")
    name = record.choice("criterion", tuple(CRITERIA))
    prices = record.number("price_of_freedom"), record.number("price_of_term")
    stages, learners = (
        _steps_from(record.record("steps"), design),
        Learners(structure, freedom, kept),
    )
    for learner in {stage.learner for stage in stages[1:]}:
        is_known = (
            learner and learner.term in structure.term_columns and len(learners.columns_of(learner))
        )
        require(is_known, "the learners are the model's")
    return Path(
        stages=stages,
        kept=kept,
        learner_freedom=freedom,
        criterion=CRITERIA[name](name, *prices),
        finished=record.flag("finished"),
        settled=record.flag("settled"),
        variance=record.choice("variance_update", ("reml", "em"))
        if record.has("variance_update")
        else "reml",
    )


def _steps_record(stages: list[Stage]) -> Plain:
    learners = list(dict.fromkeys(stage.learner for stage in stages if stage.learner))
    chosen = [learners.index(stage.learner) if stage.learner else -1 for stage in stages]
    return {
        "learners": [
            {"term": learner.term, "penalised": learner.penalised, "degree": learner.degree}
            for learner in learners
        ],
        "chosen": np.array(chosen),
        "strengths": np.array([stage.strength for stage in stages]),
        "entry_prices": np.array([stage.entry_price for stage in stages]),
        "coefficients": np.array([stage.coefficients for stage in stages]),
        "family": np.array([stage.parameters for stage in stages]),
        "working_deviations": np.array([stage.theta.family for stage in stages]),
        "covariance_roots": np.array([stage.theta.roots for stage in stages]),
        "degrees_of_freedom": np.array([stage.freedom for stage in stages]),
        "log_likelihoods": np.array([stage.loglik for stage in stages]),
    }


def _steps_from(record: Record, design: Design) -> list[Stage]:
    structure, family = design.structure, design.family
    learners = [
        Learner(saved.text("term"), saved.flag("penalised"), saved.whole("degree"))
        for saved in record.records("learners")
    ]
    chosen = record.positions("chosen", (None,), len(learners))
    count = len(chosen)
    require(count and chosen[0] == -1, "a path starts without a learner")
    has_sd = design.is_linear or family.is_quasi
    strengths = record.floats("strengths", (count,))
    entry_prices = record.floats("entry_prices", (count,))
    coefficients = record.floats("coefficients", (count, structure.width))
    parameters = record.floats("family", (count, len(design.parameters)))
    sds = record.floats("working_deviations", (count, int(has_sd)))
    roots = record.floats("covariance_roots", (count, *structure.roots_shape))
    freedom = record.floats("degrees_of_freedom", (count, structure.width))
    logliks = record.floats("log_likelihoods", (count,), finite=False)
    return [
        Stage(
            learner=learners[chosen[step]] if chosen[step] >= 0 else None,
            strength=float(strengths[step]),
            entry_price=float(entry_prices[step]),
            coefficients=coefficients[step],
            # The working model has no penalties: boosting shrinks by stopping.
            theta=Theta.joined(family=sds[step], penalty=np.empty(0), roots=roots[step]),
            parameters=parameters[step],
            freedom=freedom[step],
            loglik=float(logliks[step]),
        )
        for step in range(count)
    ]

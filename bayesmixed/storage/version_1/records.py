"""Version 1's classes, each as the record that took its place."""

from collections.abc import Callable
from typing import Any

import numpy as np

Plain = dict[str, Any]

_STAGE = "`stage`"  # the hidden factor that held an ordinal row's stage

# Every class, with the keys of the fields that were renamed. None drops a field.
_KEYS: dict[str, dict[str, str | None]] = {
    "Expression": {},
    "SmoothSpec": {"kind": "function"},
    "EffectsSpec": {"scaled": "scaled_smooths"},
    "GroupSpec": {},
    "Formula": {"terms": "parametric_terms", "smooths": "smooth_terms", "groups": "group_terms"},
    "Column": {},
    "Parametric": {"levels": "factors"},
    "Fixed": {"parametric": "coding", "constant": "is_intercept"},
    "BSplines": {},
    "Radial": {},
    "Tensor": {},
    "Indicators": {"size": "count"},
    "Walk": {},
    "SmoothBasis": {
        "raw": "functions",
        "free": "trend_columns",
        "strengths": "penalties",
        "walk": "random_walk",
    },
    "Smooth": {"spec": "term", "by_index": "by_position", "start": None},
    "Grouping": {"spec": None, "bars": "covariates"},
    "Structure": {"fixed": "parametric", "groups": "grouping_factors"},
    "Variances": {"smooth": "penalty_deviations", "roots": "covariance_roots"},
    "Covariance": {"structure": None},
    "Mixture": {},
    "Estimate": {
        "variances": "parameters",
        "family_cross": "family_cross_covariance",
        "loglik": "log_likelihood",
    },
    "ClusterDraws": {"group": None, "cross": "cross_products"},
    "Posterior": {"variances": "parameters", "on_demand": "effects_on_demand"},
    "Priors": {"described": "descriptions"},
    "Learner": {},
    "Prices": {"freedom": "price_of_freedom", "term": "price_of_term"},
    "Stage": {},
    "Path": {"kept": "kept_terms", "stages": "steps"},
}
# The classes that became one of a record's kinds.
_KINDS = {
    "BSplines": "b_splines",
    "Radial": "radial",
    "Tensor": "tensor",
    "Indicators": "indicators",
    "SmoothBasis": "columns",
    "Covariance": "dense",
    "Mixture": "mass_points",
    "ClusterDraws": "normal",
}


def record_of(name: str, fields: Plain) -> Plain:
    """`fields` hold records already, where they held objects."""
    keys = _KEYS[name]
    record = {key: value for field, value in fields.items() if (key := keys.get(field, field))}
    if name in _KINDS:
        record["kind"] = _KINDS[name]
    if name in _RESHAPERS:
        _RESHAPERS[name](record)
    return record


def _records(keys: tuple[str, ...], *columns: Any) -> list[Plain]:
    """Parallel lists, as one list of records."""
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def _expression(record: Plain) -> None:
    key = {"call": "function", "column": "name", "constant": "value"}[record["kind"]]
    record[key] = record.pop("value")
    if record["kind"] != "call":
        del record["arguments"]


def _bar(record: Plain) -> None:
    record["terms"] = _records(("factors",), record["terms"])


def _formula(record: Plain) -> None:
    record["parametric_terms"] = _records(("factors",), record["parametric_terms"])


def _coded_column(record: Plain) -> None:
    parts = [{"expression": expression, "position": k} for expression, k in record["parts"]]
    stages = [part["position"] for part in parts if part["expression"]["label"] == _STAGE]
    record["parts"] = [part for part in parts if part["expression"]["label"] != _STAGE]
    record["stage"] = stages[0] if stages else None


def _coding(record: Plain) -> None:
    levels = record["factors"]
    record["stages"] = len(levels.pop(_STAGE, [0])) - 1
    record["factors"] = _records(("expression", "levels"), levels, levels.values())


def _tensor(record: Plain) -> None:
    keys = "functions", "reduction"
    record["margins"] = _records(keys, record["margins"], record.pop("reductions"))


def _smooth(record: Plain) -> None:
    record["term"] = record["term"]["label"]
    record["known_at"] = _records(("values",), record.get("known_at", []))  # added later


def _grouping_factor(record: Plain) -> None:
    record["covariates"] = [
        {"kind": "curve", "smooth": bar}
        if "basis" in bar
        else {"kind": "parametric", "coding": bar}
        for bar in record["covariates"]
    ]
    record["effects"] = _records(
        ("label", "variance", "block", "scaled_smooth", "spread"),
        record["effects"],
        record.pop("deviations"),
        record.pop("blocks").tolist(),
        [None if scale == -1 else scale for scale in record.pop("scales").tolist()],
        record.pop("spreads").tolist(),
    )


def _population(record: Plain) -> None:
    weights, mixture = record.pop("cluster_weights"), record.pop("mixture")
    degenerate = record.pop("degenerate", False)
    continuous = {"kind": "normal"} if weights is None else {"kind": "student", "weights": weights}
    record["population"] = continuous if mixture is None else mixture | {"degenerate": degenerate}


def _estimate(record: Plain) -> None:
    _population(record)
    record["log_likelihood_error"] = 0.0


def _posterior(record: Plain) -> None:
    _population(record)
    statistics = record["statistics"]
    record["chains"], record["draws_per_chain"] = statistics["diverging"].shape
    record["statistics"] = _records(("name", "values"), statistics, statistics.values())


def _priors(record: Plain) -> None:
    keys = "deviation", "relative_to"
    record["penalties"] = _records(keys, record.pop("smooth"), record.pop("parents"))
    keys = "deviations", "correlations"
    record["grouping_factors"] = _records(keys, *map(record.pop, keys))
    record["descriptions"] = [{"key": key, "text": text} for key, text in record["descriptions"]]


def _path(record: Plain) -> None:
    record |= record.pop("prices")
    record.setdefault("settled", True)  # added after the first release
    stages, learners = record["steps"], list[Plain]()
    taken = [stage["learner"] for stage in stages]
    for learner in filter(None, taken):
        if learner not in learners:
            learners.append(learner)
    record["steps"] = {
        "learners": learners,
        "chosen": np.array([learners.index(learner) if learner else -1 for learner in taken]),
        "strengths": np.array([stage["strength"] for stage in stages]),
        "coefficients": np.array([stage["coefficients"] for stage in stages]),
        "family": np.array([stage["parameters"] for stage in stages]),
        "working_deviations": np.array([stage["variances"]["family"] for stage in stages]),
        "covariance_roots": np.array([stage["variances"]["covariance_roots"] for stage in stages]),
        "degrees_of_freedom": np.array([stage["freedom"] for stage in stages]),
        "log_likelihoods": np.array([stage["loglik"] for stage in stages]),
    }


# For the classes that changed in more than their keys: what edits the record in place.
_RESHAPERS: dict[str, Callable[[Plain], None]] = {
    "Expression": _expression,
    "EffectsSpec": _bar,
    "Formula": _formula,
    "Column": _coded_column,
    "Parametric": _coding,
    "Tensor": _tensor,
    "Smooth": _smooth,
    "Grouping": _grouping_factor,
    "Estimate": _estimate,
    "Posterior": _posterior,
    "Priors": _priors,
    "Path": _path,
}

"""Scoring held-out rows under a fit."""

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array, FitWarning, warn
from bayesmixed.data.labels import level_codes
from bayesmixed.design.checks.estimability import any_marks
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import observed_design
from bayesmixed.results.densities.integrals import unit_densities
from bayesmixed.results.inference import Inference
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.table import predict
from bayesmixed.terms.evaluate import Evaluator

_DRAWS = 1000


def scorable(design: Design, frame: pd.DataFrame) -> Array:
    """Mark the rows that the fit can determine, and whose response it has seen."""
    known = ~any_marks(design.undetermined(frame), len(frame))
    if categories := design.family.categories:
        evaluator = Evaluator(frame, dict(design.structure.learnt))
        labels = evaluator.labels(design.structure.formula.response)
        known &= level_codes(labels, categories)[0] < len(categories)
    return known


def score_rows(
    inference: Inference,
    design: Design,
    frame: pd.DataFrame,
    weights: Array,
    units: Array,
    seed: int,
    log_jacobians: Array,
) -> pd.DataFrame:
    """For each unit, the joint log predictive density and the weighted sum of squared errors."""
    held, draws = observed_design(design, frame, weights), inference.as_draws.thinned(_DRAWS)
    labels, places = np.unique(units, return_inverse=True)
    groups = zip(design.structure.groups, held.rows.codes, strict=True)
    new = [index for index, (group, codes) in enumerate(groups) if codes.min() >= len(group.levels)]
    logs = np.full((1, len(labels)), np.nan)
    if not design.family.is_quasi:
        logs = unit_densities(draws, held, places, new, seed)

    request = Request("response", "conditional", "mean", 0.95, seed)
    if design.family.is_censored:
        errors = np.full(len(places), np.nan)  # a censored row has no value to miss
    else:
        predicted = predict(inference, design, frame, request)
        y, trials = held.response.y, held.response.trials
        if design.family.has_categories:
            observed = np.eye(predicted.shape[1])[y.astype(int)]
            errors = np.sum((predicted.to_numpy() - observed) ** 2, axis=1)
        else:
            errors = (predicted.estimate.to_numpy() - y / trials) ** 2
    if np.isnan(errors).any() and not design.family.is_censored:
        warn(
            f"Some held-out rows have no mean under the {design.family.link} link, so the mean "
            "squared error is NaN. Compare by elpd, or use the log link.",
            FitWarning,
        )
    densities = special.logsumexp(logs, axis=0) - np.log(len(logs))
    scores = {
        "log_density": densities + np.bincount(places, weights * log_jacobians),
        "squared_error": np.bincount(places, weights * errors),
        "rows": np.bincount(places, weights),
    }
    return pd.DataFrame(scores, labels)

"""Linear terms and random effects as functions that add variables to the current PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import DataError
from bayesmixed.design.grouping import correlated_pairs
from bayesmixed.interop.names import pair_labels, part
from bayesmixed.priors.defaults import DEFAULT_CORRELATION, default_deviation
from bayesmixed.priors.distribution import Prior, beta_shape, check_support
from bayesmixed.pymc_model.variables import (
    constrained,
    dimension,
    each_prior,
    numbers,
    pm,
    pt,
    vector,
)
from bayesmixed.terms.values import find_levels, level_codes


def linear(name: str, columns: Mapping[str, Any], *, prior: Prior | Mapping[str, Prior]) -> Any:
    """Add coefficients for some columns.

    Parameters
    ----------
    name : str
        The name of the vector of coefficients; its dimension is ``<name>_column``.
    columns : DataFrame or mapping of str to array
        The columns, which are used as they are.
    prior : Prior or mapping of str to Prior
        One prior for all coefficients, or one for each column.

    Returns
    -------
    TensorVariable
        The columns times the coefficients.
    """
    labels = list(columns.keys())
    matrix = np.column_stack([numbers(columns[label], label) for label in labels])
    by_column = dimension(name, "column", labels)
    return pt.dot(matrix, vector(name, each_prior(prior, labels, "real"), labels, by_column))


def random_effects(
    name: str,
    groups: Any,
    effects: Mapping[str, Any] | None = None,
    *,
    sd: Prior | Mapping[str, Prior] | None = None,
    correlation: Prior | None = None,
    correlated: bool | Sequence[int] = True,
    shared: Sequence[int] | None = None,
    transform: Any = None,
) -> Any:
    """Add normal effects for each level of a grouping factor, in non-centred form.

    Parameters
    ----------
    name : str
        The prefix of the variables ``<name>_effects``, ``<name>_sd`` and ``<name>_corr``.
    groups : array
        Each row's level.
    effects : mapping of str to number, array or TensorVariable, optional
        Each effect's covariate; by default ``{"Intercept": 1}``. Pass a curve from `spline` to
        scale it by cluster.
    sd : Prior or mapping of str to Prior, optional
        The priors of the standard deviations; by default half-Student-t(3) with scale 1.
    correlation : Prior, optional
        An LKJ prior; by default ``eta=2``.
    correlated : bool or sequence of int
        Whether the effects are correlated, or a number for each: equal numbers are correlated.
    shared : sequence of int, optional
        A number for each effect: equal numbers share a standard deviation.
    transform : square array, optional
        Report this matrix times the effects, with the deviations and correlations that follow;
        for instance, to undo a centring of the covariates.

    Returns
    -------
    TensorVariable
        Each row's covariates times its level's effects.
    """
    effects = {"Intercept": 1.0} if effects is None else effects
    labels, values = list(effects.keys()), pd.Series(groups)
    if values.isna().any():
        raise DataError(f"The groups of {name} have missing values. Drop those rows first.")
    levels = find_levels(values, name)
    if isinstance(correlated, bool):
        correlated = [0 if correlated else index for index in range(len(labels))]
    blocks = np.asarray(correlated)
    if blocks.shape != (len(labels),):
        raise ValueError(f"For {name}, `correlated` must be a bool or one number for each effect.")
    pairs = correlated_pairs(blocks)
    eta = check_support(correlation or DEFAULT_CORRELATION, "correlation", name).parameters["eta"]

    by_effect = dimension(name, "effect", labels)
    by_level = dimension(name, "level", levels)
    priors = each_prior(sd or default_deviation(1), labels, "positive")
    ties = (
        list(range(len(labels))) if shared is None else [list(shared).index(key) for key in shared]
    )
    if len(ties) != len(labels):
        raise ValueError(f"For {name}, `shared` must have one number for each effect.")
    leaders = list(dict.fromkeys(ties))
    direct = transform is None and ties == leaders
    own = [labels[leader] for leader in leaders]
    by_variance = by_effect if direct else dimension(name, "variance", own)
    sampled_name = part(name, "sd" if direct else "sd_raw")
    sampled = vector(sampled_name, [priors[i] for i in leaders], own, by_variance, positive=True)
    root = pt.diag(sampled[np.array([leaders.index(tie) for tie in ties])])
    if pairs:
        by_pair = dimension(name, "pair", pair_labels(labels, pairs))
        shapes = np.array([beta_shape(eta, blocks, j) for _, j in pairs])
        partial = 2 * constrained(pm.Beta, part(name, "partial"), shapes, shapes, dims=by_pair) - 1
        root = pt.dot(root, _correlation_root(partial, pairs, len(labels)))
    standardised = pm.Normal(part(name, "z"), dims=(by_level, by_effect))

    reported = root if transform is None else pt.dot(np.asarray(transform, dtype=float), root)
    pm.Deterministic(
        part(name, "root"), reported, dims=(by_effect, dimension(name, "axis", range(len(labels))))
    )
    pm.Deterministic(
        part(name, "effects"), pt.dot(standardised, reported.T), dims=(by_level, by_effect)
    )
    deviations = pt.sqrt(pt.sum(reported**2, axis=1))
    if not direct:
        pm.Deterministic(part(name, "sd"), deviations, dims=by_effect)
    if pairs:
        correlations = [
            pt.sum(reported[i] * reported[j]) / (deviations[i] * deviations[j]) for i, j in pairs
        ]
        pm.Deterministic(part(name, "corr"), pt.stack(correlations), dims=by_pair)

    by_row = pt.dot(standardised, root.T)[level_codes(values, levels)[0]]
    covariates = [
        effects[label]
        if isinstance(effects[label], pt.TensorVariable)
        else numbers(effects[label], label)
        for label in labels
    ]
    return sum(by_row[:, index] * covariate for index, covariate in enumerate(covariates))


def _correlation_root(partial: Any, pairs: list[tuple[int, int]], size: int) -> Any:
    rows = []
    for i in range(size):
        row, remaining = [pt.as_tensor(np.float64(0))] * size, pt.as_tensor(np.float64(1))
        for index, (later, j) in enumerate(pairs):
            if later == i:
                row[j] = remaining * partial[index]
                remaining = remaining * pt.sqrt(1 - partial[index] ** 2)
        row[i] = remaining
        rows.append(pt.stack(row))
    return pt.stack(rows)

"""Linear terms and random effects as functions that add variables to the current PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import DataError
from bayesmixed.data.labels import find_levels, level_codes
from bayesmixed.priors.distribution import (
    DEFAULT_CORRELATION,
    Prior,
    check_support,
    default_sd,
)
from bayesmixed.pymc_model.effects import Covariance, add_effects
from bayesmixed.pymc_model.matching import like_effects, like_parametric
from bayesmixed.pymc_model.variables import (
    dimension,
    each_prior,
    numbers,
    pt,
    vector,
)


def linear(
    name: str, columns: Mapping[str, Any], *, prior: Prior | Mapping[str, Prior], start: Any = None
) -> Any:
    """Add coefficients for some columns.

    Parameters
    ----------
    name : str
        The name of the vector of coefficients; its dimension is ``<name>_column``.
    columns : DataFrame or mapping of str to array
        The columns, which are used as they are.
    prior : Prior or mapping of str to Prior
        One prior for all coefficients, or one for each column.
    start : Fit, optional
        A likelihood or boosting fit to the same rows, whose intercept and linear terms span these
        columns. The block starts at that fit and is reparameterised by it, as in `Model.to_pymc`.
        It follows the blocks that were added before it with the same fit.

    Returns
    -------
    TensorVariable
        The columns times the coefficients.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     part = bm.blocks.linear("beta", milk[["Time"]], prior=bm.Prior("Normal"))
    >>> sorted(model.named_vars)
    ['beta']
    """
    labels = list(columns.keys())
    matrix = np.column_stack([numbers(columns[label], label) for label in labels])
    by_column = dimension(name, "column", labels)
    priors = each_prior(prior, labels, "real")
    if start is None:
        return pt.dot(matrix, vector(name, priors, labels, by_column, None))
    shaper, places, to_fit = like_parametric(name, start, matrix)
    place = shaper.free(places, np.linalg.inv(to_fit))
    coefficients = vector(name, priors, labels, by_column, place)
    shaper.settle(places, pt.dot(to_fit, coefficients))
    return pt.dot(matrix, coefficients)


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
    start: Any = None,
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
    start : Fit, optional
        A fit with these effects for these groups; see `linear`. Add the factor with the most levels
        last, so that it follows all other blocks.

    Returns
    -------
    TensorVariable
        Each row's covariates times its level's effects.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     part = bm.blocks.random_effects("cow", milk.Cow)
    >>> sorted(model.named_vars)
    ['cow_effects', 'cow_root', 'cow_sd', 'cow_z']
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
    eta = check_support(correlation or DEFAULT_CORRELATION, "correlation", name).parameters["eta"]
    ties = (
        list(range(len(labels))) if shared is None else [list(shared).index(key) for key in shared]
    )
    if len(ties) != len(labels):
        raise ValueError(f"For {name}, `shared` must have one number for each effect.")
    priors = each_prior(sd or default_sd(1), labels, "positive")
    transform = None if transform is None else np.asarray(transform, dtype=float)
    codes = level_codes(values, levels)[0]
    covariates = [
        effects[label]
        if isinstance(effects[label], pt.TensorVariable)
        else numbers(effects[label], label)
        for label in labels
    ]
    preconditioner = None if start is None else like_effects(name, start, codes, covariates)
    covariance = Covariance(labels, priors, eta, blocks, ties, transform)
    by_row = add_effects(name, levels, covariance, preconditioner)[codes]
    return sum(by_row[:, index] * covariate for index, covariate in enumerate(covariates))

"""The last columns of a table of effects: is each other than zero, or within some limits?"""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.results.tables.estimates import StudentT

Limits = tuple[float, float]
_QUANTILES = 1000
KNOWN_DF = 1e9  # degrees of freedom from which the variances count as known


def read_limits(within: Any, are_ratios: bool = False) -> Limits | None:
    """The argument `within`. Limits of ratios become those of their logarithms."""
    if within is None:
        return None
    is_pair = np.ndim(within) == 1 and len(within) == 2
    if not (is_pair and all(isinstance(end, Real) for end in within) and within[0] < within[1]):
        raise ValueError(
            f"within must be a lower and an upper limit, such as (-2, 2), and not {within!r}. For "
            "non-inferiority, let one be infinite."
        )
    if not are_ratios:
        return float(within[0]), float(within[1])
    if within[0] < 0:
        raise ValueError(f"The limits of a ratio are ratios, such as (0.8, 1.25), not {within!r}.")
    with np.errstate(divide="ignore"):
        return float(np.log(within[0])), float(np.log(within[1]))


def limits_note(within: Any, columns: dict[str, Array]) -> str:
    interval = f"between {within[0]:g} and {within[1]:g}"
    if "p" in columns:
        return f"A small p shows that it lies {interval}, by two one-sided tests."
    return f"The probability is that of lying {interval}."


def chances(draws: Array, limits: Limits | None) -> dict[str, Array]:
    """That each quantity lies within the limits or, without any, has its estimate's sign."""
    means = draws.mean(axis=0)
    if limits is None:
        fractions, is_known = np.mean(draws * np.sign(means) > 0, axis=0), np.abs(means) > 0
    else:
        fractions = np.mean((draws > limits[0]) & (draws < limits[1]), axis=0)
        is_known = ~np.isnan(means)
    return {"probability": np.where(is_known, fractions, np.nan)}


def t_tests(
    estimate: Array, se: Array, errors: StudentT, limits: Limits | None
) -> dict[str, Array]:
    """Against zero, or else against each limit and against both."""
    se = np.where(se > 0, se, np.nan)
    df = np.where(np.isnan(se), np.nan, np.where(errors.df > KNOWN_DF, np.inf, errors.df))
    if limits is None:
        return {"df": df, "p": errors.p_values(estimate / se)}
    statistics = np.array([estimate - limits[0], limits[1] - estimate]) / se
    halves = errors.p_values(statistics) / 2
    lower, upper = np.where(statistics > 0, halves, 1 - halves)
    return {"p_lower": lower, "p_upper": upper, "df": df, "p": np.maximum(lower, upper)}


def familywise(p_values: Array, noise: Array, se: Array, errors: StudentT) -> Array:
    """The chance that any row would show as much, from normal draws of the rows' errors. In the
    far tail, which the draws do not reach, it is Bonferroni's bound."""
    largest = np.nan_to_num(np.abs(noise) / np.where(se > 0, se, np.nan)).max(axis=1)
    df, bound = np.broadcast_to(errors.df, se.shape), np.minimum(p_values * np.sum(se > 0), 1)
    quantiles = np.quantile(largest, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    statistics, df = -special.stdtrit(df, p_values / 2), np.minimum(df, KNOWN_DF)
    with np.errstate(divide="ignore"):
        chance = special.chdtr(df, df * (quantiles[:, None] / statistics) ** 2).mean(axis=0)
    return np.where(bound < 10 / len(noise), bound, np.clip(chance, p_values, bound))


def refuse_limits_after_selection(limits: Limits | None) -> dict[str, Array]:
    if limits is not None:
        raise ValueError(
            "within= needs tests, which boosting lacks since the data chose its terms. Use reml() "
            "or sample()."
        )
    return {}

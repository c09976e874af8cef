"""Each family as a PyMC distribution."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.table import Family
from bayesmixed.pymc_model.variables import pm, pt

# Wide priors reach means for which NumPy would refuse to draw a count.
_MAX_COUNT = 1e15


def _inverse_link(link: str, predictor: Any) -> Any:
    if link in ("inverse", "sqrt"):
        # A negative mean, which the distributions refuse, outside the link's domain.
        return pt.switch(predictor > 0, predictor ** (-1 if link == "inverse" else 2), -1.0)
    if link == "cloglog":
        return -pt.expm1(-pt.exp(predictor))
    if link == "probit":
        return pt.erfc(-predictor / np.sqrt(2)) / 2
    functions = {"log": pt.exp, "logit": pt.sigmoid}
    return functions[link](predictor) if link in functions else predictor


def distribution_of(
    family: Family, predictor: Any, parameters: list[Any], trials: Array, thresholds: Any = None
) -> tuple[Any, dict[str, Any]]:
    """The distribution's class and arguments. An ordinal one takes each row's thresholds."""
    if family.is_ordinal:
        beyond = 1 - _inverse_link(family.link, thresholds - predictor[:, None])
        columns: list[Any] = [np.ones(len(trials))]
        for stage in range(len(family.categories) - 1):
            columns.append(beyond[:, stage] * (columns[-1] if family.name == "sequential" else 1))
        chances = [a - b for a, b in zip(columns, [*columns[1:], 0], strict=True)]
        return pm.Categorical, {"p": pt.stack(chances, axis=1)}
    mean = _inverse_link(family.link, predictor)
    if family.support == "count":
        mean = pt.minimum(mean, _MAX_COUNT)
    if family.name == "bernoulli":
        return pm.Bernoulli, {"p": mean}
    if family.name == "binomial":
        return pm.Binomial, {"n": trials.astype(int), "p": mean}
    if family.name == "poisson":
        return pm.Poisson, {"mu": mean}
    if family.name == "negbinomial":
        return pm.NegativeBinomial, {"mu": mean, "alpha": parameters[0]}
    if family.name == "gamma":
        return pm.Gamma, {"alpha": parameters[0], "beta": parameters[0] / mean}
    if family.name == "student":
        return pm.StudentT, {"nu": parameters[1], "mu": mean, "sigma": parameters[0]}
    return pm.Normal, {"mu": mean, "sigma": parameters[0]}


def observe(
    name: str, distribution: Any, arguments: dict[str, Any], y: Array, weights: Array
) -> None:
    if (weights == 1).all():
        distribution(name, **arguments, observed=y, dims="row")
        return

    def one_row(*values: Any, size: Any = None) -> Any:
        return distribution.dist(**dict(zip(arguments, values, strict=True)), size=size)

    pm.CustomDist(
        name,
        *arguments.values(),
        dist=lambda *values: one_row(*values[:-1], size=values[-1]),
        logp=lambda value, *values: weights * pm.logp(one_row(*values), value),
        signature="(k)->()" if distribution is pm.Categorical else None,
        observed=y,
        dims="row",
    )

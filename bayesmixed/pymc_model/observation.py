"""Each family as a PyMC distribution."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given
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
    family: Family, predictor: Any, known: Given, thresholds: Any = None
) -> tuple[Any, dict[str, Any]]:
    """The distribution's class and arguments, from the predictor and all else that is `known`.

    An ordinal one takes each row's thresholds.
    """
    if family.is_ordinal:
        scale = pt.as_tensor(known.parameters[-1])[..., None]
        below = _inverse_link(family.link, (thresholds - predictor[:, None]) / scale)
        columns = [below[:, index] for index in range(len(family.threshold_labels))]
        centre = pt.stack(family.chances(columns), axis=1)
    else:
        centre = _inverse_link(family.link, predictor)
    if family.support == "count":
        centre = pt.minimum(centre, _MAX_COUNT)
    name, arguments = family.in_pymc(known._replace(centre=centre))
    return getattr(pm, name), arguments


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

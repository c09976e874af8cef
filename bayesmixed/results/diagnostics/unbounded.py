"""Parameters whose predictor has no finite estimate in some rows."""

import numpy as np

from bayesmixed.algebra.products import quadratics
from bayesmixed.design.design import Design
from bayesmixed.families.records import Parameter
from bayesmixed.likelihood.record import Estimate
from bayesmixed.results.inference import UNBOUNDED


def _limits(parameter: Parameter) -> str:
    if parameter.is_location:
        return "a chance of zero or one there, as it does where a category never or always occurs"
    if parameter.kind == "probability":
        return "zero or one there, as it does where they show no further zeros or nothing else"
    return "zero or infinity there, as it does where they show no overdispersion or no heavy tails"


def runaway_parameters(design: Design, estimate: Estimate) -> tuple[str, ...]:
    """A message for each."""
    if not design.family.modelled:
        return ()
    structure, messages = design.structure, []
    covariance = estimate.covariance.of_columns(slice(structure.width))
    variances = covariance.diagonal()
    for index, name in enumerate(design.family.modelled, start=1):
        if (variances[structure.unpenalised & (structure.owners == index)] > UNBOUNDED**2).any():
            matrix = design.rows_of(index).matrix
            spreads = quadratics(matrix, covariance)
            rows = len(np.unique(design.source[spreads > UNBOUNDED**2]))
            messages.append(
                f"The data do not bound {name} in {rows} row(s), so its estimate has run towards "
                f"{_limits(design.family.parameter_of(index))}. The coefficients of {name} mean "
                "little. Give it fewer terms, or use sample(), whose priors hold it."
            )
    return tuple(messages)

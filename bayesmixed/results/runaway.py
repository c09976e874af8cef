"""Parameters whose predictor has no finite estimate in some rows."""

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.likelihood.record import Estimate
from bayesmixed.results.inference import UNBOUNDED
from bayesmixed.system.products import quadratics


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
                f"zero or infinity there, as it does where they show no overdispersion or no heavy "
                f"tails. The coefficients of {name} mean little. Give it fewer terms, or use "
                "sample(), whose priors hold it."
            )
    return tuple(messages)

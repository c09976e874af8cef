"""Leave-one-out scores by Pareto-smoothed importance sampling, which ArviZ carries out."""

import warnings
from typing import Any

import numpy as np

from bayesmixed.bayes.compat import container, import_quietly
from bayesmixed.bayes.names import level_labels, part, response_name, row_labels
from bayesmixed.common import FitWarning, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.results.idata import by_draw
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.integrals import unit_densities
from bayesmixed.results.pointwise import row_densities

MAX_PARETO_K = 0.7


def loo(inference: DrawsInference, design: Design, by: str | None, efficiency: float) -> Any:
    if by is None:
        densities = row_densities(inference, design, 0)
        dimension = "row"
        labels = row_labels(design)
    else:
        index = design.structure.find_group(by)
        group, units = design.structure.groups[index], design.rows.codes[index][design.stage == 0]
        densities = unit_densities(inference, design, units, design.structure.order, 0)
        dimension, labels = part(group.name, "level"), level_labels(group.levels)
    dataset = by_draw(inference, response_name(design), densities, dimension, labels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # said below, with names
        idata = container({"posterior": dataset, "log_likelihood": dataset})
        result = import_quietly("arviz").loo(idata, pointwise=True, reff=efficiency)
    if (bad := ~(np.asarray(result.pareto_k) <= MAX_PARETO_K)).any():
        cure = "Use cross_validate(), which refits."
        for own in design.structure.groups if by is None else ():
            if len(own.levels) == len(labels):
                cure = f"Each row has its own effect: integrate it out with loo(by={own.name!r})."
        warn(
            f"Pareto k is above {MAX_PARETO_K} for {by or 'row'} "
            f"{listing(np.asarray(labels)[bad])}, so their leave-one-out scores are unreliable. "
            f"{cure}",
            FitWarning,
        )
    return result

"""Leave-one-out scores by Pareto-smoothed importance sampling, which ArviZ carries out."""

from typing import Any

import numpy as np

from bayesmixed.common import FitWarning, ignoring, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.series import series_and_times
from bayesmixed.formula.records import product_label
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels, row_index
from bayesmixed.interop.names import owners_of, part, response_name, unused
from bayesmixed.interop.versions import container
from bayesmixed.results.idata import by_draw
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.integrals import unit_densities
from bayesmixed.results.pointwise import row_densities
from bayesmixed.terms.evaluate import Evaluator


def _pareto_limit(draws: int) -> float:
    """The largest k at which so many draws give a reliable estimate, as in ArviZ."""
    return min(1 - 1 / np.log10(draws), 0.7)


def _is_factor(design: Design, name: str) -> bool:
    return any(group.name == name for group in design.structure.groups)


def loo(inference: DrawsInference, design: Design, by: str | None, efficiency: float) -> Any:
    if by is None:
        densities = row_densities(inference, design, 0)
        dimension = "row"
        labels = row_index(design)
    elif (
        design.family.further
        and by == product_label(design.structure.serial.factors)
        and not _is_factor(design, by)
    ):
        spec, learnt = design.structure.serial, dict(design.structure.learnt)
        units, _, levels = series_and_times(spec, Evaluator(design.frame[design.usable], learnt))
        densities = unit_densities(inference, design, units, design.structure.order, 0)
        dimension, labels = part(by, "level"), level_labels(levels)
    else:
        index = design.structure.find_group(by)
        group, units = design.structure.groups[index], design.rows.codes[index][design.leading]
        densities = unit_densities(inference, design, units, design.structure.order, 0)
        first = [share.group for share in design.structure.shares].index(index)
        dimension = part(owners_of(design.structure).shares[first], "level")
        labels = level_labels(group.levels)
    name = unused(response_name(design), [dimension])
    dataset = by_draw(inference, name, densities, dimension, labels)
    with ignoring("Estimated shape parameter"):  # said below, with names
        idata = container({"posterior": dataset, "log_likelihood": dataset})
        result = import_quietly("arviz").loo(idata, pointwise=True, reff=efficiency)
    limit = _pareto_limit(len(densities))
    if (bad := ~(np.asarray(result.pareto_k) <= limit)).any():
        cure = "Use cross_validate(), which refits."
        if (np.asarray(result.pareto_k)[bad] <= 0.7).all():
            cure = "Draw more, which raises this limit up to 0.7."
        for own in design.structure.groups if by is None else ():
            if len(own.levels) == len(labels):
                cure = f"Each row has its own effect: integrate it out with loo(by={own.name!r})."
        warn(
            f"Pareto k is above {limit:.2g} for {by or 'row'} "
            f"{listing(np.asarray(labels)[bad])}, so their leave-one-out scores are unreliable. "
            f"{cure}",
            FitWarning,
        )
    return result

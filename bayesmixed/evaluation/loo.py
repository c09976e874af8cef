"""Leave-one-out scores by Pareto-smoothed importance sampling, in ArviZ's form."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FitWarning, ignoring, listing, warn
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import copies, copy_weights, is_tallied
from bayesmixed.design.responses.transformed import scored_response
from bayesmixed.evaluation.psis import Pointwise, smoothed_scores
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.labels import level_labels, row_index
from bayesmixed.interop.names import axis_name, owners_of, response_name, unused
from bayesmixed.interop.versions import container, elpd_data, refitted_loo
from bayesmixed.progress import on_all_cores, ticker
from bayesmixed.results.densities.integrals import fitted_cluster_densities
from bayesmixed.results.densities.leave_one_out import COPIES, loo_densities, row_chunks
from bayesmixed.results.idata.datasets import by_draw
from bayesmixed.results.inference import DrawsInference
from bayesmixed.threads import blas_threads

_FEW_CELLS = 500_000  # draws times units, which ArviZ smooths in a moment
_CHUNK_CELLS = 2 * 10**6


def _pareto_limit(draws: int) -> float:
    """The largest k at which so many draws give a reliable estimate, as in ArviZ."""
    return min(1 - 1 / np.log10(draws), 0.7)


def _is_factor(design: Design, name: str) -> bool:
    return any(group.name == name for group in design.structure.groups)


class Units(NamedTuple):
    """What is left out in turn."""

    codes: Array  # of the fitted rows
    dimension: str
    labels: Any
    are_rows: bool

    @classmethod
    def of(cls, design: Design, by: str | None) -> "Units":
        structure = design.structure
        if by is None and is_tallied(design):
            labels = pd.RangeIndex(len(copies(design)))
            return cls(np.arange(len(design.response.y)), COPIES, labels, True)
        if by is None:
            return cls(np.arange(len(design.response.y)), "row", row_index(design), True)
        if (series := design.residuals.clusters(by)) and not _is_factor(design, by):
            codes, levels = series
            return cls(codes, axis_name(by, "level"), level_labels(levels), False)
        index = structure.find_group(by)
        first = [term.group for term in structure.random_terms].index(index)
        owner = owners_of(structure).random_terms[first]
        codes, levels = design.rows.codes[index][design.leading], structure.groups[index].levels
        return cls(codes, axis_name(owner, "level"), level_labels(levels), False)

    def obstacle_to_refits(self, inference: DrawsInference, design: Design) -> str | None:
        if inference.result.extension is not None:
            return (
                "These draws came through from_idata(), and only PyMC can sample their model "
                "again. Write an arviz.SamplingWrapper around your own call of pm.sample()."
            )
        return design.residuals.obstacle_to("A refit without a row") if self.are_rows else None

    def densities(self, inference: DrawsInference, design: Design) -> Array:
        if self.are_rows:
            return loo_densities(inference, design, 0)
        densities = fitted_cluster_densities(inference, design, self.codes)
        jacobians = design.response.weights * scored_response(design).log_jacobian
        return densities + np.bincount(self.codes, jacobians)

    def scores(self, inference: DrawsInference, design: Design, efficiency: float) -> Pointwise:
        """Without ever holding all units' densities, where their rows are independent."""
        size = max(_CHUNK_CELLS // len(inference.result.coefficients), 1)
        if self.are_rows and design.residuals.are_independent and not is_tallied(design):
            chunks = row_chunks(design, size)
            densities_of = partial(loo_densities, inference, design, 0)
        else:
            whole, count = self.densities(inference, design), len(self.labels)
            chunks = np.array_split(np.arange(count), -(-count // size))
            densities_of = partial(whole.take, axis=1)

        def of_chunk(places: Array) -> Pointwise:
            return smoothed_scores(densities_of(places), efficiency)

        with blas_threads(0):  # the first chunk prepares what the others share
            parts = [of_chunk(chunks[0]), *on_all_cores(of_chunk, chunks[1:], "Leaving out")]
        return Pointwise(*np.hstack(parts)[:, np.argsort(np.concatenate(chunks))])

    def part(self, design: Design, unit: int) -> Array:
        """How much of each observation's weight belongs to a unit."""
        if self.are_rows:
            return copy_weights(design) * (self.codes == copies(design)[unit])
        return design.response.weights * (self.codes == unit)

    def names(self, design: Design) -> Array:
        """For messages, in which a copy goes by the row that it repeats."""
        return np.asarray(row_index(design)[copies(design)] if self.are_rows else self.labels)

    def as_idata(self, inference: DrawsInference, design: Design) -> Any:
        name = unused(response_name(design), [self.dimension])
        densities = self.densities(inference, design)
        dataset = by_draw(inference, name, densities, self.dimension, self.labels)
        return container({"posterior": dataset, "log_likelihood": dataset})


def loo(
    inference: DrawsInference,
    design: Design,
    by: str | None,
    efficiency: float,
    wrapper: Any = None,
) -> Any:
    """With a sampling wrapper, the units whose estimate is unreliable are refitted."""
    units = Units.of(design, by)
    draws = len(inference.result.coefficients)
    limit = _pareto_limit(draws)
    if wrapper or draws * len(units.labels) <= _FEW_CELLS:
        idata = wrapper.idata_orig if wrapper else units.as_idata(inference, design)
        with ignoring("Estimated shape parameter"):  # said below, with names
            result = import_quietly("arviz").loo(idata, pointwise=True, reff=efficiency)
    else:
        scores = units.scores(inference, design, efficiency)
        result = elpd_data(*scores, {units.dimension: units.labels}, draws, limit)
    if wrapper:
        with ticker("Refitting", int(np.sum(np.asarray(result.pareto_k) > limit))) as wrapper.tick:
            result = refitted_loo(wrapper, result, limit)
    if (bad := ~(np.asarray(result.pareto_k) <= limit)).any():
        cure = units.obstacle_to_refits(inference, design)
        cure = cure or "Use loo(reloo=True) or cross_validate(), which refit."
        if by is None and design.structure.groups:
            cure += " If it is new clusters that you will predict, leave out whole ones, with by=."
        if (np.asarray(result.pareto_k)[bad] <= 0.7).all():
            cure = "Draw more, which raises this limit up to 0.7."
        names = listing(list(dict.fromkeys(units.names(design)[bad])))
        warn(
            f"Pareto k is above {limit:.2g} for {by or 'row'} {names}, so their leave-one-out "
            f"scores are unreliable. {cure}",
            FitWarning,
        )
    return result

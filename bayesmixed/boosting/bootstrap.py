"""Boosting's uncertainty, from its whole path on clusters drawn with replacement.

The covariance is the mean of (β* − β̂)(β* − β̂)ᵀ over the resamples' estimates β*, plus ddᵀ. A
resample stops early as the data do, and so cannot show the bias of that. The distance d between β̂
and the REML fit of the selected terms stands for it.
"""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.engine import run_boosting
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path, selected_terms
from bayesmixed.boosting.result import estimate_at
from bayesmixed.common import Array, DataError, redirected
from bayesmixed.design.clusters import FEW_CLUSTERS, Clustering
from bayesmixed.design.design import Design
from bayesmixed.design.resampling import resampled
from bayesmixed.design.submodel import with_terms
from bayesmixed.likelihood.estimate import usual_estimate
from bayesmixed.likelihood.record import Estimate
from bayesmixed.progress import ticker
from bayesmixed.threads import blas_threads

_BEARABLE_FAILURES = 0.05
_MOST_TASKS = 100  # since each carries the data to its worker


class _Run(NamedTuple):
    coefficients: Array
    selected: list[str]


def bootstrap(
    design: Design,
    path: Path,
    step: int,
    clustering: Clustering,
    seeds: list[np.random.SeedSequence],
    executor: Executor | None,
    progress: bool,
) -> tuple[Estimate, Array]:
    """With a resample for each seed. The array has how often each term was selected."""
    is_whole = path.finished and step == len(path.stages) - 1
    most_steps = max(1000, 3 * step) if is_whole else step
    run = partial(_run_some, design, replace(path, stages=[]), most_steps, clustering)
    size = -(-len(seeds) // _MOST_TASKS)
    tasks, runs = [seeds[first : first + size] for first in range(0, len(seeds), size)], []
    with ticker("Bootstrapping", len(tasks), progress) as tick:
        for found in executor.map(run, tasks) if executor else map(run, tasks):
            runs += found
            tick()
    if (failed := len(seeds) - len(runs)) > len(seeds) / 2:
        raise DataError(
            f"Boosting failed on {failed} of {len(seeds)} resamples, as it does where they lack a "
            "level of a kept term, or all events. Merge rare levels, or use refit()."
        )

    changes = np.array([own.coefficients for own in runs]) - path.stages[step].coefficients
    covariance, doubts = changes.T @ changes / len(runs), []
    try:
        covariance += np.outer(*[_shortfall(design, path, step)] * 2)
    except DataError as error:
        doubts.append(f"The intervals lack the bias of stopping early, as refit() fails: {error}")
    if failed > _BEARABLE_FAILURES * len(seeds):
        doubts.append(
            f"Boosting failed on {failed} of {len(seeds)} resamples, so the intervals may be too "
            "narrow. Merge rare levels, or use refit()."
        )
    if clustering.repeats.sum() < FEW_CLUSTERS:
        doubts.append(f"The bootstrap has only {clustering}, so it may be far off. Use refit().")
    remark = f"The intervals come from {len(runs)} resamples of {clustering}."
    if design.structure.term_columns.keys() - set(
        selected_terms(path.kept, path.stages[: step + 1])
    ):
        remark += " Those of terms that were left out can be too narrow; name such a term in keep=."
    estimate = replace(
        estimate_at(design, path, step, covariance), remarks=(remark,), doubts=(*doubts,)
    )
    chosen = [[term in own.selected for term in design.structure.term_columns] for own in runs]
    return estimate, np.mean(chosen, axis=0)


def _run_some(
    design: Design,
    like: Path,
    most_steps: int,
    clustering: Clustering,
    seeds: list[np.random.SeedSequence],
) -> list[_Run]:
    """Those that do not fail."""
    runs = []
    with redirected(lambda *_: None), blas_threads(design.structure.joint_size):
        for seed in seeds:
            drawn = resampled(design, clustering, np.random.default_rng(seed))
            learners = Learners(drawn.structure, like.learner_freedom, like.kept)
            base = drawn.rows.matrix[:, learners.base]
            gram = base.T @ base
            if gram.size and np.linalg.matrix_rank(gram, hermitian=True, rtol=1e-12) < len(gram):
                continue
            try:
                with np.errstate(all="ignore"):
                    path = run_boosting(
                        drawn, learners, like.criterion, most_steps, like.variance, False
                    )
            except (np.linalg.LinAlgError, DataError):
                continue
            if np.isfinite(coefficients := path.stages[-1].coefficients).all():
                runs.append(_Run(coefficients, selected_terms(path.kept, path.stages)))
    return runs


def _shortfall(design: Design, path: Path, step: int) -> Array:
    """The refit less the estimate, in the coefficients of the whole model."""
    structure, coefficients = design.structure, path.stages[step].coefficients
    smaller = with_terms(design, selected_terms(path.kept, path.stages[: step + 1]))
    refitted = usual_estimate(smaller).coefficients[: smaller.structure.width]
    gap = smaller.rows.matrix @ refitted - design.rows.matrix @ coefficients
    marks, found = structure.constant, np.zeros(structure.width)
    for term in smaller.structure.term_columns.keys() & structure.term_columns.keys():
        marks[structure.term_columns[term]] = True
    # Where the rows leave a combination of the columns open, the least penalty decides.
    scales = np.where(structure.unpenalised, 1, structure.penalties.sum(axis=0))[marks] ** -0.5
    found[marks] = (
        np.linalg.lstsq(design.rows.matrix[:, marks] * scales, gap, rcond=1e-7)[0] * scales
    )
    return found

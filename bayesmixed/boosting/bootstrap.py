"""Boosting's uncertainty, from its whole path on clusters drawn with replacement.

The covariance is the mean of (β* − β̂)(β* − β̂)ᵀ over the resamples' estimates β*, plus ddᵀ. A
resample stops early as the data do, and so cannot show the bias of that. The distance d between β̂
and the unshrunk `reference` fit stands for it.
"""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.engine import run_boosting
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path, selected_terms
from bayesmixed.boosting.refinement import needs_refining
from bayesmixed.boosting.result import estimate_at, fit_at
from bayesmixed.common import Array, DataError, redirected
from bayesmixed.design.clusters import FEW_CLUSTERS, Clustering
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import resampled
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
        for batch in executor.map(run, tasks) if executor else map(run, tasks):
            runs += batch
            tick()
    if (failed := len(seeds) - len(runs)) > len(seeds) / 2:
        raise DataError(
            f"Boosting failed on {failed} of {len(seeds)} resamples, as it does where they lack a "
            "level of a kept term, or all events. Merge rare levels, or keep the fit's own "
            "intervals."
        )

    doubts = []
    if failed > _BEARABLE_FAILURES * len(seeds):
        doubts.append(
            f"Boosting failed on {failed} of {len(seeds)} resamples, so the intervals may be too "
            "narrow. Merge rare levels, or keep the fit's own intervals."
        )
    if clustering.repeats.sum() < FEW_CLUSTERS:
        doubts.append(
            f"The bootstrap has only {clustering}, so it may be far off. Keep the fit's own "
            "intervals."
        )
    remark = f"The intervals come from {len(runs)} resamples of {clustering}."
    estimate = estimate_at(design, path, step, np.array([run.coefficients for run in runs]))
    estimate = replace(estimate, remarks=(remark,), doubts=(*doubts,))
    chosen = [[term in run.selected for term in design.structure.term_columns] for run in runs]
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
    with redirected(lambda *_: None), blas_threads(design.structure.uneliminated_size):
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
                    stage = path.stages[-1]
                    if needs_refining(drawn):
                        stage = fit_at(drawn, path, len(path.stages) - 1)[0].stage
            except (np.linalg.LinAlgError, DataError):
                continue
            if np.isfinite(coefficients := stage.coefficients).all():
                runs.append(_Run(coefficients, selected_terms(path.kept, path.stages)))
    return runs

"""Running a sampler, and gathering what a fit reports."""

from contextlib import AbstractContextManager

import numpy as np

from bayesmixed.algebra.partitioned import PartitionedEquations
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.blocked.sampler import sample_blocked
from bayesmixed.sampling.chains.convergence import JUDGED_DRAWS, have_mixed
from bayesmixed.sampling.choice import draw_cost
from bayesmixed.sampling.collapsed.sampler import sample_collapsed
from bayesmixed.sampling.corrected.sampler import Correction
from bayesmixed.sampling.freedom import mean_freedom
from bayesmixed.sampling.record import Draws, Posterior, Settings
from bayesmixed.sampling.shaped.sampler import sample_shaped
from bayesmixed.sampling.start.modes import Modes, find_modes, strayed
from bayesmixed.sampling.start.point import find_start, for_starting
from bayesmixed.threads import blas_threads

_COVERED = 0.97  # the share of the posterior that the sampled modes must hold
_PLAIN_TUNE, _TUNE = 1000, 400
# The corrected sampler's moves cost about this many times as much as its draws without them.
_MOVES = 60
# "auto" does not fall back on a sampler whose draws cost more than this many times the first one's,
# and more than about ten minutes in all.
_DEARER, _AFFORDABLE = 20, 2e8


def sample_posterior(
    design: Design,
    priors: Priors,
    samplers: list[str],
    theta: Theta | None,
    settings: Settings,
) -> tuple[Design, Posterior]:
    """By the first of these samplers that works. Most need a field in its eigenvectors, so the
    design is returned too."""
    costs = {name: draw_cost(design, name) for name in samplers if samplers[1:]}
    limit = max(_DEARER * costs.get(samplers[0], 0), _AFFORDABLE)
    samplers = samplers[:1] + [name for name in samplers[1:] if costs[name] < limit]
    started: dict[bool, tuple[Design, Modes]] = {}
    found = None
    while samplers:
        sampler, *samplers = samplers
        with _blas_for(design, sampler):
            if (is_sparse := sampler == "blocked") not in started:
                started[is_sparse] = _start(design, priors, sampler, theta, settings)
        own, modes = started[is_sparse]
        tune = settings.tune or (_PLAIN_TUNE if sampler == "plain" else _TUNE)
        dearer = costs[samplers[0]] / costs[sampler] if samplers else None
        try:
            with _blas_for(design, sampler):
                draws = _run(own, priors, sampler, modes, settings._replace(tune=tune), dearer)
        except np.linalg.LinAlgError:
            if not samplers and found is None:
                raise
            continue
        if draws is None:
            continue
        is_settled = np.all(draws.statistics.get("settled", True))
        if is_settled or found is None:
            found = own, draws, sampler, modes.starts[0].objective
        if is_settled:
            # Where one NUTS has failed, another would too.
            is_rescued = (
                "blocked" in samplers
                and len(modes.starts) == 1
                and _has_failed(design, draws, settings)
            )
            samplers = ["blocked"] if is_rescued else []
    if found is None:
        raise np.linalg.LinAlgError("No sampler could start.")
    own, draws, sampler, objective = found
    require_finite(draws.coefficients.sum(axis=0), draws.theta.values)
    with _blas_for(design, sampler):
        freedom = mean_freedom(own, priors, draws, objective)
    return own, Posterior(*draws, freedom, sampler, settings.chains)


def _blas_for(design: Design, sampler: str) -> AbstractContextManager[None]:
    structure = design.structure
    is_sparse = sampler == "blocked"
    return blas_threads(len(structure.dense_columns) if is_sparse else structure.joint_size)


def _start(
    design: Design, priors: Priors, sampler: str, theta: Theta | None, settings: Settings
) -> tuple[Design, Modes]:
    design = for_starting(
        design, priors, None if sampler == "blocked" else f"the {sampler} sampler"
    )
    return design, find_modes(design, find_start(design, priors, theta, settings.progress))


def _run(
    design: Design,
    priors: Priors,
    sampler: str,
    modes: Modes,
    settings: Settings,
    dearer: float | None,
) -> Draws | None:
    """None if the next sampler, which is so many times `dearer`, would do better."""
    starts, masses = modes
    if sampler == "collapsed":
        if isinstance(getattr(starts[0].objective, "equations", None), PartitionedEquations):
            if dearer is None:
                raise ValueError(
                    "The clusters differ so much that the collapsed sampler would need a pass over "
                    "the Dask DataFrame for each of its steps. Use sampler='auto'."
                )
            return None
        draws = sample_collapsed(starts, settings)
    elif sampler == "corrected":
        correction = Correction(design, priors, starts, settings)
        if not (dearer is None or correction.is_exact_enough):
            return None
        if (corrected := correction.draws(may_move=dearer is None or dearer > _MOVES)) is None:
            return None
        draws = corrected
    elif sampler == "blocked":
        draws = sample_blocked(design, priors, starts, settings)
        starts, masses = starts[: settings.chains], masses[: settings.chains]
    elif sampler == "shaped":
        draws = sample_shaped(design, priors, starts, settings)
    else:
        from bayesmixed.sampling.from_pymc.plain import sample_plain  # imports PyMC

        starts, masses = starts[:1], masses[:1]
        draws = sample_plain(design, priors, starts[0], settings)
    if masses.sum() < _COVERED or (len(starts) == 1 and strayed(design, starts[0], draws.theta)):
        draws.statistics["mode_missed"] = np.full(settings.shape, True)
    return draws


def _has_failed(design: Design, draws: Draws, settings: Settings) -> bool:
    """Short runs are not judged, and nor is selection, whose jumps only NUTS's draws get."""
    count = settings.chains * settings.draws
    if count < JUDGED_DRAWS or design.structure.select:
        return False
    theta = draws.theta.values
    has_mixed = not theta.size or have_mixed(theta.reshape(*settings.shape, -1))
    return bool(np.any(draws.statistics.get("diverging", False))) or not has_mixed

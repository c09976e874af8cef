"""Running nutpie's NUTS on a density or a compiled PyMC model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import bound
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.versions import NUTPIE_STATISTICS, callback_model, dataset
from bayesmixed.sampling.chains.callbacks import make_callbacks
from bayesmixed.sampling.chains.stretch import Density, Stretch, fit_stretch, stretched, unstretch
from bayesmixed.sampling.protocol import THINNING, Plan, Run
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start.point import Start

# Above nutpie's 0.8: the logarithm of a weakly determined sd has a steep flank.
TARGET_ACCEPT = 0.88
# Where a selected term comes in, the flank is steeper still.
SELECTION_ACCEPT = 0.93
# For a second run, if the first diverged, and its paths' length as a multiple of the first's.
CAREFUL_ACCEPT, _LONGER = 0.99, 2.5
# For a last run under selection or a constraint, where no other sampler can take over.
LAST_ACCEPT = 0.999
# Beyond this proportion of divergences, or paths of this length, shorter steps are no cure.
_CURABLE_PROPORTION, _CURABLE_STEPS = 0.15, 100


class Chains(NamedTuple):
    points: Any  # one a row, with θ in front; of a PyMC model, its posterior dataset
    regions: Array  # the mode that each belongs to
    statistics: dict[str, Array]

    @classmethod
    def in_one_region(cls, points: Any, statistics: dict[str, Array]) -> "Chains":
        return cls(points, np.zeros(statistics["lp"].size, dtype=int), statistics)


def nuts_plan(
    sample: Callable[[Settings], Chains],
    finish: Callable[[Chains], Draws],
    start: Start,
    settings: Settings,
    remark: str = "",
    cure: Plan | None = None,
    is_curved: bool = False,
) -> Plan:
    """A run that diverges is followed by one with shorter steps, and at last by `cure`. A density
    that `is_curved` like a narrow bent ridge needs short steps from the start."""

    def at(rate: float, *higher: float, thinning: int = 1) -> Plan:
        def attempt() -> Run:
            chains = sample(settings._replace(target_accept=rate, thinning=thinning))
            diverging, kept = chains.statistics["diverging"], partial(finish, chains)
            if not diverging.any():
                longer = at(rate, *higher, thinning=THINNING)._replace(growth=THINNING)
                return Run(kept, thinned=longer if thinning == 1 else None)
            is_curable = higher and diverging.mean() < _CURABLE_PROPORTION
            is_curable = is_curable and chains.statistics["n_steps"].mean() < _CURABLE_STEPS
            retry = at(*higher, thinning=thinning)._replace(growth=_LONGER) if is_curable else cure
            return Run(kept, f"{diverging.sum()} of {diverging.size} transitions diverged", retry)

        thinned = f", one draw in {thinning}" * (thinning > 1)
        return Plan(f"NUTS, target_accept={rate:g}{remark}{thinned}", attempt)

    if settings.target_accept is not None:
        return at(settings.target_accept)
    if start.select:
        return at(SELECTION_ACCEPT, CAREFUL_ACCEPT, LAST_ACCEPT)
    return at(CAREFUL_ACCEPT, LAST_ACCEPT) if is_curved else at(TARGET_ACCEPT, CAREFUL_ACCEPT)


def run_nutpie(compiled: Any, settings: Settings, cores: int | None = None) -> Chains:
    sampler = import_quietly("nutpie").sample(
        compiled,
        draws=settings.draws * settings.thinning,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=int(settings.rng.integers(2**62)),
        target_accept=settings.target_accept or TARGET_ACCEPT,
        save_warmup=False,
        progress_bar=settings.progress,
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except BaseException:
        # Left to itself, nutpie would swallow Ctrl-C and return a part of the chains.
        sampler.cancel()
        raise
    recorded = dataset(trace, "sample_stats")
    statistics = {key: recorded[name].values for key, name in NUTPIE_STATISTICS.items()}
    transitions = settings.tune + settings.draws * settings.thinning
    settings.spend(statistics["n_steps"].mean() * settings.chains * transitions)
    # A kept draw answers for the transitions that led to it.
    diverging = statistics["diverging"].reshape(*settings.shape, -1).any(axis=2)
    kept = slice(settings.thinning - 1, None, settings.thinning)
    statistics = {key: values[:, kept] for key, values in statistics.items()}
    points = dataset(trace, "posterior").isel(draw=kept).assign_coords(draw=range(settings.draws))
    return Chains.in_one_region(points, statistics | {"diverging": diverging})


def _starts(size: int) -> Callable[[int], Array]:
    # Wider than the posterior, to keep R-hat meaningful.
    return lambda seed: np.random.default_rng(seed).uniform(-2.5, 2.5, size)


def stretch_at(density: Density, start: Start, size: int) -> Stretch:
    # A term that is out feels only its prior, which is hardly curved.
    return fit_stretch(density, start.position, start.units, size, 0.02 if start.select else 1.0)


def _points(compiled: Any, settings: Settings, cores: int | None = None) -> Chains:
    chains = run_nutpie(compiled, settings, cores)
    return chains._replace(points=chains.points["x"].values.reshape(len(chains.regions), -1))


@contextmanager
def _watching(density: Density) -> Iterator[Density]:
    """A Python density for nutpie, whose first exception is raised when sampling has ended.

    nutpie itself would ignore an exception at a starting point, and panic at a later one.
    """
    errors: list[BaseException] = []

    def watched(x: Array) -> tuple[float, Array]:
        if not errors:
            try:
                return density(x)
            except BaseException as error:
                errors.append(error)
        return np.nan, np.zeros_like(x)  # every further draw ends at its first step

    try:
        yield watched
    finally:
        if errors:
            raise errors[0] from errors[0].__cause__


def sample_coordinates(density: Density, size: int, settings: Settings) -> Chains:
    """Sample a Python density whose coordinates are all roughly standard normal."""
    with _watching(density) as watched:
        compiled = import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: watched,
            lambda *seeds: lambda x: {"x": x.copy()},
            [np.dtype(float)],
            [(size,)],
            ["x"],
            make_initial_point_fn=_starts(size),
        )
        # The density holds the GIL, so a second thread would only wait for it.
        return _points(compiled, settings, cores=1)


def sample_function(density: Density, start: Start, size: int, settings: Settings) -> Chains:
    """Sample a Python density of θ and other, roughly standard normal, coordinates."""
    stretch = stretch_at(density, start, size)
    chains = sample_coordinates(stretched(density, stretch), size, settings)
    return chains._replace(points=np.array([unstretch(x, stretch)[0] for x in chains.points]))


def sample_kernel(kernel: Any, model: Any, start: Start, size: int, settings: Settings) -> Chains:
    """The same for a kernel of (point, model), on all cores."""
    evaluate = bound(kernel, model)

    def density(x: Array) -> tuple[float, Array]:
        return evaluate(x)[:2]

    stretch = stretch_at(density, start, size)
    callbacks = make_callbacks(kernel, model, stretch)
    compiled = callback_model(callbacks, size, _starts(size))
    if compiled is None:
        return sample_function(density, start, size, settings)
    with callbacks.watched():
        return _points(compiled, settings)

"""Running nutpie's NUTS on a density or a compiled PyMC model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import bound
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.versions import NUTPIE_STATISTICS, callback_model, dataset
from bayesmixed.sampling.chains.callbacks import make_callbacks
from bayesmixed.sampling.chains.stretch import Density, Stretch, fit_stretch, stretched, unstretch
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start

# Above nutpie's 0.8: the logarithm of a weakly determined deviation has a steep flank.
TARGET_ACCEPT = 0.88
# Where a selected term comes in, the flank is steeper still.
SELECTION_ACCEPT = 0.93
# For a second run, if the first diverged. Its paths are two or three times as long.
CAREFUL_ACCEPT = 0.99
# For a third run under selection, where no other sampler can take over.
LAST_ACCEPT = 0.999
# Beyond this share of divergences, or paths of this length, shorter steps are no cure.
_CURABLE_SHARE, _CURABLE_STEPS = 0.15, 100


def run(
    compiled: Any, start: Start, settings: Settings, cores: int | None = None
) -> tuple[Any, dict[str, Array]]:
    """Sample, and return the posterior dataset and the sampler's statistics."""
    if settings.target_accept is not None:
        return _run_once(compiled, settings, cores)
    rates = [TARGET_ACCEPT, CAREFUL_ACCEPT]
    if start.select:
        rates = [SELECTION_ACCEPT, CAREFUL_ACCEPT, LAST_ACCEPT]
    for rate in rates:
        posterior, statistics = _run_once(compiled, settings._replace(target_accept=rate), cores)
        if not _needs_shorter_steps(statistics):
            break
    return posterior, statistics


def _needs_shorter_steps(statistics: dict[str, Array]) -> bool:
    diverged = statistics["diverging"].mean()
    return bool(0 < diverged < _CURABLE_SHARE and statistics["n_steps"].mean() < _CURABLE_STEPS)


def _run_once(compiled: Any, settings: Settings, cores: int | None) -> tuple[Any, dict[str, Array]]:
    sampler = import_quietly("nutpie").sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=int(settings.rng.integers(2**62)),
        target_accept=settings.target_accept,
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
    found = dataset(trace, "sample_stats")
    statistics = {key: found[name].values for key, name in NUTPIE_STATISTICS.items()}
    return dataset(trace, "posterior"), statistics


def _starts(size: int) -> Callable[[int], Array]:
    # Wider than the posterior, to keep R-hat meaningful.
    return lambda seed: np.random.default_rng(seed).uniform(-2.5, 2.5, size)


def stretch_at(density: Density, start: Start, size: int) -> Stretch:
    # A term that is out feels only its prior, which is hardly curved.
    return fit_stretch(density, start.position, start.units, size, 0.02 if start.select else 1.0)


def _points(
    compiled: Any, start: Start, settings: Settings, cores: int | None = None
) -> tuple[Array, dict[str, Array]]:
    posterior, statistics = run(compiled, start, settings, cores)
    return posterior["x"].values.reshape(settings.chains * settings.draws, -1), statistics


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


def sample_coordinates(
    density: Density, start: Start, size: int, settings: Settings
) -> tuple[Array, dict[str, Array]]:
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
        return _points(compiled, start, settings, cores=1)


def sample_function(
    density: Density, start: Start, size: int, settings: Settings
) -> tuple[Array, dict[str, Array]]:
    """Sample a Python density of θ and further, roughly standard normal, coordinates."""
    stretch = stretch_at(density, start, size)
    coordinates, statistics = sample_coordinates(stretched(density, stretch), start, size, settings)
    return np.array([unstretch(x, stretch)[0] for x in coordinates]), statistics


def sample_kernel(
    kernel: Any, model: Any, start: Start, size: int, settings: Settings
) -> tuple[Array, dict[str, Array]]:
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
        return _points(compiled, start, settings)

"""Running nutpie's NUTS on a density or a compiled PyMC model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.bayes.compat import dataset, import_quietly
from bayesmixed.common import Array
from bayesmixed.system.variances import Variances

Density = Callable[[Array], tuple[float, Array]]

# Above nutpie's 0.8: the logarithm of a weakly determined deviation has a steep flank.
TARGET_ACCEPT = 0.92


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    progress: bool
    rng: np.random.Generator


class Draws(NamedTuple):
    """A sampler's output, with the chains one after another on the first axis."""

    coefficients: Array
    variances: Variances
    statistics: dict[str, Array]  # chain by draw


def run(
    compiled: Any, settings: Settings, cores: int | None = None
) -> tuple[Any, dict[str, Array]]:
    """Sample, and return the posterior dataset and the sampler's statistics."""
    sampler = import_quietly("nutpie").sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=int(settings.rng.integers(2**62)),
        target_accept=TARGET_ACCEPT,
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
    names = {"diverging": "diverging", "energy": "energy", "lp": "logp", "step_size": "step_size"}
    names |= {"n_steps": "n_steps", "tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}
    names |= {"reached_max_treedepth": "maxdepth_reached"}
    return dataset(trace, "posterior"), {key: found[name].values for key, name in names.items()}


def sample_density(
    density: Density, theta: Array, size: int, settings: Settings, cores: int | None = None
) -> tuple[Array, dict[str, Array]]:
    """Sample a density of θ and further, roughly standard normal, coordinates."""
    centre = np.concatenate([theta, np.zeros(size - len(theta))])
    # Starts wider than the posterior keep R-hat meaningful.
    widths = np.full(size, 2.0)
    slope = density(centre)[1]
    for index in range(len(theta)):
        moved = density(centre + 1e-4 * (np.arange(size) == index))[1]
        widths[index] = 3 / np.sqrt(max((slope[index] - moved[index]) / 1e-4, 9))

    compiled = import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: (
            centre + widths * np.random.default_rng(seed).uniform(-1, 1, size)
        ),
    )
    posterior, statistics = run(compiled, settings, cores)
    return posterior["x"].values.reshape(-1, size), statistics

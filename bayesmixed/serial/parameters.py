"""The process's parameters, which follow the family's own constant ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Guide, Parameter, deviation_prior
from bayesmixed.families.rows import STEP
from bayesmixed.formula.records import SerialSpec
from bayesmixed.serial.chain import Chain, regressions, short_gap
from bayesmixed.serial.process import Process

_UNIFORM = "Beta", {"alpha": 1.0, "beta": 1.0}


def with_process(family: Family, spec: SerialSpec | None) -> Family:
    """Any partial autocorrelations make a stationary process, so they are what is fitted."""
    if spec is None:
        return family
    stem = "ar" if spec.order == 1 else "pacf"
    further = [Parameter(f"{stem}[{k + 1}]", kind="correlation") for k in range(spec.order)]
    if spec.kind == "ou":
        further = [Parameter("ou_range")]
    if not family.correlates_residuals:
        further.append(Parameter(f"{spec.kind}_sd"))
    return replace(family, further=tuple(further))


def process_values(family: Family, constants: Array) -> Array:
    return constants[..., len(family.constant_places) :]


def _reach(chain: Chain) -> float:
    """The steps between near neighbours."""
    filled = np.flatnonzero(chain.missing == 0)
    gaps = np.diff(np.cumsum(chain.gaps)[filled])[chain.depths[filled[1:]] > 0]
    return short_gap(gaps) if len(gaps) else 1.0


def _odds(correlation: float, steps: float) -> float:
    """(1 + ρ)/(1 − ρ), where rows so many steps apart have this correlation."""
    rho = correlation ** (1 / steps)
    return (1 + rho) / (1 - rho)


def process_guides(chain: Chain, spread: float) -> list[Guide]:
    """One for each of the process's parameters, and last one for a latent deviation."""
    deviation = Guide(0.4 * spread, deviation_prior(spread), floor=0.02 * spread)
    if not chain.is_continuous:
        # Where neighbours lie many steps apart, the data show ρ to that power. So it is that power
        # which starts at 1/3, and whose prior is about uniform.
        reach = _reach(chain)
        prior = "Beta", {"alpha": 2 * reach - 1, "beta": 1.0}
        first = Guide(_odds(1 / 3, reach), prior, 0.2, ceiling=1e3 * reach, floor=1e-3)
        later = Guide(1.0, _UNIFORM, 0.2, ceiling=1e3, floor=1e-3)
        return [first, *[later] * (chain.order - 1), deviation]
    gaps = chain.gaps * (chain.depths > 0)
    typical, longest = np.median(gaps[gaps > 0]), np.bincount(chain.series, gaps).max()
    prior = "LogNormal", {"mu": np.log(typical * longest) / 2, "sigma": 1.5}
    return [Guide(typical, prior, ceiling=30 * longest, floor=typical / 10), deviation]


def at_extremes(family: Family, chain: Chain, constants: Array) -> tuple[Array, Array]:
    """The constant parameters with next to no correlation, and with a strong one."""
    ends = constants.copy(), constants.copy()
    weak, strong = (process_values(family, end) for end in ends)  # views
    if chain.is_continuous:
        weak[0], strong[0] = np.median(chain.gaps[chain.depths > 0]) * np.array([0.3, 5])
    else:
        weak[: chain.order], strong[0] = 1, _odds(0.8, _reach(chain))
    return ends


def coefficients_of(family: Family, constants: Sequence[Any] | Array) -> dict[str, Any]:
    """Above order 1, the autoregression's coefficients, which tables show beside the partials."""
    pairs = zip(family.constants, constants, strict=True)
    partials = [own.shown(value) for own, value in pairs if own.name.startswith("pacf[")]
    return {f"ar[{k + 1}]": own for k, own in enumerate(regressions(partials)[0][-1])}


def process_slopes(function: Callable[[Process], Array], chain: Chain, values: Array) -> Array:
    """In each of the values, by central differences."""
    return np.array(
        [
            (function(Process(chain, values + move)) - function(Process(chain, values - move)))
            / (2 * move.sum())
            for move in np.diag(10 * STEP * values)
        ]
    )

"""Serial correlation in PyMC, with the mathematics of `serial` restated in tensors."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.location_scale import row_deviation
from bayesmixed.families.records import Given
from bayesmixed.interop.names import part
from bayesmixed.pymc_model.distributions import Rows
from bayesmixed.pymc_model.variables import fixed_dimension, pm, pt
from bayesmixed.serial.chain import Chain, regressions
from bayesmixed.serial.parameters import coefficients_of
from bayesmixed.serial.process import Process


def _innovations(chain: Chain, values: Any, path: Any) -> tuple[Any, Any]:
    """Standardised, with the logarithms of their deviations."""
    depths, gaps = chain.depths, np.where(chain.depths > 0, chain.gaps, 1)
    partials = [(values[k] - 1) / (values[k] + 1) for k in range(chain.order)]
    if chain.order == 1:
        slope = (
            pt.exp(-gaps / values[0]) if chain.is_continuous else partials[0] ** gaps.astype(int)
        )
        slopes, variance = [slope * depths], 1 - slope**2 * depths
    else:
        table, variances = regressions(partials)
        slopes = [
            pt.stack([own[k] if k < len(own) else 0.0 for own in table])[depths]
            for k in range(chain.order)
        ]
        variance = pt.stack(variances)[depths]
    cells = np.arange(len(depths))
    expected = sum(own * path[(cells - k).clip(0)] for k, own in enumerate(slopes, start=1))
    return (path - expected) / pt.sqrt(variance), pt.log(variance) / 2


def report_coefficients(design: Design, constants: list[Any]) -> None:
    for name, value in coefficients_of(design.family, constants).items():
        pm.Deterministic(name, value)


def _values(design: Design, constants: list[Any]) -> Any:
    return pt.stack(constants[-len(design.family.further) :])


def latent_process(design: Design, constants: list[Any]) -> Any:
    """The process at each observation."""
    chain, name = design.chain, design.structure.serial.kind

    def logp(path: Any, values: Any) -> Any:
        innovations, logs = _innovations(chain, values, path / values[-1])
        return pt.sum(pm.logp(pm.Normal.dist(), innovations) - logs - pt.log(values[-1]))

    def draw(values: Array, rng: np.random.Generator, size: Any) -> Array:
        return Process(chain, values).coloured(rng.standard_normal((1, len(chain.gaps))))[0]

    cells = part(name, "cell")
    fixed_dimension(cells, np.arange(len(chain.gaps)))
    path = pm.CustomDist(
        part(name, "process"),
        _values(design, constants),
        logp=logp,
        random=draw,
        support_point=lambda *given: pt.zeros(len(chain.gaps)),
        signature=f"(k)->({len(chain.gaps)})",
        dims=cells,
    )
    return path[chain.cells[design.leading]]


def observe_series(name: str, design: Design, constants: list[Any], given: Given, y: Any) -> Any:
    """All rows are one draw. For an order above 1, the residuals at times that are missing are
    variables too: the density divides by their stand-in prior, and so gives them their own."""
    chain, family = design.chain, design.family
    missing, count = np.flatnonzero(chain.missing), len(design.y)
    gaps = pm.Normal("ar_missing", shape=len(missing)) if len(missing) else pt.zeros(1)

    def standard(others: Any, centre: Any) -> Given:
        return Given(centre, [1.0, *(others[k] for k in range(1, len(family.declared)))])

    def logp(y: Any, mean: Any, deviation: Any, values: Any, others: Any, gaps: Any) -> Any:
        path = pt.set_subtensor(pt.zeros(len(chain.gaps))[chain.cells], (y - mean) / deviation)
        total = -pt.log(deviation).sum()
        if len(missing):
            path = pt.set_subtensor(path[missing], gaps)
            total -= pm.logp(pm.Normal.dist(), gaps).sum()
        innovations, logs = _innovations(chain, values, path)
        rows = Rows(*family.in_pymc(standard(others, 0.0), pt))
        return total + pt.sum(rows.log_density(innovations) - logs)

    def draw(
        mean: Array, deviation: Array, values: Array, others: Array, _: Array, rng: Any, size: Any
    ) -> Array:
        noise = family.draw(standard(others, np.zeros((1, len(chain.gaps)))), rng)
        return mean + deviation * Process(chain, values).coloured(noise)[0, chain.cells]

    return pm.CustomDist(
        name,
        given.centre,
        row_deviation(given) * pt.ones(count),
        _values(design, constants),
        pt.stack([1.0, *given.parameters[1:]]),
        gaps,
        logp=logp,
        random=draw,
        signature="(n),(n),(k),(p),(m)->(n)",
        observed=y,
        dims="row",
    )

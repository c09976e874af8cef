"""Series in PyMC, with the mathematics of `residuals` restated in tensors."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.location_scale import row_sd
from bayesmixed.families.records import Given
from bayesmixed.interop.names import part, safe
from bayesmixed.latent.series import LatentSeries
from bayesmixed.pymc_model.distributions import Distribution
from bayesmixed.pymc_model.variables import fixed_dimension, pm, pt
from bayesmixed.residuals.correlated import standard_form
from bayesmixed.residuals.series import Series


def _log_density(series: Series, values: Any, path: Any, of_innovations: Callable[..., Any]) -> Any:
    """Of a path of variance 1, given that of its standardised innovations."""
    cells = series.cells
    slopes, variance = series.correlation.in_pymc(cells, values, pt)
    earlier = (np.arange(cells.size) - np.arange(1, cells.order + 1)[:, None]).clip(0)
    innovations = (path - pt.sum(slopes * path[earlier], axis=0)) / pt.sqrt(variance)
    return pt.sum(of_innovations(innovations) - pt.log(variance) / 2)


def _standard_normal(values: Any) -> Any:
    return pm.logp(pm.Normal.dist(), values)


def report_derived(design: Design, constants: list[Any]) -> None:
    for name, value in design.residuals.derived(constants, pt).items():
        pm.Deterministic(safe(name), value)


def banded_block(block: LatentSeries, constants: list[Any]) -> Any:
    """Its value in each row of the design."""

    def logp(path: Any, values: Any) -> Any:
        total = _log_density(block, values[:-1], path / values[-1], _standard_normal)
        return total - block.size * pt.log(values[-1])

    def draw(values: Array, rng: np.random.Generator, size: Any) -> Array:
        return block.whitener(values).coloured(rng.standard_normal((1, block.size)))[0]

    cells = part(block.name, "cell")
    fixed_dimension(cells, np.arange(block.size))
    path = pm.CustomDist(
        part(block.name, "process"),
        pt.stack(constants[-len(block.parameters) :]),
        logp=logp,
        random=draw,
        support_point=lambda *given: pt.zeros(block.size),
        signature=f"(k)->({block.size})",
        dims=cells,
    )
    return path[block.cells.of_rows]


def observe_jointly(name: str, design: Design, constants: list[Any], given: Given, y: Any) -> Any:
    """All rows are one draw. The residuals of missing cells are variables too: the density divides
    by their nominal prior, and so gives them the one that their series implies."""
    series, family = cast(Series, design.residuals), design.family
    cells, missing = series.cells, np.flatnonzero(series.cells.missing)
    unobserved = [pm.Normal(label, shape=len(missing)) for label in series.unobserved]

    def standard(parameters: Any, centre: Any) -> Given:
        constants = [parameters[k] for k in range(len(family.constants))]
        return standard_form(family, constants, centre)

    def logp(y: Any, mean: Any, sd: Any, parameters: Any, unobserved: Any) -> Any:
        path = pt.set_subtensor(pt.zeros(cells.size)[cells.of_rows], (y - mean) / sd)
        total = -pt.log(sd).sum()
        if len(missing):
            path = pt.set_subtensor(path[missing], unobserved)
            total -= _standard_normal(unobserved).sum()
        rows = Distribution(*family.in_pymc(standard(parameters, 0.0), pt))
        values = parameters[len(family.constants) :]
        return total + _log_density(series, values, path, rows.log_density)

    def draw(mean: Array, sd: Array, parameters: Array, _: Array, rng: Any, size: Any) -> Array:
        noise = family.draw(standard(parameters, np.zeros((1, cells.size))), rng)
        return mean + sd * series.whitener(parameters).coloured(noise)[0, cells.of_rows]

    return pm.CustomDist(
        name,
        given.centre,
        row_sd(given) * pt.ones(len(design.y)),
        pt.stack(constants),
        *(unobserved or [pt.zeros(1)]),
        logp=logp,
        random=draw,
        signature="(n),(n),(k),(m)->(n)",
        observed=y,
        dims="row",
    )

"""A family's distribution in PyMC, where rows are weighted or censored, or may be zero."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.records import Response
from bayesmixed.pymc_model.variables import pm, pt

# PyMC's own mixtures cannot stand inside another density, so these are written out.
_INFLATED, HURDLE = "ZeroInflated", "Hurdle"


class Distribution(NamedTuple):
    """By PyMC's name for the distribution, and its arguments."""

    name: str
    arguments: dict[str, Any]

    def take(self, marks: Array) -> "Distribution":
        taken = {
            key: pt.broadcast_to(values, marks.shape)[marks]
            for key, values in self.arguments.items()
        }
        return Distribution(self.name, taken)

    def dist(self, **options: Any) -> Any:
        return getattr(pm, self.name).dist(**self.arguments, **options)

    def _other_part(self) -> tuple[Any, Any]:
        """Its distribution, and the logarithm of what its chances of positive values are times."""
        arguments = dict(self.arguments)
        rate = pt.log(arguments.pop("psi"))
        other = Distribution(
            self.name.removeprefix(_INFLATED).removeprefix(HURDLE), arguments
        ).dist()
        if self.name.startswith(HURDLE) and other.dtype.startswith("int"):
            rate -= pt.log1mexp(pm.logp(other, 0))
        return other, rate

    def log_density(self, value: Any) -> Any:
        if "psi" not in self.arguments:
            return pm.logp(self.dist(), value)
        other, rate = self._other_part()
        zero = pt.log1p(-self.arguments["psi"])
        if self.name.startswith(_INFLATED):
            zero = pt.logaddexp(zero, rate + pm.logp(other, 0))
        is_zero = pt.eq(value, 0)
        return pt.switch(is_zero, zero, rate + pm.logp(other, pt.switch(is_zero, 1, value)))

    def log_below(self, bounds: Array) -> Any:
        if "psi" not in self.arguments:
            return pm.logcdf(self.dist(), bounds)
        other, rate = self._other_part()
        at_edge = (bounds == 0) & (bounds.dtype.kind == "f")
        beyond = pt.log1mexp(pm.logcdf(other, np.where(at_edge, 1, bounds)))
        return pt.log1mexp(rate + beyond * ~at_edge)

    def weighted_density(self, value: Any, response: Response) -> Any:
        """Of each row, whether that is observed or censored."""
        density, lower, upper = self.log_density(value), response.lower, response.upper
        if not len(lower):
            return response.weights * density
        # Each kind of row is taken apart, since an infinite end would spoil the gradient.
        density = pt.set_subtensor(density[~np.isnan(lower)], 0.0)
        if (rows := np.isfinite(upper)).any():
            below = self.take(rows).log_below(upper[rows].astype(value.dtype))
            density = pt.set_subtensor(density[rows], below)
        if (rows := np.isfinite(lower)).any():
            below = self.take(rows).log_below(lower[rows].astype(value.dtype))
            density = pt.inc_subtensor(density[rows], pt.log1mexp(below - density[rows]))
        return response.weights * density

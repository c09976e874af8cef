"""A fit's uncertainty, carried through any function of its coefficients.

A posterior has its draws. Another fit has the delta method: with directions dⱼ whose outer products
add up to its covariance, a function f has the variance Σⱼ (∇f·dⱼ)². So the model is evaluated at
the estimate and at a short step along each direction, as if those were draws.

Either way, a quantity is a column of numbers that can be added to another's and scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.links import LINKS, apply_link, inverse_link
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.tables.estimates import StudentT, Table, draws_table, t_table, widened
from bayesmixed.results.tables.evidence_columns import (
    Limits,
    chances,
    familywise,
    refuse_limits_after_selection,
    t_tests,
)
from bayesmixed.results.tables.small_samples import SmallSample

_STEP = 1e-4  # the most that a coefficient moves, in units of its predictor's spread
_MOST_DIRECTIONS = 4000
_BAND_DRAWS = 10_000
WithSlopes = Callable[[Array], tuple[Array, Array]]


def _linked(link: str, values: Array) -> Array:
    """A chance that has been rounded to 0 or 1 stays finite."""
    if link in ("logit", "probit", "cloglog"):
        values = values.clip(1e-300, 1 - 1e-16)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(apply_link(link, values))


def _unlinked(link: str, values: Array) -> tuple[Array, Array]:
    if link in ("inverse", "sqrt"):  # an interval ends where their domain does
        values = values.clip(1e-150)
    return inverse_link(LINKS.index(link), np.ascontiguousarray(values))


def _with_ends(table: Table, link: str, band: Table) -> Table:
    ends = [_unlinked(link, end)[0] for end in (band.lower, band.upper)]
    return table._replace(lower=np.minimum(*ends), upper=np.maximum(*ends))


@dataclass(frozen=True)
class ByDraws:
    """A quantity's column holds its draws."""

    points: DrawsInference
    simulation_error: float = 0.0

    def read(self, values: Array) -> Array:
        """Quantities, from a function's values at the `points`."""
        return values

    def linked(self, quantities: Array, link: str) -> Array:
        return _linked(link, quantities)

    def transformed(self, quantities: Array, function: WithSlopes) -> Array:
        return function(quantities)[0]

    def are_inside(self, quantities: Array, link: str) -> Array:
        return np.isfinite(_linked(link, quantities).sum(axis=0))

    def table(self, quantities: Array, level: float, simultaneous: bool, link: str) -> Table:
        """Whatever is symmetric about an interval is so on the scale of `link`."""
        table = draws_table(quantities, level)
        if not simultaneous:
            return table
        linked = self.linked(quantities, link)
        band = _with_ends(table, link, widened(draws_table(linked, level), linked, level))
        # Under a skewed posterior, one end might else lie inside the pointwise interval.
        lower, upper = np.minimum(band.lower, table.lower), np.maximum(band.upper, table.upper)
        return table._replace(lower=lower, upper=upper)

    def evidence(
        self, quantities: Array, simultaneous: bool, limits: Limits | None
    ) -> dict[str, Array]:
        """The last columns of a table of effects."""
        return chances(quantities, limits)


@dataclass(frozen=True)
class DeltaMethod:
    """A quantity's column holds its estimate, its slope along each direction, and then its slopes
    along those of the intervals' excess."""

    points: DrawsInference
    lengths: Array
    simulation_error: float  # of the standard errors, relative to them
    small_sample: SmallSample
    directions: Array
    has_tests: bool

    def read(self, values: Array) -> Array:
        return np.vstack([values[:1], (values[1:] - values[0]) / self.lengths[:, None]])

    def linked(self, quantities: Array, link: str) -> Array:
        estimate = _linked(link, quantities[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.vstack([estimate, quantities[1:] / _unlinked(link, estimate)[1]])

    def transformed(self, quantities: Array, function: WithSlopes) -> Array:
        values, slopes = function(quantities[0])
        return np.vstack([values, quantities[1:] * slopes])

    def are_inside(self, quantities: Array, link: str) -> Array:
        return np.isfinite(_linked(link, quantities[0]))

    def table(self, quantities: Array, level: float, simultaneous: bool, link: str) -> Table:
        linked = self.linked(quantities, link)
        end = 1 + len(self.directions)
        errors = self._errors(quantities)
        table, band = (
            t_table(values[0], np.sum(values[1:end] ** 2, axis=0), level, errors)
            for values in (quantities, linked)
        )
        if simultaneous and len(band.se) > 1:
            band = widened(band, band.estimate + self._noise(linked), level, errors)
        return _with_ends(table, link, band)

    def _errors(self, quantities: Array) -> StudentT:
        end = 1 + len(self.directions)
        return self.small_sample.of_slopes(self.directions, quantities[1:end], quantities[end:])

    def _noise(self, quantities: Array) -> Array:
        """Normal draws of their errors."""
        slopes = np.linalg.qr(np.nan_to_num(quantities[1 : 1 + len(self.directions)]), mode="r")
        return np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(slopes))) @ slopes

    def evidence(
        self, quantities: Array, simultaneous: bool, limits: Limits | None
    ) -> dict[str, Array]:
        if not self.has_tests:
            return refuse_limits_after_selection(limits)
        se = np.linalg.norm(quantities[1 : 1 + len(self.directions)], axis=0)
        columns = t_tests(quantities[0], se, errors := self._errors(quantities), limits)
        if simultaneous and len(se) > 1:
            columns["p"] = familywise(columns["p"], self._noise(quantities), se, errors)
        return columns


def spread_of(
    inference: Inference, design: Design, with_effects: bool, is_linear: bool
) -> ByDraws | DeltaMethod:
    """For a function of the matrix's coefficients, and perhaps of the clusters' effects."""
    if isinstance(inference, DrawsInference):
        return ByDraws(inference)
    structure, count = inference.structure, len(inference.theta.family)
    directions, error = _directions(inference, with_effects)
    of_family = np.zeros((len(directions), count))
    if design.family.parameters_move_mean or design.banded_blocks:
        directions = np.pad(directions, ((0, count), (0, 0)))
        of_family = np.vstack([of_family, np.eye(count)])
    of_logs = inference.parameter_changes(directions, of_family)
    excess = inference.small_sample.excess_directions[0][:, : directions.shape[1]]
    steps, of_logs = np.vstack([directions, excess]), np.pad(of_logs, ((0, len(excess)), (0, 0)))
    lengths = np.ones(len(steps))
    if not is_linear:  # else a whole step is exact, and keeps the most digits
        units = design.spreads[structure.all_owners[: directions.shape[1]]]
        reach = np.abs(np.hstack([steps / units, of_logs])).max(axis=1, initial=0)
        lengths = _STEP / reach.clip(_STEP)
    moves = (np.pad(part * lengths[:, None], ((1, 0), (0, 0))) for part in (steps, of_logs))
    points, has_tests = inference.moved(*moves), not inference.result.is_boosted
    return DeltaMethod(points, lengths, error, inference.small_sample, directions, has_tests)


def _directions(inference: NormalInference, with_effects: bool) -> tuple[Array, float]:
    """Exact ones or, of very many coefficients, random ones; and the error that this leaves."""
    structure, covariance = inference.structure, inference.result.covariance
    size = structure.size if with_effects else structure.width
    if size == structure.width and not structure.sparse_blocks:
        return covariance_roots(covariance.of_columns(slice(size)))[0].T, 0.0
    if isinstance(covariance, Covariance) and structure.size <= _MOST_DIRECTIONS:
        return covariance.directions()[:, :size], 0.0
    noise = (inference.as_draws.result.coefficients - inference.mean)[:, :size]
    return noise / len(noise) ** 0.5, (2 * len(noise)) ** -0.5

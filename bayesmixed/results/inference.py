"""What a table needs from a fit, whether that is draws or a mean and a covariance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmixed.algebra.products import quadratics
from bayesmixed.common import Array
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.structure import Structure
from bayesmixed.families.records import Parameter, all_shown
from bayesmixed.families.row_terms import STEP
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.record import Estimate
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.progress import tracked
from bayesmixed.results.tables.estimates import (
    StudentT,
    Table,
    draws_table,
    normal_table,
    t_table,
    widened,
)
from bayesmixed.results.tables.evidence_columns import (
    Limits,
    chances,
    refuse_limits_after_selection,
    t_tests,
)
from bayesmixed.results.tables.small_samples import SmallSample
from bayesmixed.sampling.chains.convergence import CHECKED_LEVELS
from bayesmixed.sampling.record import MAX_KEPT, Posterior

NORMAL_DRAWS = 4000
UNBOUNDED = 10.0  # a standard error of a parameter's logarithm that shows it to have run off
_NO_LIMIT = np.log(1e100)  # for a shape that the data do not bound


def reported_covariance(roots: Array, term: RandomTerm) -> Array:
    """The effects' covariance for their covariates as they were given."""
    root = term.grouping.transform @ term.root_of(roots)
    return root @ np.swapaxes(root, -1, -2)


def sds_and_correlations(roots: Array, term: RandomTerm) -> tuple[Array, Array]:
    covariance = reported_covariance(roots, term)
    sds = np.sqrt(np.einsum("...ii->...i", covariance))
    later, earlier = np.array(term.grouping.pairs, dtype=int).reshape(-1, 2).T
    with np.errstate(invalid="ignore"):
        scale = sds[..., later] * sds[..., earlier]
        return sds, covariance[..., later, earlier] / scale


@dataclass(frozen=True)
class NormalInference:
    structure: Structure
    result: Estimate

    @cached_property
    def small_sample(self) -> SmallSample:
        return SmallSample(self.result.covariance, self.result.covariance_slopes)

    def errors(self, matrix: Array, span: slice) -> tuple[Array, StudentT]:
        """The variances of the matrix times some of the uneliminated coefficients, and their
        errors' t."""
        variance = self.result.covariance.of_combinations(matrix, span)
        return variance, self.small_sample.of_combinations(matrix, span, variance)

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        """The matrix times some of the uneliminated coefficients."""
        variance, errors = self.errors(matrix, span)
        return t_table(matrix @ self.result.coefficients[span], variance, level, errors)

    def evidence(self, matrix: Array, span: slice, limits: Limits | None) -> dict[str, Array]:
        """The further columns of `linear`."""
        if self.result.is_boosted:
            return refuse_limits_after_selection(limits)
        variance, errors = self.errors(matrix, span)
        estimates = matrix @ self.result.coefficients[span]
        return t_tests(estimates, np.sqrt(variance.clip(0)), errors, limits)

    def band(self, matrix: Array, span: slice, level: float) -> Table:
        """`linear`, with intervals that hold for all rows at once."""
        variance, errors = self.errors(matrix, span)
        table = t_table(matrix @ self.result.coefficients[span], variance, level, errors)
        return widened(table, self.draws(span, np.random.default_rng(0)) @ matrix.T, level, errors)

    def draws(self, span: slice, rng: np.random.Generator) -> Array:
        if any(span == block.span for block in self.structure.sparse_blocks):
            return self.as_draws.draws(span, rng)
        mean, covariance = self.result.coefficients[span], self.result.covariance.of_columns(span)
        return rng.multivariate_normal(mean, covariance, NORMAL_DRAWS, "ignore", method="eigh")

    def effects(self, term: RandomTerm, level: float, loadings: Array | None = None) -> Table:
        """Levels by effects or, given `loadings`, by their combinations in its rows."""
        group, transform = term.group, self.structure.groups[term.group].as_shown(term.effects)
        transform = transform if loadings is None else loadings @ transform
        mean = transform @ self.structure.effects_of(group, self.result.coefficients)
        covariance = self.result.covariance.of_effects(group)
        variance = np.einsum("ab,bci,ac->ia", transform, covariance, transform)
        errors = self.small_sample.of_effects(group, transform, variance)
        return t_table(mean.T, variance, level, errors)

    def covariance(self, term: RandomTerm) -> Array:
        return reported_covariance(self.result.theta.roots, term)

    def family(self, parameters: list[Parameter], level: float) -> Table:
        """Wald intervals on the scale of each parameter's link."""
        values = self.result.theta.family
        logs = normal_table(np.log(values), self.result.family_covariance.diagonal(), level)
        lower, upper = all_shown(parameters, np.exp(np.clip(logs[2:], -_NO_LIMIT, _NO_LIMIT)))
        slopes = [
            parameter.shown_slope(at) for parameter, at in zip(parameters, values, strict=True)
        ]
        return Table(all_shown(parameters, values), logs.se * slopes, lower, upper)

    def of_family(
        self, function: Callable[[Array], Array], level: float, are_correlations: bool
    ) -> Table:
        """Of the family's constant parameters, by the delta method. Correlations have their
        intervals from Fisher's z."""
        values = self.result.theta.family
        moves = np.exp(STEP * np.eye(len(values)))
        slopes = np.array([function(values * move) - function(values / move) for move in moves]) / (
            2 * STEP
        )
        estimates, variances = function(values), quadratics(slopes.T, self.result.family_covariance)
        table = normal_table(estimates, variances, level)
        if not are_correlations:
            return table
        z = normal_table(np.arctanh(estimates), variances / (1 - estimates**2) ** 2, level)
        return table._replace(lower=np.tanh(z.lower), upper=np.tanh(z.upper))

    def thresholds(self, by_coefficients: Array, by_gaps: Array, level: float) -> Table:
        """Linear functions of the parametric coefficients and the family's parameters."""
        result, size = self.result, by_coefficients.shape[1]
        span = slice(size)
        by_logs = by_gaps * result.theta.family
        mixed = (
            by_logs @ result.family_covariance
            + 2 * by_coefficients @ result.family_cross[:, :size].T
        )
        variance = result.covariance.of_combinations(by_coefficients, span)
        variance = variance + np.sum(mixed * by_logs, axis=1)
        estimate = by_coefficients @ result.coefficients[span] + by_logs.sum(axis=1)
        errors = self.small_sample.of_combinations(by_coefficients, span, variance)
        return t_table(estimate, variance, level, errors)

    @property
    def mean(self) -> Array:
        return self.result.coefficients

    rough_mean = mean
    has_likelihood = True

    @cached_property
    def as_draws(self) -> "DrawsInference":
        """Draws of the coefficients from the normal approximation, with the variances fixed."""
        count = int(np.clip(10**8 // len(self.mean), 400, NORMAL_DRAWS))
        return self.some_draws(count, np.random.default_rng(0))

    @cached_property
    def t_draws(self) -> "DrawsInference":
        """`as_draws`, with the tails of the fit's t intervals, and the σ that goes with each."""
        if self.result.covariance_slopes is None:
            return self.as_draws
        noise = self.as_draws.result.coefficients - self.mean
        of_logs = np.zeros((len(noise), len(self.theta.family)))
        of_logs[:, :1] = np.log(self.small_sample.noise_stretches(len(noise)))
        return self._drawn(self.small_sample.with_t_tails(noise), of_logs)

    def some_draws(self, count: int, rng: np.random.Generator) -> "DrawsInference":
        result, width = self.result, self.structure.width
        noise = result.covariance.noise(count, rng)
        # Where a parameter has run off, its normal approximation would reach the other extreme too.
        if len(self.structure.predictors) > 1:
            unbounded = result.covariance.of_columns(slice(width)).diagonal() > UNBOUNDED**2
            noise[:, :width] *= ~(unbounded & (self.structure.owners > 0))
        return self._drawn(noise)

    def moved(self, changes: Array, of_logs: Array | None = None) -> "DrawsInference":
        """The estimate as draws, each with a change in the leading coefficients, and perhaps in
        the logarithms of the family's constant parameters."""
        return self._as_draws(self.mean[: changes.shape[1]] + changes, of_logs)

    def _drawn(self, noise: Array, of_logs: Array | None = None) -> "DrawsInference":
        """The same for random changes, after which the coefficients must keep any constraints."""
        return self._as_draws(self.structure.predictor_map.projected(self.mean + noise), of_logs)

    def _as_draws(self, coefficients: Array, of_logs: Array | None) -> "DrawsInference":
        result = self.result

        def repeat(values: Array) -> Array:
            return np.broadcast_to(values, (len(coefficients), *values.shape))

        theta = result.theta.map(repeat)
        if of_logs is not None:
            theta = theta.replace(family=theta.family * np.exp(of_logs))
        posterior = Posterior(
            coefficients,
            theta,
            {},
            result.population.by_draw(repeat),
            None,
            result.degrees_of_freedom,
            sampler="",
            chains=1,
        )
        return DrawsInference(self.structure, posterior)

    def with_drawn_parameters(self) -> "DrawsInference":
        """`t_draws`, with the family's constant parameters drawn too, given the coefficients."""
        noise = self.t_draws.result.coefficients - self.mean
        independent = np.random.default_rng(1).standard_normal((len(noise), len(self.theta.family)))
        return self._drawn(noise, self.parameter_changes(noise, independent))

    def parameter_changes(self, changes: Array, independent: Array) -> Array:
        """In the logarithms of the family's constant parameters: their regression on changes in
        the coefficients, plus the rest of their variation from the standardised `independent`."""
        result, span = self.result, slice(self.structure.width)
        if (slopes := result.family_cross).any():
            slopes = np.linalg.lstsq(result.covariance.of_columns(span), slopes.T, rcond=None)[0].T
        left = result.family_covariance - slopes @ result.family_cross.T
        values, vectors = np.linalg.eigh(left)
        return changes[:, span] @ slopes.T + (independent * values.clip(0) ** 0.5) @ vectors.T

    def of_variances(self, values: Array, level: float) -> Table:
        """A function of the variances, whose uncertainty a likelihood fit does not report."""
        return normal_table(values, np.full(values.shape, np.nan), level)

    @property
    def theta(self) -> Theta:
        return self.result.theta


@dataclass(frozen=True)
class DrawsInference:
    structure: Structure
    result: Posterior

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        draws = self.result.coefficients[:, span]
        step = max(10**7 // len(draws), 1)
        chunks = (matrix[first : first + step] for first in range(0, max(matrix.shape[0], 1), step))
        tables = [draws_table(draws @ chunk.T, level) for chunk in chunks]
        return Table(*map(np.concatenate, zip(*tables, strict=True)))

    def evidence(self, matrix: Array, span: slice, limits: Limits | None) -> dict[str, Array]:
        return chances(self.result.coefficients[:, span] @ matrix.T, limits) if limits else {}

    def band(self, matrix: Array, span: slice, level: float) -> Table:
        draws = self.result.coefficients[:, span] @ matrix.T
        return widened(self.linear(matrix, span, level), draws, level)

    def draws(self, span: slice, rng: np.random.Generator) -> Array:
        return self.result.coefficients[:, span]

    def level_draws(self, group: int, levels: Array) -> Array:
        """Draws by effects by the given levels, for the effects as the fitters see them."""
        result = self.result
        if (on_demand := result.on_demand) is None or on_demand.group != group:
            return self.structure.effects_of(group, result.coefficients)[:, :, levels]
        is_few = len(levels) <= CHECKED_LEVELS < len(self.structure.groups[group].levels)
        if not self.keeps(group) or (is_few and "_kept_effects" not in vars(self)):
            return on_demand(result.coefficients, result.theta, levels)
        return self._kept_effects[:, :, levels]

    def keeps(self, group: int) -> bool:
        """Whether all of a factor's effects are stored, or will be once they are needed."""
        if (on_demand := self.result.on_demand) is None or on_demand.group != group:
            return True
        count = len(self.result.coefficients) * np.prod(self.structure.groups[group].shape)
        return bool(count <= MAX_KEPT)

    @cached_property
    def _kept_effects(self) -> Array:
        result = self.result
        assert result.on_demand is not None
        levels = np.arange(len(self.structure.groups[result.on_demand.group].levels))
        return result.on_demand(result.coefficients, result.theta, levels)

    def _in_chunks(self, group: int, width: int) -> Iterator[Array]:
        levels = np.arange(len(self.structure.groups[group].levels))
        count = min(1 + len(levels) * width * len(self.result.coefficients) // 10**7, len(levels))
        for part in tracked(np.array_split(levels, count), "Summarising the effects"):
            yield self.level_draws(group, part)

    def effects(self, term: RandomTerm, level: float, loadings: Array | None = None) -> Table:
        group, transform = term.group, self.structure.groups[term.group].as_shown(term.effects)
        transform = transform if loadings is None else loadings @ transform
        chunks = self._in_chunks(group, len(transform))
        tables = [draws_table((transform @ chunk).transpose(0, 2, 1), level) for chunk in chunks]
        return Table(*map(np.concatenate, zip(*tables, strict=True)))

    @cached_property
    def mean(self) -> Array:
        mean, on_demand = self.result.coefficients.mean(axis=0), self.result.on_demand
        if on_demand is None:
            return mean
        return np.append(
            mean, np.hstack([chunk.mean(axis=0) for chunk in self._in_chunks(on_demand.group, 1)])
        )

    @property
    def rough_mean(self) -> Array:
        """Nearly the mean, without the cost of drawing effects on demand."""
        result = self.result
        if result.on_demand is None:
            return self.mean
        effects = result.on_demand.at_means(result.coefficients, result.theta)
        return np.append(result.coefficients.mean(axis=0), effects)

    def covariance(self, term: RandomTerm) -> Array:
        return reported_covariance(self.result.theta.roots, term).mean(axis=0)

    def family(self, parameters: list[Parameter], level: float) -> Table:
        return draws_table(all_shown(parameters, self.result.theta.family), level)

    def of_family(
        self, function: Callable[[Array], Array], level: float, are_correlations: bool
    ) -> Table:
        return draws_table(function(self.result.theta.family.T).T, level)

    def threshold_draws(self, by_coefficients: Array, by_gaps: Array) -> Array:
        coefficients = self.result.coefficients[:, : by_coefficients.shape[1]]
        return coefficients @ by_coefficients.T + self.result.theta.family @ by_gaps.T

    def thresholds(self, by_coefficients: Array, by_gaps: Array, level: float) -> Table:
        return draws_table(self.threshold_draws(by_coefficients, by_gaps), level)

    @property
    def as_draws(self) -> "DrawsInference":
        return self

    t_draws = as_draws

    @property
    def has_likelihood(self) -> bool:
        """Whether the draws are given the model's own likelihood, and not one of the user's."""
        return self.result.extension is None or self.result.extension.has_likelihood

    def population_of(self, group: int) -> Population:
        return self.result.population if group == self.structure.order[-1] else NORMAL

    def thinned(self, most: int) -> "DrawsInference":
        return self.only(slice(None, None, -(-len(self.result.coefficients) // most)))

    def some_draws(self, count: int, rng: np.random.Generator) -> "DrawsInference":
        return self.only(rng.permutation(len(self.result.coefficients))[:count])

    def only(self, kept: slice | Array) -> "DrawsInference":
        result = self.result
        fewer = replace(
            result,
            coefficients=result.coefficients[kept],
            theta=result.theta[kept],
            population=result.population.by_draw(lambda values: values[kept]),
        )
        return DrawsInference(self.structure, fewer)

    def of_variances(self, values: Array, level: float) -> Table:
        return draws_table(values, level)

    @property
    def theta(self) -> Theta:
        return self.result.theta


Inference = NormalInference | DrawsInference

"""What a table needs from a fit, whether that is draws or a mean and a covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.likelihood.record import Estimate
from bayesmixed.progress import tracked
from bayesmixed.results.tables import Table, draws_table, normal_table
from bayesmixed.sampling.record import Posterior
from bayesmixed.system.variances import Variances, group_root

NORMAL_DRAWS = 4000
_NO_LIMIT = np.log(1e100)  # for a shape that the data do not bound


def reported_covariance(structure: Structure, roots: Array, group: int) -> Array:
    """A factor's covariance for its covariates as they were given."""
    root = structure.groups[group].transform @ group_root(structure, roots, group)
    return root @ np.swapaxes(root, -1, -2)


def deviations_and_correlations(
    structure: Structure, roots: Array, group: int
) -> tuple[Array, Array]:
    covariance = reported_covariance(structure, roots, group)
    deviations = np.sqrt(np.einsum("...ii->...i", covariance))
    later, earlier = np.array(structure.groups[group].pairs, dtype=int).reshape(-1, 2).T
    with np.errstate(invalid="ignore"):
        scale = deviations[..., later] * deviations[..., earlier]
        return deviations, covariance[..., later, earlier] / scale


@dataclass(frozen=True)
class NormalInference:
    structure: Structure
    result: Estimate

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        """The matrix times some of the joint coefficients."""
        covariance = self.result.covariance.joint[span, span]
        variance = np.einsum("np,np->n", matrix @ covariance, matrix)
        return normal_table(matrix @ self.result.coefficients[span], variance, level)

    def draws(self, span: slice, rng: np.random.Generator) -> Array:
        mean, covariance = self.result.coefficients[span], self.result.covariance.joint[span, span]
        return rng.multivariate_normal(mean, covariance, NORMAL_DRAWS, "ignore", method="eigh")

    def effects(self, group: int, level: float, loadings: Array | None = None) -> Table:
        """Levels by effects or, given `loadings`, by their combinations in its rows."""
        transform = self.structure.groups[group].transform
        transform = transform if loadings is None else loadings @ transform
        mean = transform @ self.structure.effects_of(group, self.result.coefficients)
        covariance = self.result.covariance.of_effects(group)
        variance = np.einsum("ab,bci,ac->ia", transform, covariance, transform)
        return normal_table(mean.T, variance, level)

    def covariance(self, group: int) -> Array:
        return reported_covariance(self.structure, self.result.variances.roots, group)

    def family(self, level: float) -> Table:
        """Wald intervals on the logarithmic scale."""
        values = self.result.variances.family
        logs = normal_table(np.log(values), self.result.family_covariance.diagonal(), level)
        lower, upper = np.exp(np.clip([logs.lower, logs.upper], -_NO_LIMIT, _NO_LIMIT))
        return Table(values, values * logs.se, lower, upper)

    def thresholds(self, by_coefficients: Array, by_gaps: Array, level: float) -> Table:
        """Linear functions of the parametric coefficients and the family's parameters."""
        result, size = self.result, by_coefficients.shape[1]
        table = self.linear(by_coefficients, slice(size), level)
        by_logs = by_gaps * result.variances.family
        mixed = (
            by_logs @ result.family_covariance
            + 2 * by_coefficients @ result.family_cross[:, :size].T
        )
        variance = table.se**2 + np.sum(mixed * by_logs, axis=1)
        return normal_table(table.estimate + by_logs.sum(axis=1), variance, level)

    @property
    def mean(self) -> Array:
        return self.result.coefficients

    rough_mean = mean

    @cached_property
    def as_draws(self) -> "DrawsInference":
        """Draws of the coefficients from the normal approximation, with the variances fixed."""
        result = self.result
        count = int(np.clip(10**8 // len(result.coefficients), 400, NORMAL_DRAWS))

        def repeat(values: Array) -> Array:
            return np.broadcast_to(values, (count, *values.shape))

        mixture, weights = result.mixture, result.cluster_weights
        posterior = Posterior(
            result.coefficients + result.covariance.noise(count, np.random.default_rng(0)),
            Variances(*map(repeat, result.variances)),
            {},
            None if weights is None else repeat(weights),
            mixture
            and mixture._replace(
                locations=repeat(mixture.locations), masses=repeat(mixture.masses)
            ),
            None,
            result.degrees_of_freedom,
            "",
        )
        return DrawsInference(self.structure, posterior)

    def of_variances(self, values: Array, level: float) -> Table:
        """A function of the variances, whose uncertainty a likelihood fit does not report."""
        return normal_table(values, np.full(values.shape, np.nan), level)

    @property
    def variances(self) -> Variances:
        return self.result.variances


@dataclass(frozen=True)
class DrawsInference:
    structure: Structure
    result: Posterior

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        draws = self.result.coefficients[:, span]
        chunks = np.array_split(matrix, 1 + len(matrix) * len(draws) // 10**7)
        tables = [draws_table(draws @ chunk.T, level) for chunk in chunks]
        return Table(*map(np.concatenate, zip(*tables, strict=True)))

    def draws(self, span: slice, rng: np.random.Generator) -> Array:
        return self.result.coefficients[:, span]

    def level_draws(self, group: int, levels: Array) -> Array:
        """Draws by effects by the given levels, for the effects as the fitters see them."""
        result = self.result
        if result.on_demand is not None and result.on_demand.group == group:
            return result.on_demand(result.coefficients, result.variances, levels)
        return self.structure.effects_of(group, result.coefficients)[:, :, levels]

    def _in_chunks(self, group: int, width: int) -> Iterator[Array]:
        levels = np.arange(len(self.structure.groups[group].levels))
        count = min(1 + len(levels) * width * len(self.result.coefficients) // 10**7, len(levels))
        for part in tracked(np.array_split(levels, count), "Summarising the effects"):
            yield self.level_draws(group, part)

    def effects(self, group: int, level: float, loadings: Array | None = None) -> Table:
        transform = self.structure.groups[group].transform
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
        effects = result.on_demand.at_means(result.coefficients, result.variances)
        return np.append(result.coefficients.mean(axis=0), effects)

    def covariance(self, group: int) -> Array:
        return reported_covariance(self.structure, self.result.variances.roots, group).mean(axis=0)

    def family(self, level: float) -> Table:
        return draws_table(self.result.variances.family, level)

    def threshold_draws(self, by_coefficients: Array, by_gaps: Array) -> Array:
        coefficients = self.result.coefficients[:, : by_coefficients.shape[1]]
        return coefficients @ by_coefficients.T + self.result.variances.family @ by_gaps.T

    def thresholds(self, by_coefficients: Array, by_gaps: Array, level: float) -> Table:
        return draws_table(self.threshold_draws(by_coefficients, by_gaps), level)

    @property
    def as_draws(self) -> "DrawsInference":
        return self

    def thinned(self, most: int) -> "DrawsInference":
        result = self.result
        kept = slice(None, None, -(-len(result.coefficients) // most))
        mixture, weights = result.mixture, result.cluster_weights
        fewer = replace(
            result,
            coefficients=result.coefficients[kept],
            variances=Variances(*(part[kept] for part in result.variances)),
            cluster_weights=None if weights is None else weights[kept],
            mixture=mixture
            and mixture._replace(locations=mixture.locations[kept], masses=mixture.masses[kept]),
        )
        return DrawsInference(self.structure, fewer)

    def of_variances(self, values: Array, level: float) -> Table:
        return draws_table(values, level)

    @property
    def variances(self) -> Variances:
        return self.result.variances


Inference = NormalInference | DrawsInference

"""PQL's bias: Lin and Breslow's correction for canonical links, and what it adds to intervals.

Write the effects' part of the rows' covariance as Σⱼ θⱼVⱼ, and let sⱼ be the diagonal of Vⱼ. With
the rows' information W at zero effects, and its derivatives W′ and W″ in the predictor, small
variances θ come out of PQL as P⁻¹Cθ, where

    Pⱼₖ = ½·tr(VⱼWVₖW),    Bⱼ = ½·XᵀW′sⱼ,    C = P + ¼·sᵀW″s − Bᵀ(XᵀWX)⁻¹B.

So they are multiplied by C⁻¹P. For the coefficients, Lin and Breslow add two terms of a series in
θ, which diverges where clusters hold much information. The series is that of the maximum of
Laplace's likelihood at these variances, which is taken in its place.

What PQL's bias adds to its mean square error.
Its standard errors are the working model's, as in other software. Its intervals also allow for
its distance d from the accurately integrated fit, and for that fit's covariance V: they rest on
V + ddᵀ. Where clusters are informative, that changes little.
"""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import freedom, uncertainty
from bayesmixed.algebra.products import indicators
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.families.table import find_family
from bayesmixed.likelihood.integrals.fit import fit_integrated, is_integrated
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood
from bayesmixed.likelihood.record import CORRECTED_PQL, Estimate
from bayesmixed.numerics.matrices import lower_root, symmetric_root

_STEP = 1e-3

# A variance or covariance: its factor, and the entries of that factor's matrix which it fills.
Component = tuple[int, list[tuple[int, int]]]


def check_correction(design: Design) -> None:
    family, structure = design.family, design.structure
    is_canonical = family.is_logistic or (family.support == "count" and family.link == "log")
    if not is_canonical or family.declared or family.is_censored:
        raise ValueError(
            "The correction is for the binomial family under the logit link and the Poisson under "
            "the log link, without censoring. Use ml(), with points or algorithm='em'."
        )
    if not structure.groups:
        raise ValueError("The correction is for random effects, and the model has none. Use pql().")
    if structure.sparse_blocks or not structure.predictor_map.is_linear:
        what = (
            structure.predictor_map.label
            or f"a term as large as {structure.sparse_blocks[0].label}"
        )
        raise ValueError(f"The correction does not cover {what}. Use ml().")


def corrected(design: Design, estimate: Estimate) -> Estimate:
    structure, theta = design.structure, estimate.theta
    components = _components(structure)
    covariances = theta.roots @ theta.roots.transpose(0, 2, 1)
    working, exact = _informations(design, estimate, components)
    if np.linalg.eigvalsh(exact / np.sqrt(np.outer(*[working.diagonal()] * 2)))[0] < 1e-6:
        raise ValueError(
            "The rows hold no information on some variance, as when each binary row has an effect "
            "of its own, so it cannot be corrected. Remove that random effect."
        )
    values = [covariances[group][entries[0]] for group, entries in components]
    for (group, entries), value in zip(
        components, np.linalg.solve(exact, working @ values), strict=True
    ):
        covariances[group][tuple(np.transpose(entries))] = value
    roots = np.zeros(covariances.shape)
    for group in range(len(structure.groups)):
        structure.root_of(roots, group)[:] = _root(structure.root_of(covariances, group))
    # A variance at zero is where the data have put it, and no multiple of another.
    roots *= theta.roots.any(axis=2, keepdims=True)
    theta = theta.replace(roots=roots)

    laplace = LaplaceLikelihood(design, False, None, estimate.coefficients)
    mode = laplace.mode(theta)
    return replace(
        estimate,
        method=estimate.method.replace("PQL", CORRECTED_PQL),
        coefficients=mode.coefficients,
        covariance=uncertainty(mode.factor, laplace.uneliminated_covariance(theta), final=True),
        theta=theta,
        degrees_of_freedom=freedom(mode.factor),
    )


def _components(structure: Structure) -> list[Component]:
    components: list[Component] = []
    for index, group in enumerate(structure.groups):
        for leader in group.leaders:
            components.append(
                (index, [(k, k) for k, tie in enumerate(group.ties) if tie == leader])
            )
        components += [(index, [(i, j), (j, i)]) for i, j in group.pairs]
    return components


def _informations(
    design: Design, estimate: Estimate, components: list[Component]
) -> tuple[Array, Array]:
    """P and C. A smooth's columns count among X, with their penalty."""
    structure, rows = design.structure, design.rows
    predictor = rows.offset + rows.matrix @ estimate.coefficients[: structure.width]
    below, weights, above = (
        design.row_terms(predictor + step, np.empty(0)).information[0, 0]
        for step in (-_STEP, 0, _STEP)
    )
    slope, bend = (above - below) / (2 * _STEP), (above - 2 * weights + below) / _STEP**2

    @functools.cache
    def crossed(group: int, effect: int, other: int, its_effect: int) -> Any:
        """ZᵀWZ, for two effects: levels by levels."""
        left, right = (
            indicators(
                rows.codes[g], len(structure.groups[g].levels), rows.covariates[g][e] * weights**0.5
            )
            for g, e in ((group, effect), (other, its_effect))
        )
        return left @ right.T

    def trace(first: Component, second: Component) -> float:
        (g, entries), (h, others) = first, second
        pairs = itertools.product(entries, others)
        return sum((crossed(g, b, h, c) * crossed(g, a, h, d)).sum() for (a, b), (c, d) in pairs)

    def diagonal(group: int, entries: list[tuple[int, int]]) -> Array:
        return np.sum([rows.covariates[group][[a, b]].prod(axis=0) for a, b in entries], axis=0)

    working = np.array([[trace(row, column) / 2 for column in components] for row in components])
    diagonals = np.array([diagonal(*component) for component in components])
    scales = structure.diagonal_prior.sds(estimate.theta.penalty)[0]
    matrix = rows.matrix[:] * scales
    mixed = (diagonals * slope) @ matrix / 2
    precision = matrix.T @ (matrix * weights[:, None]) + np.diag(~structure.unpenalised)
    absorbed = mixed @ np.linalg.solve(precision, mixed.T)
    return working, working + (diagonals * bend) @ diagonals.T / 4 - absorbed


def _root(covariance: Array) -> Array:
    """Triangular, of the nearest matrix that is a covariance."""
    root = lower_root(symmetric_root(covariance))
    return root * (np.abs(root) > 1e-7 * np.abs(root).max(axis=1, keepdims=True))


def bias_excess(design: Design, estimate: Estimate) -> Array | None:
    """For the dense columns; None if PQL has no such bias."""
    theta, dense = estimate.theta, design.structure.dense_columns
    if design.family.is_quasi:
        # Poisson rows that each count for less have the same mean and variance.
        weights = design.weights / theta.family[0]
        design = replace(design, family=find_family("poisson", design.family.link), weights=weights)
        theta = theta.replace(family=np.empty(0))
    if not is_integrated(design):
        return None
    accurate = fit_integrated(design, True, None, (theta, estimate.coefficients))
    gap = (accurate.coefficients - estimate.coefficients)[dense]
    theirs, ours = (fit.covariance.with_dense_columns(dense) for fit in (accurate, estimate))
    return theirs + np.outer(gap, gap) - ours

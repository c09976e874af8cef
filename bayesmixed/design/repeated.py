"""A Gaussian model for repeated measures, at a cost that does not grow with its series.

Series with the same visits and the same σs enter the likelihood through their cross-products
alone. So any few paths that have those cross-products can stand for them. A trial's pattern needs
about as many as it has visits and baseline covariates.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmixed.common import Array, distinct_rows
from bayesmixed.design.design import Design
from bayesmixed.residuals.patterns import Patterns

_MOST_CELLS = 5 * 10**7
_ROUNDING = 1e-14  # of a column's squares


class RepeatedMeasures(NamedTuple):
    patterns: Patterns
    columns: Array  # the mean's, among the matrix's
    origin: Array  # of all the matrix's coefficients; the response is the residual from these
    paths: Array  # those columns and the response, by paths by visits, with zeros where missing
    # The distinct rows of the predictor of log σ, and how many of the data's rows have each.
    sigma_matrix: Array
    sigma_offset: Array
    sigma_counts: Array
    sigma_rows: Array  # paths by visits

    @property
    def sigma_columns(self) -> Array:
        return np.setdiff1d(np.arange(len(self.origin)), self.columns)


def repeated_measures(design: Design) -> RepeatedMeasures | None:
    """None unless the residuals lie on common visits, and nothing else ties the rows together."""
    structure = design.structure
    if not (design.is_normal and design.residuals.visits) or structure.groups:
        return None
    if (
        not structure.predictor_map.is_linear
        or not structure.unpenalised[structure.owners > 0].all()
    ):
        return None
    return design.once(_compressed)


def _compressed(design: Design) -> RepeatedMeasures | None:
    structure, count, mean = design.structure, len(design.y), design.rows_of(0)
    series, visits = design.residuals.visit_places
    shape, columns = (series.max() + 1, len(design.residuals.visits)), structure.owners == 0
    if shape[0] * shape[1] * (columns.sum() + 1) > _MOST_CELLS:
        return None
    rates, matrix = design.outcomes.precision**0.5, np.asarray(mean.matrix)
    # Working on residuals keeps a large mean from eating the digits of the squares.
    origin, free = np.zeros(structure.width), columns & structure.unpenalised
    weighted, response = matrix[:, free] * rates[:, None], (design.y - mean.offset) * rates
    origin[free] = np.linalg.lstsq(weighted.T @ weighted, response @ weighted, rcond=1e-12)[0]
    values = np.zeros((*shape, columns.sum() + 1))
    values[series, visits, :-1] = matrix[:, columns] * rates[:, None]
    values[series, visits, -1] = response - weighted @ origin[free]

    of_sigma = np.zeros((count, 1))
    if design.family.modelled:
        rows = design.rows_of(1)
        of_sigma = np.column_stack([np.asarray(rows.matrix)[:, ~columns], rows.offset])
    firsts, codes = distinct_rows(of_sigma)
    profiles = np.full(shape, -1)
    profiles[series, visits] = codes
    members, patterns = distinct_rows(profiles)
    counts = np.bincount(patterns)
    by_pattern = np.split(values[np.argsort(patterns, kind="stable")], np.cumsum(counts)[:-1])
    paths = list(map(_fewest_paths, by_pattern))
    sizes = [len(part) for part in paths]
    return RepeatedMeasures(
        Patterns(1.0 * counts, np.cumsum([0, *sizes]), profiles[members] < 0),
        np.flatnonzero(columns),
        origin,
        np.ascontiguousarray(np.concatenate(paths).transpose(2, 0, 1)),
        np.ascontiguousarray(of_sigma[firsts, :-1]),
        of_sigma[firsts, -1].copy(),
        1.0 * np.bincount(codes),
        np.repeat(profiles[members].clip(0), sizes, axis=0),
    )


def _fewest_paths(values: Array) -> Array:
    """With the same cross-products, from their pivoted Cholesky factor."""
    if len(values) <= values.shape[1]:  # the responses alone need as many
        return values
    flat = values.reshape(len(values), -1)
    # Columns that are zero but for rounding must not be blown up to count.
    lengths = np.sqrt(np.sum(values**2, axis=(0, 1))).clip(1e-300)
    units = np.tile(lengths, values.shape[1])
    scaled = flat / units
    factor, pivots, rank, _ = lapack.dpstrf(scaled.T @ scaled, tol=_ROUNDING)
    paths = np.triu(factor[:rank])[:, np.argsort(pivots)] * units
    return paths.reshape(rank, *values.shape[1:])

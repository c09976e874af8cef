"""What the blocked sampler's kernels are given. Their tables come from `compiled.as_table`."""

from typing import NamedTuple

import numpy as np

from bayesmixed._numba.views import viewed
from bayesmixed.common import Array
from bayesmixed.compiled import as_table
from bayesmixed.design.row_density import RowModel
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.sampling.kernels.hyper import Hyper


class Term(NamedTuple):
    """A grouping factor, or a field."""

    group: int  # or −1 for a field
    field: int  # the entry of θ that is a field's log τ, or −1 for a grouping factor
    effects: int
    levels: int
    start: int  # among the sparse coefficients
    first_batch: int
    stop_batch: int
    information_start: int


class Batch(NamedTuple):
    """Levels of one term that are independent given all else, and their rows."""

    first_level: int  # in `Terms.members`
    levels: int
    first_row: int  # in `Rows.by_batch`
    rows: int
    covariates_start: int


class Nesting(NamedTuple):
    outer: int
    inner: int
    parents_start: int


@viewed
class Terms(NamedTuple):
    table: Array  # of `Term`
    batches: Array  # of `Batch`
    members: Array  # the batches' levels
    information: Array  # Aᵢ, term by term
    owners: Array  # for each entry of θ, the term whose prior it sets, or −1
    nestings: Array  # of `Nesting`
    parents: Array  # for each inner level, its outer one
    partners: Array  # by nesting and outer effect: the inner effect of the same covariate, or −1


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    starts: Array
    columns: Array
    values: Array


@viewed
class Fields(NamedTuple):
    """Over all sparse coefficients, and zero outside the blocks with a sparse precision."""

    matrix: Sparse  # P is this plus the outer products of the `means`
    diagonal: Array
    means: Array
    level: Array  # P times a constant
    weights: Array  # each level's proportion of the rows


@viewed
class CrossProducts(NamedTuple):
    """The working model's cross-products, for the sparse coefficients."""

    of_terms: Sparse
    cross: Array  # with the dense columns, and last the response


@viewed
class Rows(NamedTuple):
    """The data, unless the model is linear and Gaussian."""

    model: RowModel
    by_batch: RowModel  # the batches' rows, one batch after another
    places: Array  # where those lie, for every predictor
    codes: Array  # their levels within the batch
    covariates: Array
    raw: Sparse  # the dense columns are this times the transform
    transform: Array


@viewed
class Coefficients(NamedTuple):
    """The priors of the unpenalised coefficients, for β as it is measured from its origin."""

    combinations: Array
    offsets: Array
    table: Array
    centres: Array  # these two are of the normal surrogates
    scales: Array
    constant: Array  # the change in β that raises every row's predictor by 1


@viewed
class Directions(NamedTuple):
    """D: one row for each dense coefficient, and then any along which a sweep moves slowly."""

    sparse: Array  # its part in the sparse coefficients
    loadings: Array  # D·JᵀW·[dense columns, sparse ones, response]
    information: Array  # D·JᵀWJ·Dᵀ
    products: Array  # for each term and each pair of its effects, their part of D·P·Dᵀ
    prior: Array  # the surrogates' curvature
    column_prior: DiagonalPrior
    penalised: Array
    owners: Array  # the entries of θ that are the dense columns' τ


class Step(NamedTuple):
    """See `transport`."""

    term: int
    entry: int  # of θ
    size: float
    strength: float  # T − I is this times Q⁻¹ times the term's prior precision at an sd of 1
    log_jacobian: float


@viewed
class Transports(NamedTuple):
    """For each step, what dividing by its Q takes. There are none without a field."""

    steps: Array = as_table(Step, [])
    mean: Array = np.empty(0)
    roots: Sparse = Sparse(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0))
    starts: Array = np.empty(0, np.int64)  # with the next three, the Cholesky factors
    rows: Array = np.empty(0, np.int64)
    lower: Array = np.empty((0, 0))
    pivots: Array = np.empty((0, 0))
    outer: Array = np.empty((0, 0, 0, 0))  # the transposes of `Elimination`'s F and R


@viewed
class Blocked(NamedTuple):
    hyper: Hyper
    terms: Terms
    fields: Fields
    sums: CrossProducts
    rows: Rows
    coefficients: Coefficients
    directions: Directions
    transports: Transports
    family_root: Array  # noise times this is a step in the family's log parameters
    observations: float
    is_linear: bool
    is_conjugate: bool  # linear, and with normal priors on the coefficients


class Fitted(NamedTuple):
    """The rows at one state."""

    predictor: Array
    density: Array
    score: Array


@viewed
class Tuning(NamedTuple):
    sizes: Array  # of the steps, by kind of move and by entry of θ or by term
    typical: Array  # for each entry of θ, the mean of its exponential
    rate: Array  # at which the sizes adapt; zero after the warm-up
    tallies: Array  # by kind of proposal for coefficients: the sum of their chances, and a count


@viewed
class Chain(NamedTuple):
    dense: Array
    sparse: Array
    position: Array
    fitted: Fitted  # empty in a linear model, which has
    squares: Array  # its residual sum of squares instead
    tuning: Tuning

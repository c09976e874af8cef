"""What the shaped sampler's kernel is given. Its tables come from `compiled.as_table`."""

from typing import NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed._numba.views import viewed
from bayesmixed.common import Array
from bayesmixed.design.row_density import RowModel
from bayesmixed.families.records import Outcomes
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.residuals.patterns import Patterns
from bayesmixed.residuals.protocol import CompiledCorrelation
from bayesmixed.sampling.kernels.hyper import Hyper, Unpacked

MATRIX = -1  # in place of a grouping factor


class Block(NamedTuple):
    """The matrix's columns or a smaller grouping factor, as levels of effects."""

    group: int
    effects: int
    levels: int
    start: int  # among the coefficients
    followed: int  # how many coefficients before that its targets follow
    slopes_start: int
    information_start: int


class Rotation(NamedTuple):
    """Neighbouring coefficients that share a prior, and so may be rotated together."""

    start: int
    length: int
    matrix_start: int


@viewed
class Blocks(NamedTuple):
    """Levels that share a prior are rotated so that the information about them is nearly diagonal.
    A factor's targets follow the earlier factors' effects, which matters where they are nested."""

    table: Array  # of `Block`
    slopes: Array  # of the targets on the earlier factors' rotated effects
    information: Array
    targets: Array  # laid out like the coefficients
    rotations: Array  # of `Rotation`
    matrices: Array  # the rotations', one after another


@viewed
class Unpenalised(NamedTuple):
    """β = centre + slopes·(the other uneliminated coefficients) + root·u."""

    columns: Array
    centre: Array
    slopes: Array
    root: Array
    combinations: Array
    priors: Array


class Run(NamedTuple):
    """Neighbouring columns of the matrix that belong to one predictor."""

    start: int
    stop: int
    first_row: int  # of that predictor


class Grouped(NamedTuple):
    """A grouping factor's effects, but for the first few if those are in `ExactMean`."""

    group: int
    skipped: int
    effects: int
    levels: int
    start: int  # among the coefficients
    first_covariate: int


@viewed
class Groups(NamedTuple):
    table: Array  # of `Grouped`, the largest last
    codes: Array
    covariates: Array
    computed: Array  # the places among those of the ones that the predictor's map computes


class Call(NamedTuple):
    """One `Step` of the predictor's map: its kernels' addresses, and where its constants lie."""

    forward: int
    reverse: int
    first_place: int
    last_place: int
    first_number: int
    last_number: int


@viewed
class Calls(NamedTuple):
    table: Array  # of `Call`
    places: Array
    numbers: Array


_VECTOR, _MATRIX, _POSITIONS = np.empty(0), np.empty((0, 0)), np.empty(0, dtype=np.int64)


class ExactMean(NamedTuple):
    """The part of a Gaussian mean that is integrated out given σ's predictor; by default, none."""

    address: int = 0  # of the kernel
    response: Array = _VECTOR  # less the columns times `origin`
    weights: Array = _VECTOR
    precisions: Array = _VECTOR  # times the weights
    columns: Array = _POSITIONS
    matrix: Array = _MATRIX  # those columns, transposed
    origin: Array = _VECTOR
    prior: Array = _MATRIX  # the Gram matrix of their normal priors, with the response last
    column_prior: DiagonalPrior = DiagonalPrior.of(_MATRIX)
    penalised: Array = _VECTOR
    # The mean's effects of the largest factor.
    codes: Array = _POSITIONS
    group: int = 0
    levels: int = 1
    start: int = 0
    first_covariate: int = 0
    computed: Array = _POSITIONS  # for each effect, its place among the computed ones, or -1
    has_sigma: bool = False  # as the first constant parameter; else it is a predictor's, or 1
    correlation: CompiledCorrelation = CompiledCorrelation()
    cells: Array = _POSITIONS  # of each row; `codes` go by cells


class SeriesRows(NamedTuple):
    """Rows under a serial process, unless they are an `ExactMean`; by default, none."""

    address: int = 0  # of the kernel
    rows: RowModel = RowModel(
        0, 0, Outcomes(*[_VECTOR] * 3), _VECTOR, _VECTOR, _POSITIONS, _POSITIONS
    )
    correlation: CompiledCorrelation = CompiledCorrelation()
    # For a latent process: a Gaussian model of each row, and where the cells lie in the point.
    working_weights: Array = _VECTOR
    working: Array = _VECTOR
    start: int = 0


class RiskSets(NamedTuple):
    """A hazard whose predictor is a part for each observation plus one for each interval of its
    profile; by default, none."""

    address: int = 0  # of the kernel
    events: Array = _VECTOR  # the weighted count, for each entry of the predictor
    lengths: Array = _VECTOR  # of the intervals
    # Each observation's exit, and each late entry with a negative weight.
    observations: Array = _POSITIONS
    weights: Array = _VECTOR
    cells: Array = _POSITIONS  # among the profiles' intervals
    spent: Array = _VECTOR  # in that interval
    widths: Array = _VECTOR  # of each observation's cell if its event is grouped, or else 0
    first: int = 0  # where the intervals' entries of the predictor begin


class RepeatedRows(NamedTuple):
    """`RepeatedMeasures`, with the paths of each column in one row; by default, none."""

    address: int = 0  # of the kernel
    patterns: Patterns = Patterns()
    complete: CompiledCorrelation = CompiledCorrelation()
    paths: Array = _MATRIX
    # Where the predictor holds the coefficients of the mean, less their origin, and those of σ.
    mean_places: Array = _POSITIONS
    sigma_places: Array = _POSITIONS
    sigma_matrix: Array = _MATRIX
    sigma_offset: Array = _VECTOR
    sigma_counts: Array = _VECTOR
    sigma_rows: Array = _POSITIONS
    has_sigma: bool = False  # as in `ExactMean`


class Point(NamedTuple):
    """What the kernel's parts share at one point. They add to its coefficients and its slopes."""

    theta: Unpacked
    noise: Array
    coefficients: Array
    covariates: Array  # of all effects, with the computed ones filled in
    gradient: Unpacked
    by_noise: Array
    by_computed: Array


_THETA = Unpacked(_VECTOR, _VECTOR, np.empty((0, 0, 0)))
_POINT = Point(_THETA, _VECTOR, _VECTOR, _MATRIX, _THETA, _VECTOR, _MATRIX)
EXACT_MEAN = Slot(0.0, ExactMean(), _POINT, _VECTOR, _VECTOR)
REPEATED = Slot(0.0, RepeatedRows(), _POINT, _VECTOR, _VECTOR)
RISK_SETS = Slot(0.0, RiskSets(), _VECTOR, _VECTOR)
SERIES = Slot(0.0, SeriesRows(), _POINT, _VECTOR, _VECTOR)


@viewed
class Data(NamedTuple):
    columns: Array  # the matrix, transposed, with each column on its own predictor's rows only
    runs: Array  # of `Run`
    offset: Array
    rows: RowModel
    mean: ExactMean
    series: SeriesRows
    risk_sets: RiskSets
    repeated: RepeatedRows
    working_weights: Array
    working: Array
    exact: bool  # the working model is the model, so the largest factor integrates out
    weighs_clusters: bool  # that factor's clusters are multivariate t


@viewed
class Shaping(NamedTuple):
    hyper: Hyper
    blocks: Blocks
    unpenalised: Unpenalised
    calls: Calls
    groups: Groups
    data: Data
    column_prior: DiagonalPrior
    position: Array
    shear: Array  # the noise moves by this times tanh(θ − `theta`), which spares the far tails
    size: int


class Evaluated(NamedTuple):
    log_density: float  # up to a constant
    gradient: Array
    coefficients: Array  # that the point stands for
    cluster_weights: Array  # their conditional means, if the clusters have any

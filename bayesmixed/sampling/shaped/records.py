"""What the shaped sampler's kernel is given. Its tables come from `compiled.as_table`."""

from typing import NamedTuple

from bayesmixed.common import Array
from bayesmixed.sampling.hyper import Hyper
from bayesmixed.sampling.row_density import RowModel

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


class Blocks(NamedTuple):
    """Levels that share a prior are rotated so that the information about them is nearly diagonal.
    A factor's targets follow the earlier factors' effects, which matters where they are nested."""

    table: Array  # of `Block`
    slopes: Array  # of the targets on the earlier factors' rotated effects
    information: Array
    targets: Array  # laid out like the coefficients
    rotations: Array  # of `Rotation`
    matrices: Array  # the rotations', one after another


class Unpenalised(NamedTuple):
    """β = centre + slopes·(the other joint coefficients) + root·u."""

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
    """A grouping factor."""

    group: int
    effects: int
    levels: int
    start: int  # among the coefficients
    first_covariate: int


class Scaling(NamedTuple):
    """A smooth whose curve is an effect's covariate; the rest is as in `Run`."""

    covariate: int
    start: int
    stop: int
    first_row: int


class Groups(NamedTuple):
    table: Array  # of `Grouped`, the largest last
    codes: Array
    covariates: Array
    scalings: Array  # of `Scaling`


class Data(NamedTuple):
    columns: Array  # the matrix, transposed, with each column on its own predictor's rows only
    runs: Array  # of `Run`
    offset: Array
    rows: RowModel
    working_weights: Array
    working: Array
    exact: bool  # the working model is the model, so the largest factor integrates out
    weighs_clusters: bool  # that factor's clusters are multivariate t


class Shaping(NamedTuple):
    hyper: Hyper
    blocks: Blocks
    unpenalised: Unpenalised
    groups: Groups
    data: Data
    penalties: Array
    theta: Array
    shear: Array  # the noise moves by this times tanh(θ − `theta`), which spares the far tails
    size: int


class Evaluated(NamedTuple):
    log_density: float  # up to a constant
    gradient: Array
    coefficients: Array  # that the point stands for
    cluster_weights: Array  # their conditional means, if the clusters have any

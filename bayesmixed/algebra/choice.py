"""Which form of the normal equations a design gets."""

from functools import singledispatch
from typing import Any, ClassVar, Protocol

from bayesmixed.algebra.equations import build_equations, fits_densely
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.algebra.sparse.equations import SparseEquations, SparseSystem
from bayesmixed.algebra.sparse.factor import SparseFactor
from bayesmixed.algebra.sparse.pattern import Pattern
from bayesmixed.algebra.uncertainty import Covariance, degrees_of_freedom
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.design.structure import Structure

# By the number of the smaller factors' effects: up to the first, dense equations are the fastest.
# Crossed factors stay dense, and so exact, up to the second, or up to the third for a rough start.
_FEW, _EXACT, _ROUGH = 100, 4000, 400
# A multiplication in a sparse factor takes about as long as this many in a dense one.
_SPARSE_SLOWNESS = 20
_MAX_WORK = 10**9


class DenseSystem:
    def __init__(self, design: Design) -> None:
        self._size = design.structure.uneliminated_size

    def prior_gram(self, prior: NormalPrior, origin: Array | None = None) -> Array:
        return prior.gram(self._size, origin)

    equations = staticmethod(build_equations)


System = DenseSystem | SparseSystem
AnyFactor = Factor | SparseFactor
AnyCovariance = Covariance | SparseCovariance


class AnyEquations(Protocol):
    """Each form registers its factor with `factorise`."""

    takes_passes: ClassVar[bool]  # over the rows, whenever it is factorised


@singledispatch
def factorise(
    equations: Any, root: PriorRoot, scale: float = 1.0, prior: Array | None = None
) -> AnyFactor:
    return Factor(equations, root, scale, prior)


factorise.register(SparseEquations, SparseFactor)


@singledispatch
def summed(partitions: Partitions, structure: Structure, lasting: bool = True) -> AnyEquations:
    """The whole's equations from each partition's. `lasting` ones are factorised many times."""
    return partitions.value


def uncertainty(
    factor: AnyFactor, uneliminated: Array | None = None, final: bool = False
) -> AnyCovariance:
    """The factor's inverse, optionally with a better covariance of the uneliminated
    coefficients."""
    return (
        Covariance.of(factor, uneliminated)
        if isinstance(factor, Factor)
        else factor.uncertainty(uneliminated, final)
    )


def freedom(factor: AnyFactor) -> Array:
    """Effective degrees of freedom of each column of the matrix, then of each random term."""
    return degrees_of_freedom(factor) if isinstance(factor, Factor) else factor.degrees_of_freedom()


def choose_system(design: Design) -> System:
    structure = design.structure
    smaller = structure.uneliminated_size - structure.width
    is_plain = not structure.sparse_blocks and (smaller <= _FEW or design.equations == "dense")
    if is_plain and not (design.equations == "sparse" and structure.groups):
        return DenseSystem(design)
    pattern = Pattern(design.columns())
    if structure.sparse_blocks:
        return SparseSystem(pattern, is_exact=True)
    limit = _EXACT if design.equations == "exact" else _ROUGH
    may_be_dense = smaller <= limit and fits_densely(structure) and design.equations != "sparse"
    most = min(smaller**3 / 6 / _SPARSE_SLOWNESS + 20 * len(pattern.prior.rows), _MAX_WORK)
    if pattern.work(most) <= most:
        return SparseSystem(pattern, is_exact=True)
    return DenseSystem(design) if may_be_dense else SparseSystem(pattern, is_exact=False)

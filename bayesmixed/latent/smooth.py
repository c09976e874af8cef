"""What the blocks share whose columns lie in the model matrix. As in mgcv, each is a *smooth*."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from bayesmixed.common import Array, FormulaError, check_choice, warn
from bayesmixed.families.records import StartingValue
from bayesmixed.formula.bases import Options
from bayesmixed.formula.records import Expression, SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.protocol import Block, Form, Hyperparameter
from bayesmixed.latent.sparse import EigenBasis, SparseBasis, SparsePrior
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.factors import is_ordered
from bayesmixed.terms.mixed_form import RawBasis, SmoothBasis, Split, margins
from bayesmixed.terms.parametric import known_codes
from bayesmixed.terms.thin_plates import ThinPlate

# What the user passes beside the data: by `Model`'s argument, such as "graphs", and then by name.
Supplied = Mapping[str, Mapping[str, Any]]
_GRID = {1: 100, 2: 30, 3: 15, 4: 8}  # points along each of so many covariates


class Surroundings(NamedTuple):
    """What else the model holds, which a term may use or must leave to it."""

    supplied: Supplied
    has_main_effect: bool = False  # of the term's `by`
    covered: tuple[bool, bool] = (False, False)  # a surface's margins that have their own curve
    most_dense: int | None = None  # the levels up to which to do without a sparse precision

    def look_up(self, argument: str, spec: SmoothSpec, option: str) -> Any:
        """The entry of `Model`'s argument that the term's option names, or else its only one."""
        entries, name = self.supplied.get(argument, {}), spec.options[option]
        if not entries or (name is None and len(entries) > 1):
            raise FormulaError(
                f"{spec.label} needs one of the {argument}: write {option}='name', and pass "
                f"Model({argument}={{'name': ...}})."
            )
        name = next(iter(entries)) if name is None else name
        check_choice(f"{option} of {spec.label}:", name, entries, FormulaError)
        return entries[name]


class Penalised(NamedTuple):
    """A basis and its penalty, before they are centred and scaled over the rows."""

    basis: RawBasis
    penalty: Array | Split  # an array is a root D of the penalty DᵀD
    levels: tuple[Any, ...] = ()
    walk_order: int | None = None
    spec: SmoothSpec | None = None  # if the data have settled some of its options


@dataclass(frozen=True)
class Smooth(Block):
    """A penalised term or, with a categorical `by`, one level's curve.

    A subclass gives `draft`. A saved fit keeps any fields that it adds.
    """

    example: ClassVar[str]  # a term in the numbers x or the labels g, which the tests fit
    # The dataclasses of its own basis functions and sparse prior, if any, whose fields are saved.
    functions: ClassVar[type[RawBasis] | None] = None
    prior_class: ClassVar[type[SparsePrior] | None] = None
    reads: ClassVar[str] = ""  # the argument of `Model` in which it looks something up
    # Whether each coefficient rests on a few rows, as a random effect does. Laplace's approximation
    # is then too rough for it.
    few_rows_each: ClassVar[bool] = False
    # With `shapes`: a kernel of their values and of one column's `constants`, by which that
    # column's sd is multiplied. It must be plain arithmetic, since it also gets PyMC's tensors.
    relative_sd: ClassVar[Any] = None

    spec: SmoothSpec
    basis: SmoothBasis
    levels: tuple[Any, ...] = ()  # of a covariate that is not numeric
    by_levels: tuple[Any, ...] = ()
    by_index: int = 0
    start: int = 0  # its first column in the design
    # For a level with too few values for a trend: by covariate, the only values at which the data
    # determine its curve, or none if they do so everywhere.
    known_at: tuple[tuple[float, ...], ...] = ()
    held: float | None = None  # τ, if the formula sets the smoothness

    @classmethod
    @abstractmethod
    def draft(cls, spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> "Draft":
        """From the fitted rows: a basis and a penalty to be centred, or the finished block."""

    @property
    def term(self) -> str:
        return self.spec.label

    @property
    def label(self) -> str:
        return f"{self.term}[{self.by_levels[self.by_index]}]" if self.by_levels else self.term

    @property
    def factor(self) -> str:
        """Of a random effect: its grouping factor as tables name it, such as ``gr(species)``."""
        return f"{self.spec.kind}({self.spec.covariates[0].label})"

    @property
    def effect(self) -> str:
        """Of a random effect: the covariate that it multiplies."""
        return self.spec.by.label if self.spec.by else "Intercept"

    # The prior

    @property
    def form(self) -> Form:
        return Form.SPARSE if isinstance(self.basis, SparseBasis) else Form.DIAGONAL

    @property
    def unit(self) -> float:
        """The τ at which the penalised part has a root mean square of 1."""
        return 1.0

    @property
    def shapes(self) -> dict[str, StartingValue]:
        """By name, its positive parameters beside τ, with their starts and default priors."""
        return {}

    @property
    def constants(self) -> Array:
        """A row for each penalised column, which `relative_sd` gets."""
        return np.empty((self.basis.size - self.basis.free, 0))

    def relative_sds(self, shapes: Any) -> Any:
        """Of all penalised columns. The shapes are numbers, columns of draws or tensors."""
        return type(self).relative_sd.py_func(shapes, self.constants.T) if self.shapes else 1.0

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        sds = [
            Hyperparameter(label, self.penalised, strengths, unit=self.unit, held=self.held)
            for label, strengths in zip(self.variance_labels, self.basis.strengths, strict=True)
        ]
        return sds + [
            Hyperparameter(
                self.label, self.penalised, 0.0, name, initial.start, prior=initial.prior
            )
            for name, initial in self.shapes.items()
        ]

    @property
    def obstacles(self) -> dict[str, str]:
        causes: dict[str, str] = {}
        for name in self.shapes:
            cause = f"it cannot estimate the {name}. Do without it, in reml() or sample()."
            causes |= dict.fromkeys(("boost()", "select=True", "algorithm='em'"), cause)
        if self.spec.is_random:
            related = "its levels are related, and so"
            causes |= {
                "boost()": "it would not estimate its variance. Use reml() or sample().",
                "clusters": f"{related} there are no independent clusters. Use the model's errors.",
                "probability_weights=": f"{related} a row's weight cannot undo their sampling.",
                "`given`": f"{related} new rows bear on them all. Fit those rows with the others.",
            }
        return causes

    @property
    def sparse_prior(self) -> SparsePrior | None:
        """If the model has one for it, even where a fitter has made it diagonal."""
        return self.basis.prior if isinstance(self.basis, SparseBasis | EigenBasis) else None

    def as_diagonal(self, reason: str, for_good: bool = False) -> Self:
        """For what needs independent priors on all columns, which `reason` names."""
        if not isinstance(self.basis, SparseBasis):
            return self
        basis = self.basis.prior.in_eigenvectors(self.label, reason)
        basis = basis if for_good else EigenBasis(**vars(basis), prior=self.basis.prior)
        return replace(self, basis=basis)

    def as_modelled(self) -> Self:
        """The inverse of `as_diagonal`."""
        return replace(self, basis=SparseBasis.of(self.sparse_prior)) if self.sparse_prior else self

    @property
    def variance_labels(self) -> list[str]:
        if len(self.basis.strengths) <= 1:
            return [self.label] * len(self.basis.strengths)
        names: Any = [
            margin.label for margin in margins_of(self.spec) if not margin.options.get("fx")
        ]
        if "penalties" in self.spec.options:
            names = range(1, len(self.basis.strengths) + 1)
        return [f"{self.label}[{name}]" for name in names]

    # The columns

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.basis.size)

    @property
    def trend(self) -> slice:
        return slice(self.start, self.start + self.basis.free)

    @property
    def penalised(self) -> slice:
        return slice(self.trend.stop, self.span.stop)

    @property
    def trend_degree(self) -> int:
        """The trend's polynomial degree; at least 3 without a penalty, where all is trend."""
        return max(max(free_orders(self.spec)) - 1, 3 * is_unpenalised(self.spec))

    def with_covariates(self, covariates: tuple[Expression, ...]) -> "Smooth":
        return replace(self, spec=replace(self.spec, covariates=covariates))

    def inputs(self, evaluator: Evaluator) -> Array:
        return inputs_of(self.spec, self.levels, evaluator)

    def grid(self) -> list[Array]:
        """For each covariate, the values at which tables and figures show the term."""
        if self.levels:
            return [np.arange(float(len(self.levels)))]
        limits = self.basis.raw.limits
        return [np.linspace(*ends, _GRID[len(limits)]) for ends in limits]

    def multiplier(self, evaluator: Evaluator) -> Array | None:
        if self.spec.by is None:
            return None
        if self.by_levels:
            return 1.0 * (known_codes(self.spec.by, self.by_levels, evaluator) == self.by_index)
        return evaluator.numbers(self.spec.by)

    def is_beyond(self, x: Array) -> Array:
        """Mark the values outside the fitted range. A cycle has no outside."""
        low, high = np.transpose(self.basis.raw.limits)
        outside = (x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))
        is_open = [
            margin.options["bs"] != "cc"
            for margin in margins_of(self.spec)
            for _ in x.T[margin.places]
        ]
        return (outside & is_open).any(axis=1)

    def is_known(self, x: Array) -> Array:
        """Mark the values at which the data determine the curve."""
        known, widths = np.ones(len(x), dtype=bool), np.ptp(self.basis.raw.limits, axis=1)
        for given, values, width in zip(x.T, self.known_at, widths, strict=False):
            if values:
                known &= np.abs(given[:, None] - values).min(axis=1) <= 1e-7 * width
        return known

    def columns_at(self, x: Array, derivative: int = 0) -> Array:
        """The basis, with a warning for values beyond the fitted range."""
        self._warn_if_beyond(x)
        return self.basis.columns(x, derivative)

    def _warn_if_beyond(self, x: Array) -> None:
        beyond = self.is_beyond(x)
        if beyond.any() and self.by_index <= first_curve(self.spec):
            plates = [raw for raw in margins(self.basis.raw) if isinstance(raw, ThinPlate)]
            is_straight = all(plate.order <= 2 and len(plate.limits) == 1 for plate in plates)
            shape = "a straight line" if is_straight else "a thin plate"
            shape = "its basis does" if self.functions else shape
            warn(
                f"{beyond.sum()} value(s) lie outside the range to which {self.term} was fitted. "
                f"The curve continues there as {shape}."
            )

    def matrix(self, evaluator: Evaluator) -> Array:
        return self._multiplied(self.columns_at(self.inputs(evaluator)), evaluator)

    def banded(self, evaluator: Evaluator) -> tuple[Any, Any]:
        """`matrix`, as a sparse one times a transform."""
        self._warn_if_beyond(x := self.inputs(evaluator))
        raw, transform = self.basis.banded(x)
        if (multiplier := self.multiplier(evaluator)) is not None:
            raw = sparse.diags_array(multiplier) @ raw
            raw.eliminate_zeros()
        return raw, transform

    def typical_sds(self, evaluator: Evaluator) -> Array:
        """For τ = 1, what a typical level's effect multiplies a standard normal by in each row."""
        levels = self.basis.columns(self.grid()[0]) / np.sqrt(self.basis.strengths[0])
        ones = np.ones((len(evaluator.frame), 1))
        return self._multiplied(ones, evaluator)[:, 0] * np.sqrt(np.sum(levels**2) / len(levels))

    def trend_matrix(self, evaluator: Evaluator) -> Array:
        return self._multiplied(self.basis.trend().columns(self.inputs(evaluator)), evaluator)

    def _multiplied(self, columns: Array, evaluator: Evaluator) -> Array:
        multiplier = self.multiplier(evaluator)
        return columns if multiplier is None else columns * multiplier[:, None]


Draft = Penalised | Smooth


def first_curve(spec: SmoothSpec) -> int:
    """As in mgcv, the first level of an ordered `by` has none: the others' are differences."""
    return int(spec.by is not None and is_ordered(spec.by))


def free_order(options: Options) -> int:
    """The number of polynomials in one covariate, from the constant up, that go unpenalised."""
    if options.get("bs") == "trunc":
        return int(options["degree"] + 1)
    return 1 if options.get("bs") == "cc" else int(options.get("order", 1))


def free_orders(spec: SmoothSpec) -> list[int]:
    """`free_order` for each covariate."""
    return [
        free_order(margin.options)
        for margin in margins_of(spec)
        for _ in range(margin.options["d"])
    ]


def is_unpenalised(spec: SmoothSpec) -> bool:
    """Along some margin, at least."""
    return any(margin.options.get("fx") for margin in margins_of(spec))


def inputs_of(spec: SmoothSpec, levels: tuple[Any, ...], evaluator: Evaluator) -> Array:
    if levels:
        return known_codes(spec.covariates[0], levels, evaluator)[:, None].astype(float)
    return np.column_stack([evaluator.numbers(covariate) for covariate in spec.covariates])

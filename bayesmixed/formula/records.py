"""What a formula says, as frozen records that know nothing of the data."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from bayesmixed.formula.aliases import as_written
from bayesmixed.formula.kinds import SMOOTH_KINDS

# The functions that take any values as labels, and give a factor.
FACTORS = ("C", "factor", "ordered", "relevel", "interaction", "droplevels", "as.character")


class Columns(NamedTuple):
    """All that reading a formula asks of the data."""

    names: Sequence[str]
    holds_labels: Callable[[str], bool]


NO_COLUMNS = Columns((), lambda _: False)


@dataclass(frozen=True)
class Expression:
    """A column, a number, or an allowed function or operator applied to expressions."""

    label: str
    kind: str  # "column", "constant" or "call"
    value: Any  # the column's name, the constant, or the function's name
    arguments: tuple["Expression", ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        if self.kind == "column":
            return (self.value,)
        return _columns(self.arguments)

    def parts(self) -> Iterator["Expression"]:
        """The expression, and all that lie within it."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


# A parametric term is a product of expressions. The empty product is the intercept.
Product = tuple[Expression, ...]


CRITERIA = ("cv", "gcv", "aic")  # whose least value may set a smoothness


class Smoothing(NamedTuple):
    """What sets a term's smoothness, in place of the likelihood."""

    rule: str  # "df", "sp" or one of the `CRITERIA`
    value: float = 0.0

    def __str__(self) -> str:
        return f"df={self.rule!r}" if self.rule in CRITERIA else f"{self.rule}={self.value:g}"


@dataclass(frozen=True)
class SmoothSpec:
    """A penalised term, such as ``s(x, k=10)``; its label leaves the options out."""

    label: str
    kind: str
    covariates: tuple[Expression, ...]
    options: dict[str, Any]
    by: Expression | None = None
    smoothing: Smoothing | None = None
    # Which of "k" and "knots" the formula leaves to the data, and which the data have changed.
    open: tuple[str, ...] = field(default=(), compare=False)
    chosen: tuple[str, ...] = ()

    @property
    def is_ordered(self) -> bool:
        """Whether its covariates are numbers or ordered labels."""
        return SMOOTH_KINDS[self.kind].over == "numbers"

    @property
    def is_random(self) -> bool:
        return SMOOTH_KINDS[self.kind].over == "clusters"


@dataclass(frozen=True)
class EffectsSpec:
    """The effects to the left of one bar."""

    terms: tuple[Product, ...]
    scaled: tuple[str, ...]
    covariance: str  # "unstructured", "diagonal" or "identity"
    curve: SmoothSpec | None = None  # a free curve, in place of terms

    @property
    def correlated(self) -> bool:
        return self.covariance == "unstructured"


@dataclass(frozen=True)
class GroupSpec:
    """A grouping factor with all of its bars; effects of different bars are independent."""

    name: str
    factors: Product
    bars: tuple[EffectsSpec, ...]
    mass_points: int = 0  # zero for normal effects


@dataclass(frozen=True)
class SerialSpec:
    """A term that correlates the rows of each series, such as ``ar()``."""

    label: str
    kind: str
    time: Expression | None  # without one, the rows' order
    factors: Product  # each combination of their levels is a series
    order: int
    ma_order: int = 0

    @property
    def columns(self) -> tuple[str, ...]:
        return _columns(part for part in (*self.factors, self.time) if part)


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    terms: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]
    groups: tuple[GroupSpec, ...]
    offsets: tuple[Expression, ...]
    serial: SerialSpec | None = None

    def covariate_columns(self) -> tuple[str, ...]:
        """The columns behind the predictor, grouping factors apart."""
        return _columns(self.covariates())

    def group_columns(self) -> tuple[str, ...]:
        clusters = [smooth.covariates[0] for smooth in self.smooths if smooth.is_random]
        return _columns([*(factor for group in self.groups for factor in group.factors), *clusters])

    def label_columns(self) -> tuple[str, ...]:
        """The columns that count as labels even if they hold numbers."""
        factors = [factor for factor in self.covariates() if factor.calls(*FACTORS, "dummy")]
        labels = [smooth.covariates[0] for smooth in self.smooths if not smooth.is_ordered]
        return tuple(dict.fromkeys(self.group_columns() + _columns([*factors, *labels])))

    def number_columns(self) -> tuple[str, ...]:
        """The columns that make sense as numbers only: those under a curve or in arithmetic."""
        curves = [smooth for smooth in self.all_smooths() if smooth.is_ordered]
        of_labels = (*FACTORS, "dummy", "cs")
        calls = [c for c in self.covariates() if c.kind == "call" and not c.calls(*of_labels)]
        return _columns([*(c for smooth in curves for c in smooth.covariates), *calls])

    def parametric_factors(self) -> tuple[Expression, ...]:
        """What the parametric terms multiply together, those before a bar included."""
        random = [term for group in self.groups for bar in group.bars for term in bar.terms]
        return factors_of((*self.terms, *random))

    def referred(self) -> set[str]:
        """The labels of the terms that other terms refer to."""
        return {label for group in self.groups for bar in group.bars for label in bar.scaled}

    def all_smooths(self) -> list[SmoothSpec]:
        curves = [bar.curve for group in self.groups for bar in group.bars if bar.curve]
        return [*self.smooths, *curves]

    def covariates(self) -> Iterator[Expression]:
        yield from self.parametric_factors()
        for smooth in self.all_smooths():
            yield from () if smooth.is_random else smooth.covariates
            if smooth.by:
                yield smooth.by
        yield from self.offsets


def with_smooths(formula: Formula, change: Callable[[SmoothSpec], SmoothSpec]) -> Formula:
    """With a function applied to each smooth, free curves included."""

    def of_group(group: GroupSpec) -> GroupSpec:
        bars = (replace(bar, curve=change(bar.curve)) if bar.curve else bar for bar in group.bars)
        return replace(group, bars=tuple(bars))

    smooths, groups = map(change, formula.smooths), map(of_group, formula.groups)
    return replace(formula, smooths=tuple(smooths), groups=tuple(groups))


def covariate_columns(formulas: Iterable[Formula]) -> tuple[str, ...]:
    return _columns(covariate for formula in formulas for covariate in formula.covariates())


def group_columns(formulas: Iterable[Formula]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for formula in formulas for name in formula.group_columns()))


def model_columns(formulas: Sequence[Formula]) -> tuple[str, ...]:
    """All that a model reads; the first formula has its response."""
    mean, terms = formulas[0], covariate_columns(formulas) + group_columns(formulas)
    return mean.response.columns + terms + (mean.serial.columns if mean.serial else ())


def interacting(formula: Formula, named: Collection[str], with_effects: bool) -> set[str]:
    """The other columns that share a term with one of these."""
    terms = [*formula.terms, *((offset,) for offset in formula.offsets)]
    terms += [(*s.covariates, *filter(None, [s.by])) for s in formula.smooths]
    columns = [{name for factor in term for name in factor.columns} for term in terms]
    for group in formula.groups if with_effects else ():
        alone = replace(formula, terms=(), offsets=(), groups=(group,))
        scaled = [s for s in formula.smooths if s.label in alone.referred()]
        alone = replace(alone, smooths=tuple(scaled))
        columns.append({*alone.covariate_columns(), *alone.group_columns()})
    return {name for term in columns if term & set(named) for name in term} - set(named)


def term_text(expression: Expression) -> str:
    return as_written(expression.value) if expression.kind == "column" else expression.label


def product_label(term: Product) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def factors_of(terms: Iterable[Product]) -> tuple[Expression, ...]:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _columns(expressions: Iterable[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for item in expressions for name in item.columns))

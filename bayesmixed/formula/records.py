"""What a formula says, as frozen records that know nothing of the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any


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
        return tuple(dict.fromkeys(name for part in self.arguments for name in part.columns))

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


# A parametric term is a product of expressions. The empty product is the intercept.
Product = tuple[Expression, ...]


@dataclass(frozen=True)
class SmoothSpec:
    """A penalised term, such as ``s(x, k=10)``; its label leaves the options out."""

    label: str
    kind: str
    covariates: tuple[Expression, ...]
    options: dict[str, Any]
    by: Expression | None = None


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
class Formula:
    text: str
    response: Expression
    terms: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]
    groups: tuple[GroupSpec, ...]
    offsets: tuple[Expression, ...]

    def covariate_columns(self) -> tuple[str, ...]:
        """The columns behind the predictor, grouping factors apart."""
        return _columns(self._covariates())

    def group_columns(self) -> tuple[str, ...]:
        return _columns(factor for group in self.groups for factor in group.factors)

    def _covariates(self) -> Iterator[Expression]:
        random = [term for group in self.groups for bar in group.bars for term in bar.terms]
        for term in (*self.terms, *random):
            yield from term
        curves = [bar.curve for group in self.groups for bar in group.bars if bar.curve]
        for smooth in (*self.smooths, *curves):
            yield from smooth.covariates
            if smooth.by:
                yield smooth.by
        yield from self.offsets


def product_label(term: Product) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def _columns(expressions: Iterator[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for item in expressions for name in item.columns))

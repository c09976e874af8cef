"""What a model asks of its rows' dependence, with the answers for rows that have none."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes, Parameter, StartingValue
from bayesmixed.populations.normal import Population
from bayesmixed.residuals.protocol import CompiledCorrelation


class Observed(Protocol):
    """The part of a design that the rows' density needs."""

    @property
    def family(self) -> Family: ...

    @property
    def outcomes(self) -> Outcomes: ...

    def row_terms(self, predictor: Array, parameters: Array) -> Any: ...


class Residuals:
    """Rows that are independent, given the coefficients of the normal equations.

    Where a method takes `parameters`, they are all of `Theta.family`.
    """

    are_independent: ClassVar[bool] = True  # else their weights are `Coupled`
    # Whether the likelihood is a product over the rows, given any latent values too.
    factorises: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """Of the term that ties rows together."""
        return ""

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that place a row."""
        return ()

    @property
    def clock(self) -> tuple[str, ...]:
        """Those among them that give its time."""
        return ()

    @property
    def ties(self) -> dict[str, Array]:
        """By the label of what ties them, the sets of dependent observations."""
        return {}

    def clusters(self, name: str) -> tuple[Array, tuple[Any, ...]] | None:
        """If those sets go by this name: each observation's, and their labels."""
        return None

    @property
    def facts(self) -> dict[str, str]:
        """For a summary."""
        return {}

    @property
    def blocks(self) -> list[Any]:
        """The banded blocks that `terms` eliminates."""
        return []

    @property
    def visits(self) -> tuple[Any, ...]:
        """See `Correlation.visits`."""
        return ()

    @property
    def visit_places(self) -> tuple[Array, Array]:
        """If it has visits: each observation's series and visit."""
        raise TypeError("Independent rows have no visits.")

    @property
    def complete_series(self) -> CompiledCorrelation:
        """And the correlation of one series that has them all."""
        raise TypeError("Independent rows have no visits.")

    # The parameters, which follow the family's

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def values(self, parameters: Array) -> Array:
        """Their part of the last axis."""
        return parameters[..., parameters.shape[-1] - len(self.parameters) :]

    def starting_values(self, spread: float) -> list[StartingValue]:
        """`spread` is roughly how far the predictor varies."""
        return []

    def extremes(self, parameters: Array) -> list[Array]:
        """See `Correlation.extremes`."""
        return []

    def derived(self, parameters: Sequence[Any] | Array, math: Any = np) -> dict[str, Any]:
        """See `Correlation.derived`. The parameters lie along the first axis."""
        return {}

    @property
    def derives_correlations(self) -> bool:
        return False

    # The density

    def terms(self, rows: Observed, predictor: Array, parameters: Array) -> Any:
        """The log-density and its derivatives, in the shape of `RowTerms`."""
        return rows.row_terms(predictor, parameters)

    def trace_gradient(
        self, rows: Observed, predictor: Array, parameters: Array, leverage: Any, shift: Any
    ) -> Array:
        """As many of the last `parameter_slopes` as have a closed form."""
        return np.empty(0)

    @property
    def compiled(self) -> CompiledCorrelation:
        return CompiledCorrelation()

    def is_orthogonal(self, family: Family) -> bool:
        """Whether the mean's best coefficients hardly move with the parameters."""
        return family.is_orthogonal

    @property
    def unobserved(self) -> dict[str, Array]:
        """By their name in PyMC, the cells of residuals that only our samplers integrate out."""
        return {}

    # Its special cases

    @property
    def is_unstructured(self) -> bool:
        """Whether it holds every correlation matrix of its visits."""
        return False

    def holds(self, other: "Residuals") -> bool:
        """Whether the other is a case of it, at which all of its parameters are identified."""
        return other.are_independent

    def splits(self, units: Array) -> bool:
        """Whether the observations of some series lie in several of these units."""
        return False

    def absorbs_intercepts(self, codes: Array) -> bool:
        """Whether it can mimic a random intercept of these levels of the design's rows."""
        return False

    # What it cannot do

    @property
    def obstacles(self) -> dict[str, str]:
        """The calls and options that cannot take it, each with the cause and the cure."""
        return {}

    def obstacle_to(self, call: str) -> str | None:
        cause = self.obstacles.get(call)
        return cause and f"{call} cannot take {self.label}: {cause}"

    def require(self, call: str) -> None:
        if obstacle := self.obstacle_to(call):
            raise ValueError(obstacle)

    def check_fitted(
        self, population: type[Population], factors: Iterable[tuple[str, Array]]
    ) -> None:
        """Refuse a model that cannot be fitted, given each grouping factor's name and codes."""

    def check_rows(self, family: Family, weights: Array) -> None:
        """Refuse rows that have no density."""

    def check_left_out(self, units: Array, call: str) -> None:
        """Refuse units of observations that the call could not score apart from the others."""


INDEPENDENT = Residuals()

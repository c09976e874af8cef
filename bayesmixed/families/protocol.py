"""What every family offers. Code elsewhere asks for these capabilities, never for a name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesmixed.common import Array, FormulaError, listing, suggestion
from bayesmixed.families.links import LINKS, apply_link, inverse_link
from bayesmixed.families.records import Given, Guide, Outcomes, Parameter, Sample
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


@dataclass(frozen=True)
class Family(ABC):
    """A subclass is a family. An instance adds what one model has chosen and found."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the first is the default
    # Of the design's rows: "real", "positive", "count", "binary" or "ordinal".
    support: ClassVar[str]
    kernel: ClassVar[Callable[..., None]]  # see `kernels`
    takes_precision: ClassVar[bool] = False
    # If it is only a mean and a variance, with no distribution: what to use instead.
    quasi_cure: ClassVar[str] = ""
    # The distribution that it gives the effects of the largest grouping factor.
    clusters: ClassVar[str] = "normal"

    link: str
    categories: tuple[Any, ...] = ()  # an ordinal scale, or a binary response's labels
    modelled: tuple[str, ...] = ()  # the parameters that have predictors, in their order

    # Parameters

    @property
    def declared(self) -> tuple[Parameter, ...]:
        """All parameters, in the order in which the kernel takes them."""
        return ()

    def guides(self, sample: Sample) -> dict[str, Guide]:
        """By the name of each declared parameter."""
        return {}

    @cached_property
    def constant_places(self) -> Array:
        """Where among the declared parameters those lie that have one estimate for all rows."""
        marks = [own.held is None and own.name not in self.modelled for own in self.declared]
        return np.flatnonzero(marks)

    @cached_property
    def modelled_places(self) -> Array:
        names = [own.name for own in self.declared]
        return np.array([names.index(name) for name in self.modelled], dtype=np.int64)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that have one estimate for all rows."""
        return tuple(self.declared[place].name for place in self.constant_places)

    def all_parameters(self, constants: Sequence[Any] | Array, varying: Any = ()) -> list[Any]:
        """The declared parameters' values, from the constant ones' and the modelled ones'."""
        values: list[Any] = [own.held for own in self.declared]
        places = (*self.constant_places, *self.modelled_places)
        for place, value in zip(places, (*constants, *varying), strict=True):
            values[place] = value
        return values

    def with_predictors(self, names: Sequence[str]) -> Self:
        """The family in which these parameters have predictors."""
        known = {own.name: own for own in self.declared}
        free = [name for name, own in known.items() if not own.obstacle]
        for name in names:
            if name not in known:
                advice = suggestion(name, free) if free else "It takes one formula only."
                raise FormulaError(f"The {self.name} family has no parameter {name!r}. {advice}")
            if obstacle := known[name].obstacle:
                raise FormulaError(f"{name} of the {self.name} family has no predictor: {obstacle}")
        if repeated := [name for name in dict.fromkeys(names) if list(names).count(name) > 1]:
            raise FormulaError(f"{listing(repeated)} has two formulas. Join their terms in one.")
        return replace(self, modelled=tuple(names))

    # The response

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        """The family with the response's labels, where it has any."""
        if response.calls("cbind"):
            raise FormulaError(f"{response.label} counts successes: use family='binomial'.")
        return self

    @abstractmethod
    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, Array | None]:
        """The checked response, with categories as their positions, and its trials if any."""

    def design_rows(self, y: Array) -> tuple[Array, Array, Array]:
        """The rows that the kernel sees: for each, its observation, which of `threshold_columns`
        it has, and its response."""
        return np.arange(len(y)), np.zeros(len(y), dtype=int), y

    def extremes(self, outcomes: Outcomes) -> Array:
        """1 for the rows that a higher predictor always suits better, −1 for a lower, else 0."""
        return np.zeros(len(outcomes.y))

    # The density, beyond the kernel

    def base_measure(self, outcomes: Outcomes) -> Array:
        """The part of the log-density that depends on the data alone."""
        return np.zeros(len(outcomes.y))

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        """Each row's expected information about the modelled parameters' logarithms, by pairs of
        names. `of_mean` is the entry for the predictor itself. Pairs left out are orthogonal."""
        return {}

    def safe_curvature(
        self, outcomes: Outcomes, predictor: Array, score: Array, curvature: Array, expected: Array
    ) -> Array:
        """Positive weights for a Newton step, where the curvature is not positive."""
        return np.maximum(curvature, expected / 4)

    def with_dispersion(self, log_density: Array, outcomes: Outcomes, constants: Array) -> Array:
        """The whole log-density under a dispersion that the kernel leaves out."""
        return log_density

    def noise_share(self, parameters: Array, sample: Sample) -> float:
        """The smallest residual deviation over the response's spread, if it can vanish."""
        return np.inf

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        """Working and Pearson residuals."""
        return score / information, score / np.sqrt(information)

    def light_tailed(self) -> "Family | None":
        """If outliers count for little: a family to start from, in which they count in full."""
        return None

    # The distribution

    def mean(self, given: Given) -> tuple[Array, Array | float]:
        """The response's mean, and its slope in the centre. Successes count as a proportion."""
        return given.centre, 1.0

    @abstractmethod
    def variance(self, given: Given) -> Array: ...

    @abstractmethod
    def cdf(self, y: Array, given: Given) -> Array:
        """The chance of a response no larger than y."""

    @abstractmethod
    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        """One response for each centre."""

    @abstractmethod
    def in_pymc(self, given: Given) -> tuple[str, dict[str, Any]]:
        """The name of PyMC's distribution, and its arguments."""

    # The link

    @property
    def link_code(self) -> int:
        return LINKS.index(self.link)

    @property
    def mean_link(self) -> str:
        """The link through which the predictor moves the response's mean."""
        return self.link

    def linked(self, centre: Any) -> Any:
        return apply_link(self.link, centre)

    def unlinked(self, predictor: Array) -> tuple[Array, Array]:
        """The inverse link and its slope, for any shape."""
        flat = np.ascontiguousarray(predictor, dtype=float).ravel()
        centres, slopes = inverse_link(self.link_code, flat)
        return centres.reshape(predictor.shape), slopes.reshape(predictor.shape)

    # Thresholds, which only an ordinal scale has

    @property
    def threshold_labels(self) -> list[str]:
        return []

    @property
    def threshold_columns(self) -> list[str]:
        """The labels of the coefficients that take the intercept's place."""
        return []

    @property
    def threshold_matrix(self) -> Array:
        """Thresholds by constant parameters: what those add to the columns' thresholds."""
        return np.zeros((len(self.threshold_labels), len(self.parameters)))

    def chances(self, below: list[Any]) -> list[Any]:
        """From F at each threshold, each category's chance; for arrays or PyMC's tensors."""
        raise TypeError(f"The {self.name} family has no thresholds.")

    @property
    def takes_specific_effects(self) -> bool:
        """Whether a covariate may have its own coefficient at each threshold."""
        return False

    # What the fitters can make use of

    @property
    def is_normal(self) -> bool:
        """Whether the rows are Gaussian around the predictor, given the other parameters."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether they are, and share one σ."""
        return self.is_normal and not self.modelled

    @property
    def is_logistic(self) -> bool:
        """Whether the predictor is the log odds of each trial's success."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the log-density is concave in the mean's predictor."""
        return self.link == "log"

    @property
    def deviation_place(self) -> int | None:
        """Which declared parameter is a residual deviation in the predictor's units, if any."""
        return None

    @cached_property
    def has_noise(self) -> bool:
        """Whether that deviation is the first of `parameters`."""
        return self.deviation_place in self.constant_places[:1].tolist()

    @property
    def has_dispersion(self) -> bool:
        """Whether some parameter widens the rows, and so could take a pattern for noise."""
        return any(own.held is None for own in self.declared)

    @property
    def parameters_move_mean(self) -> bool:
        """Whether the response's mean depends on any, and so perhaps on a row's precision too."""
        return any(own.moves_mean for own in self.declared)

    @property
    def is_quasi(self) -> bool:
        return bool(self.quasi_cure)

    @property
    def is_continuous(self) -> bool:
        return self.support in ("real", "positive")

    @property
    def is_ordinal(self) -> bool:
        return self.support == "ordinal"

    def require_likelihood(self) -> None:
        if self.is_quasi:
            raise ValueError(
                f"{self.name} has no likelihood, so it serves pql() and boost() only. "
                f"{self.quasi_cure}"
            )

    def draw_where_valid(self, given: Given, rng: np.random.Generator) -> Array:
        """`draw`, with NaN where the centre lies outside the family's domain."""
        valid = np.isfinite(given.centre) & ((given.centre >= 0) | (self.support == "real"))
        drawn = self.draw(given._replace(centre=np.where(valid, given.centre, 0.5)), rng)
        return np.where(valid, drawn, np.nan)

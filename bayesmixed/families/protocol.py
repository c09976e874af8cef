"""What every family offers. Code elsewhere asks for these capabilities, never for a name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesmixed.common import Array, FormulaError, listing, suggestion
from bayesmixed.families.links import LINKS, apply_link, inverse_link
from bayesmixed.families.records import (
    DesignRows,
    Given,
    Outcomes,
    Parameter,
    Response,
    Sample,
    StartingValue,
)
from bayesmixed.families.timeline import Timeline
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


@dataclass(frozen=True)
class Family(ABC):
    """A subclass is a family. An instance adds what one model has chosen and found."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the first is the default
    # Of the design's rows: "real", "positive", "nonnegative", "unit", "count", "binary", "ordinal",
    # "nominal" or "survival".
    support: ClassVar[str]
    kernel: ClassVar[Callable[..., None]]  # see `kernels`
    tail: ClassVar[Callable[..., Any] | None] = None  # see `tails`; censoring needs it
    takes_precision: ClassVar[bool] = False
    pearson_from_moments: ClassVar[bool] = False  # where the standardised score is not Pearson's
    takes_partitions: ClassVar[bool] = (
        False  # it needs only sums of the rows, so they may lie apart
    )
    # Other packages' names for its parameters.
    synonyms: ClassVar[dict[str, str]] = {}
    # If it is only a mean and a variance, with no distribution: what to use instead.
    quasi_cure: ClassVar[str] = ""
    # The distribution that it gives the effects of the largest grouping factor.
    clusters: ClassVar[str] = "normal"
    has_gap_rows: ClassVar[bool] = False  # see `gap_rows`

    link: str
    categories: tuple[Any, ...] = ()  # the response's labels, in their order
    modelled: tuple[str, ...] = ()  # the parameters that have predictors, in their order

    # Parameters

    @property
    def declared(self) -> tuple[Parameter, ...]:
        """All parameters, in the order in which the kernel takes them."""
        return ()

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        """By the name of each declared parameter."""
        return {}

    @cached_property
    def constant_places(self) -> Array:
        """Where among the declared parameters those lie that have one estimate for all rows."""
        marks = [
            parameter.held is None and parameter.name not in self.modelled
            for parameter in self.declared
        ]
        return np.flatnonzero(marks)

    @cached_property
    def modelled_places(self) -> Array:
        names = [parameter.name for parameter in self.declared]
        return np.array([names.index(name) for name in self.modelled], dtype=np.int64)

    @property
    def constants(self) -> list[Parameter]:
        return [self.declared[place] for place in self.constant_places]

    def parameter_of(self, predictor: int) -> Parameter:
        """For any predictor but the mean's."""
        return self.declared[self.modelled_places[predictor - 1]]

    def predictor_name(self, predictor: int) -> str:
        parameter = self.parameter_of(predictor)
        against = f" / {self.categories[0]}" if parameter.is_location else ""
        return f"{parameter.link}({parameter.name}{against})"

    def all_parameters(self, constants: Sequence[Any] | Array, varying: Any = ()) -> list[Any]:
        """The declared parameters' values, from the constant ones' and the modelled ones'."""
        values: list[Any] = [parameter.held for parameter in self.declared]
        places = (*self.constant_places, *self.modelled_places)
        for place, value in zip(
            places, (*constants[: len(self.constant_places)], *varying), strict=True
        ):
            values[place] = value
        return values

    def own_name(self, parameter: str) -> str:
        return self.synonyms.get(parameter, parameter)

    def with_predictors(self, names: Sequence[str]) -> Self:
        """The family in which these parameters have predictors."""
        known = {parameter.name: parameter for parameter in self.declared}
        free = [name for name, place in known.items() if not place.obstacle]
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

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        y, trials = self.read(response, evaluator)
        return Response(y, np.ones(len(y)) if trials is None else trials, precision, weights)

    def design_rows(self, response: Response) -> DesignRows:
        y, trials, precision, _, lower, upper, _ = response
        outcomes = Outcomes(y, trials, precision, lower, upper)
        return DesignRows(np.arange(len(y)), np.zeros(len(y), dtype=int), outcomes)

    def rough_centres(self, outcomes: Outcomes) -> Array:
        """What each row alone says of the centre, for starts and for the priors' scales."""
        return outcomes.y / outcomes.trials

    @property
    def ends(self) -> tuple[float, float]:
        """The response lies above the first, and at most at the second."""
        bounded = {"count": (-1.0, np.inf), "positive": (0.0, np.inf), "unit": (0.0, 1.0)}
        return bounded.get(self.support, (-np.inf, np.inf))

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
        """Positive weights for a Newton step, where the curvature is not positive. Beside other
        predictors' information, less than the mean's whole might not be positive together."""
        return np.maximum(curvature, expected if self.modelled else expected / 4)

    def share_of_weight(
        self,
        outcomes: Outcomes,
        parameters: Array,
        density: Array,
        curvature: Array,
        expected: Array,
    ) -> Array | float:
        """How far a row, as it was observed, confines the mean, as a fraction of its usual
        weight."""
        return 1.0

    def with_dispersion(self, log_density: Array, outcomes: Outcomes, constants: Array) -> Array:
        """The whole log-density under a dispersion that the kernel leaves out."""
        return log_density

    def dispersion(self, constants: Array) -> float:
        """The φ of a generalised linear model, if it is constant; else 1."""
        return float(constants[0] ** 2) if self.is_normal and self.has_noise else 1.0

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        """The smallest residual sd over the response's spread, if it can vanish."""
        return np.inf

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        """Working and Pearson residuals."""
        if self.pearson_from_moments:
            gaps = y / given.trials - self.mean(given)[0]
            return score / information, gaps / np.sqrt(self.variance(given))
        sign = -1 if self.link == "inverse" else 1  # that link's mean falls as its predictor rises
        return score / information, sign * score / np.sqrt(information)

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

    def residual_cdf(self, y: Array, given: Given) -> Array:
        """For quantile residuals: `cdf`, or else that of a surrogate with the same moments."""
        return self.cdf(y, given)

    @abstractmethod
    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        """One response for each centre."""

    @abstractmethod
    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        """The name of PyMC's distribution, and its arguments. `math` has the tensors' functions."""

    # The link

    @property
    def link_code(self) -> int:
        return LINKS.index(self.link)

    @property
    def mean_link(self) -> str:
        """The link through which the predictor moves the response's mean."""
        return self.link

    @property
    def mean_scale(self) -> str:
        """The link on whose scale that mean is unbounded."""
        return self.mean_link.removeprefix("truncated ")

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
    def stages(self) -> int:
        """How many kinds of rows have thresholds of their own."""
        return len(self.threshold_columns)

    @property
    def threshold_loadings(self) -> Array:
        """Thresholds by `threshold_columns`."""
        return np.eye(len(self.threshold_labels))

    @property
    def threshold_matrix(self) -> Array:
        """Thresholds by constant parameters: what those add to the columns' thresholds."""
        return np.zeros((len(self.threshold_labels), len(self.constants)))

    def chances(self, below: list[Any]) -> list[Any]:
        """From F at each threshold, each category's chance; for arrays or PyMC's tensors."""
        raise TypeError(f"The {self.name} family has no thresholds.")

    def category_chances(self, parameters: list[Any]) -> list[Any]:
        """The same for unordered categories, from their parameters."""
        raise TypeError(f"The {self.name} family has no unordered categories.")

    @property
    def threshold_starts(self) -> Array:
        """For each of the `threshold_columns`: how far it starts from the others' common level."""
        return np.zeros(len(self.threshold_columns))

    def with_specific_effects(self) -> "Family":
        """The family in which a covariate may have its own coefficient at each threshold."""
        raise FormulaError(
            f"cs() needs family='cumulative' or 'sequential', and not {self.name}. Drop the cs()."
        )

    def gap_rows(self, outcomes: Outcomes) -> Array:
        """Marks the rows whose predictor is a difference of thresholds, which the terms that all
        thresholds share do not move."""
        return np.zeros(len(outcomes.y), dtype=bool)

    def in_order(self, thresholds: Array) -> Array:
        """Thresholds by draws by rows, as `chances` needs them."""
        return thresholds

    # Intervals of time, which only a hazard has

    @property
    def timeline(self) -> Timeline:
        raise TypeError(f"The {self.name} family has no intervals of time.")

    def with_timeline(self, timeline: Timeline) -> Self:
        raise TypeError(f"The {self.name} family has no intervals of time.")

    @property
    def intervals(self) -> int:
        return len(self.timeline) if self.is_hazard else 0

    # What the fitters can make use of

    @property
    def is_normal(self) -> bool:
        """Whether the rows are Gaussian around the predictor, given the other parameters."""
        return False

    @property
    def is_homoscedastic(self) -> bool:
        """Whether they are, with one σ."""
        return self.is_normal and not self.modelled

    @property
    def correlates_residuals(self) -> bool:
        """Whether a row is its centre plus a residual, which may be correlated with others."""
        return False

    @property
    def is_orthogonal(self) -> bool:
        """Whether the mean's best coefficients hardly move with the family's parameters."""
        is_skewed = self.is_censored or self.laplace_by_curvature
        return not (self.is_ordinal or is_skewed)

    @property
    def is_canonical(self) -> bool:
        """Whether the curvature in all predictors is the information."""
        return False

    @property
    def laplace_by_curvature(self) -> bool:
        """Whether Laplace's approximation takes the observed curvature, though a row's may be
        negative. Else it takes `RowTerms.weight`."""
        return False

    @property
    def has_ambiguous_zeros(self) -> bool:
        """Whether a zero can come from the mean or from another part of the model."""
        return False

    @property
    def is_multimodal(self) -> bool:
        """Whether an effect's posterior can have a peak for each account of its rows."""
        return self.has_ambiguous_zeros or self.light_tailed() is not None

    def exponential_rows(self, outcomes: Outcomes) -> Array:
        """Marks those whose log-density is linear in the predictor and in its exponential."""
        return np.zeros(len(outcomes.y), dtype=bool)

    @property
    def is_logistic(self) -> bool:
        """Whether the predictor is the log odds of each trial's success."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the log-density is concave in the mean's predictor."""
        return self.link == "log"

    @property
    def sd_place(self) -> int | None:
        """Which declared parameter is a residual sd in the predictor's units, if any."""
        return None

    @cached_property
    def has_noise(self) -> bool:
        """Whether that sd is the first of `constants`."""
        return self.sd_place in self.constant_places[:1].tolist()

    @property
    def has_dispersion(self) -> bool:
        """Whether some parameter widens the rows, and so could take a pattern for noise."""
        return any(parameter.held is None for parameter in self.declared)

    @property
    def parameters_move_mean(self) -> bool:
        """Whether the response's mean depends on any, and so perhaps on a row's precision too."""
        return any(parameter.moves_mean for parameter in self.declared)

    @property
    def is_quasi(self) -> bool:
        return bool(self.quasi_cure)

    @property
    def is_continuous(self) -> bool:
        return self.support in ("real", "positive", "nonnegative", "unit", "survival")

    @property
    def has_atom(self) -> bool:
        """Whether a continuous response is exactly zero with some probability."""
        return False

    @property
    def is_censored(self) -> bool:
        return False

    @property
    def is_hazard(self) -> bool:
        """Whether the predictor is the log hazard, and so changes with time."""
        return self.support == "survival"

    @property
    def is_nominal(self) -> bool:
        return self.support == "nominal"

    @property
    def has_categories(self) -> bool:
        """Whether a prediction is a chance for each category."""
        return self.is_ordinal or self.is_nominal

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

"""The families, and the links and parameters of each."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array, check_choice
from bayesmixed.families import density
from bayesmixed.families.large import LARGE, reduced_log_factorial
from bayesmixed.families.links import LINKS, inverse_link


class RowTerms(NamedTuple):
    log_density: Array
    score: Array
    curvature: Array  # the negative second derivative in the predictor
    weight: Array  # the curvature where that is always positive, and else its expectation
    information: Array
    parameter_gradient: Array


@dataclass(frozen=True)
class Family:
    name: str
    code: int
    support: str  # "real", "positive", "count", "binary" or "ordinal"
    links: tuple[str, ...]
    parameters: tuple[str, ...] = ()  # all positive
    link: str = ""
    categories: tuple[Any, ...] = ()  # an ordinal scale, or a binary response's labels

    @property
    def link_code(self) -> int:
        return LINKS.index(self.link)

    @property
    def is_linear(self) -> bool:
        """Whether the rows are Gaussian around the predictor, given their clusters' weights."""
        return self.code == density.GAUSSIAN and self.link == "identity"

    @property
    def has_noise(self) -> bool:
        """Whether the first parameter is a residual deviation in the predictor's units."""
        return self.parameters[:1] == ("sigma",) and self.link == "identity"

    @property
    def is_continuous(self) -> bool:
        return self.support in ("real", "positive")

    @property
    def is_ordinal(self) -> bool:
        return self.support == "ordinal"

    @property
    def is_concave(self) -> bool:
        if self.support == "real":
            return self.is_linear
        return self.link == "log" or self.support in ("binary", "ordinal")

    @property
    def threshold_labels(self) -> list[str]:
        pairs = zip(self.categories, self.categories[1:], strict=False)
        return [f"threshold[{lower}|{upper}]" for lower, upper in pairs]

    def with_categories(self, categories: tuple[Any, ...]) -> "Family":
        gaps = [f"gap[{category}]" for category in categories[1:-1] if self.name == "cumulative"]
        return replace(self, categories=categories, parameters=tuple(gaps))

    def terms(self, y: Array, trials: Array, predictor: Array, parameters: Array) -> RowTerms:
        """The rows' terms, without `base_measure`."""
        out = density.row_terms(self.code, self.link_code, y, trials, predictor, parameters)
        weight = out[density.CURVATURE if self.is_concave else density.INFORMATION]
        log_density, score, curvature, information = out[: density.PARAMETERS]
        return RowTerms(
            log_density, score, curvature, weight, information, out[density.PARAMETERS :]
        )

    def base_measure(self, y: Array, trials: Array) -> Array:
        """The part of the log-density that depends on the data alone."""
        if self.code == density.GAUSSIAN:
            return np.log(trials / (2 * np.pi)) / 2
        if self.support == "count":
            return -np.where(y > LARGE, reduced_log_factorial(y), special.gammaln(y + 1))
        if self.code == density.BINOMIAL:
            whole, hits, misses = map(reduced_log_factorial, (trials, y, trials - y))
            direct = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
            return np.where(trials > LARGE, whole - hits - misses, direct)
        return -np.log(y) if self.code == density.GAMMA else np.zeros(len(y))

    def mean(self, predictor: Array) -> tuple[Array, Array]:
        """The inverse link and its slope, for any shape."""
        flat = np.ascontiguousarray(predictor, dtype=float).ravel()
        means, slopes = inverse_link(self.link_code, flat)
        return means.reshape(predictor.shape), slopes.reshape(predictor.shape)

    def linked(self, mean: Any) -> Any:
        functions: dict[str, Any] = {"log": np.log, "inverse": np.reciprocal, "sqrt": np.sqrt}
        functions |= {"logit": special.logit, "probit": special.ndtri, "identity": np.positive}
        return functions.get(self.link, lambda p: np.log(-np.log1p(-p)))(mean)


_BINARY = ("logit", "probit", "cloglog")
_COUNT = ("log", "sqrt", "identity")
FAMILIES = {
    family.name: family
    for family in (
        Family("gaussian", density.GAUSSIAN, "real", ("identity", "log"), ("sigma",)),
        Family("student", density.STUDENT, "real", ("identity",), ("sigma", "nu")),
        Family("cluster_t", density.GAUSSIAN, "real", ("identity",), ("sigma", "nu")),
        Family("bernoulli", density.BINOMIAL, "binary", _BINARY),
        Family("binomial", density.BINOMIAL, "binary", _BINARY),
        Family("poisson", density.POISSON, "count", _COUNT),
        Family("quasipoisson", density.POISSON, "count", _COUNT, ("phi",)),
        Family("negbinomial", density.NEGATIVE_BINOMIAL, "count", _COUNT, ("alpha",)),
        Family("gamma", density.GAMMA, "positive", ("log", "inverse", "identity"), ("alpha",)),
        Family("cumulative", density.CUMULATIVE, "ordinal", _BINARY),
        Family("sequential", density.STOPPING, "ordinal", _BINARY),
    )
}


def find_family(name: str, link: str | None = None) -> Family:
    check_choice("family", name, FAMILIES)
    family = FAMILIES[name]
    link = family.links[0] if link is None else link
    check_choice(f"link for the {name} family:", link, family.links)
    return replace(family, link=link)


# A Gaussian whose σ is 1, for working models.
UNIT_NOISE = replace(find_family("gaussian"), parameters=())

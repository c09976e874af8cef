"""Student's t distribution, which is robust to outlying rows."""

from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.gaussian import Gaussian
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.location_scale import LocationScale, row_sd
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes, Parameter, Sample, StartingValue
from bayesmixed.families.tails import Edge, Tail, moving_with_mean
from bayesmixed.numerics.gammas import student_constant, student_density
from bayesmixed.numerics.incomplete import beta_tail, complement

NU = StartingValue(
    8.0, ("Gamma", {"alpha": 2, "beta": 0.1}), information=0.01, spread=0.4, ceiling=40.0
)


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, precision, sigmas, nus = outcomes.y, outcomes.precision, parameters[0], parameters[1]
    sigma, log_sigma, nu = 0.0, 0.0, nus[0]
    constant = student_constant(nu, 1.0)
    for row in range(len(y)):
        if row < len(sigmas):
            sigma, log_sigma = sigmas[row], np.log(sigmas[row])
            if nus[row] != nu:
                nu, constant = nus[row], student_constant(nus[row], 1.0)
        residual, scale = y[row] - predictor[row], precision[row] / sigma**2
        squares = scale * residual**2
        density, out[PARAMETERS + 1, row] = student_density(nu, 1.0, squares, constant)
        weight = (nu + 1) / (nu + squares)
        out[DENSITY, row], out[SCORE, row] = density - log_sigma, weight * residual * scale
        out[CURVATURE, row] = weight * (nu - squares) / (nu + squares) * scale
        out[INFORMATION, row] = (nu + 1) / (nu + 3) * scale
        out[PARAMETERS, row] = (weight * squares - 1) / sigma


@kernel
def _tail(edge: Edge, link: int, predictor: float, sigma: float, nu: float) -> Tail:
    """Half of the chance of a larger |t| is a beta tail at ν/(ν + t²)."""
    rate, residual = np.sqrt(edge.precision) / sigma, edge.bound - predictor
    z = residual * rate
    total = nu + z**2
    log_density = student_density(nu, 1.0, z**2, student_constant(nu, 1.0))[0]
    log_chance = by_nu = 0.0
    if abs(z) > 1e-100:
        log_chance, by_nu = beta_tail(nu / 2, 0.5, nu / total, z**2 / total, 0.5, 0.0, False)
    log_chance -= np.log(2)
    by_nu += np.exp(log_density - log_chance) * abs(z) / (2 * nu)  # through the beta's bound
    if edge.is_above != (z > 0):
        log_chance, by_nu = complement(log_chance, by_nu)
    log_flow, growth = log_density + np.log(rate), (nu + 1) * z / total * rate
    score, curvature = moving_with_mean(edge, log_chance, log_flow, growth, 1.0, 0.0)
    return Tail(log_chance, score, curvature, score * residual / sigma, by_nu)


def _information_about_tails(nu: Array) -> Array:
    """About log ν. For large ν the two terms cancel, and their series takes over."""
    trigammas = special.polygamma(1, nu / 2) - special.polygamma(1, (nu + 1) / 2)
    exact = nu**2 * trigammas / 4 - nu * (nu + 5) / (2 * (nu + 1) * (nu + 3))
    return np.where(nu < 500, exact, (3.5 - (13 - 39.5 / nu) / nu) / nu**2)


class Student(LocationScale):
    name = "student"
    links = ("identity",)
    kernel, tail = staticmethod(_rows), staticmethod(_tail)
    declared = Parameter("sigma"), Parameter("nu")

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        return super().starting_values(sample) | {"nu": NU}

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        nu = parameters[1] if "nu" in self.modelled else parameters[1, :1]
        return {
            ("sigma", "sigma"): 2 * nu / (nu + 3),
            ("sigma", "nu"): -2 * nu / ((nu + 1) * (nu + 3)),
            ("nu", "nu"): _information_about_tails(nu),
        }

    def safe_curvature(
        self, outcomes: Outcomes, predictor: Array, score: Array, curvature: Array, expected: Array
    ) -> Array:
        """EM's weights, which reach the data however many σ away they lie."""
        residuals = outcomes.y - predictor
        return np.divide(score, residuals, out=curvature.copy(), where=residuals != 0)

    def light_tailed(self) -> Family:
        return Gaussian("identity")

    @property
    def laplace_by_curvature(self) -> bool:
        return True

    def variance(self, given: Given) -> Array:
        nu = np.asarray(given.parameters[1])
        with np.errstate(divide="ignore"):
            return row_sd(given) ** 2 * nu / np.maximum(nu - 2, 0)

    def cdf(self, y: Array, given: Given) -> Array:
        return special.stdtr(given.parameters[1], (y - given.centre) / row_sd(given))

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        noise = rng.standard_t(given.parameters[1], given.centre.shape)
        return given.centre + row_sd(given) * noise

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        nu = given.parameters[1]
        return "StudentT", {"nu": nu, "mu": given.centre, "sigma": row_sd(given)}

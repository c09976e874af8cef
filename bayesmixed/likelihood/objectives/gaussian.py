"""The exact likelihood of a linear Gaussian model, from cross-products formed once.

With W = diag(weights·precisions)/σ², H = I + ΛᵀJᵀWJΛ and the penalised sum of squares
S = min (y − JΛw)ᵀW(y − JΛw) + |w|²,

    −log L = N·log σ + ½·log det H + ½·S + constant.

Under ML, the determinant leaves the unpenalised columns out.
"""

from typing import Any

import numpy as np

from bayesmixed.algebra.choice import AnyEquations, AnyFactor, System, choose_system, factorise
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.residuals.weights import Weights, weighted


def residual_sd(theta: Theta) -> float:
    """A working model of known dispersion has no σ of its own."""
    return theta.family[0] if len(theta.family) else 1.0


def refuse_exact_fit(design: Design, misfit: float) -> None:
    if misfit < 1e-11 * design.spread:
        raise DataError(
            f"The terms reproduce {design.structure.formula.response.label} exactly, which leaves "
            "no variance to estimate. Is the response among the covariates?"
        )


def residual_equations(
    design: Design, origin: Array, pool: bool, system: System | None = None
) -> Any:
    """Their response is the residual from these coefficients of the matrix."""
    rows, system = design.rows, system or choose_system(design)
    columns = design.columns(origin)
    residuals = design.y - rows.offset - rows.matrix @ origin
    return system.equations(columns, design.precisions, residuals, pool=pool)


class GaussianLikelihood:
    """The likelihood of the variances, with the penalised coefficients integrated out.

    If `restricted`, so are the others, under a flat prior or under `prior`; if not, they are at
    their best values.
    """

    def __init__(self, design: Design, equations: AnyEquations, restricted: bool) -> None:
        self.design, self.equations, self.restricted = design, equations, restricted
        self.origin = np.zeros(design.structure.width)  # the response is the residual from these
        self.prior: Array | None = None
        self.total = design.weights.sum()
        self.weights: Weights = design.precisions[None, None]

    @classmethod
    def of(
        cls, design: Design, restricted: bool, prior: NormalPrior | None
    ) -> "GaussianLikelihood":
        structure, rows, weights = design.structure, design.rows, design.precisions
        # Working on residuals keeps a large mean or trend from eating the digits of the squares.
        root, origin = np.sqrt(weights), np.zeros(structure.width)
        free = rows.matrix[:, structure.unpenalised] * root[:, None]
        origin[structure.unpenalised] = np.linalg.lstsq(
            free, (design.y - rows.offset) * root, rcond=None
        )[0]
        if prior is None:
            refuse_exact_fit(design, np.abs(design.y - rows.offset - rows.matrix @ origin).max())
        system = choose_system(design)
        likelihood = cls(design, residual_equations(design, origin, True, system), restricted)
        likelihood.origin = origin
        likelihood.prior = None if prior is None else system.prior_gram(prior, origin)
        return likelihood

    @property
    def flat_count(self) -> int:
        return (
            self.design.structure.unpenalised.sum() if self.restricted and self.prior is None else 0
        )

    def factor(self, theta: Theta) -> AnyFactor:
        root = PriorRoot.of(self.design.structure, theta)
        return factorise(self.equations, root, residual_sd(theta) ** -2, self.prior)

    def dense_factor(self, theta: Theta) -> Factor:
        """For the fitters that ask for dense equations."""
        factor = self.factor(theta)
        assert isinstance(factor, Factor)
        return factor

    def squares(self, factor: AnyFactor) -> float:
        """The factor's penalised sum of squares, from the rows if that is more exact."""
        if not factor.loses_digits:
            return factor.squares
        design = self.design
        residuals = design.y - self.fitted(self._coefficients(factor))
        return residuals @ weighted(self.weights, residuals) * factor.scale + factor.penalty

    def fitted(self, coefficients: Array) -> Array:
        return self.design.predictor(coefficients)

    def _coefficients(self, factor: AnyFactor) -> Array:
        coefficients = factor.coefficients()
        coefficients[: len(self.origin)] += self.origin
        return coefficients

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        sigma, count = residual_sd(theta), self.total
        integrated = fitted = self.factor(theta)
        if not self.restricted:
            held = fitted.root.holding(self.design.structure.unpenalised)
            integrated = factorise(self.equations, held, fitted.scale)
        squares = self.squares(fitted)
        value = count * np.log(sigma) + (integrated.log_determinant + squares) / 2
        value -= self.design.base_measure + self.flat_count / 2 * np.log(2 * np.pi)
        smooth, roots = integrated.gradient(fitted)  # type: ignore[arg-type]

        # Scaling σ and every prior sd by t adds (N − p)·log t and divides the squares by
        # t², which leaves the slope in σ as the remainder.
        slope = count - self.flat_count - squares
        slope -= smooth @ (theta.penalty * self.design.structure.are_sds) + np.vdot(
            roots, theta.roots
        )
        if self.prior is not None:
            residual = np.append(-fitted.uneliminated, 1.0)
            slope += residual @ self.prior @ residual - self.design.structure.unpenalised.sum()
            slope += np.vdot(fitted.covariance, self.prior[:-1, :-1])
        return value, Theta.joined(np.full(len(theta.family), slope / sigma), smooth, roots)

    def afresh(self) -> "GaussianLikelihood":
        return self

    def mode(self, theta: Theta) -> Mode:
        factor = self.factor(theta)
        weights = self.design.precisions * factor.scale
        return Mode(self._coefficients(factor), factor, weights, self.design.y)

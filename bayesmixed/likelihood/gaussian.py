"""The exact likelihood of a linear Gaussian model, from cross-products formed once."""

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objective import Mode
from bayesmixed.system.equations import build_equations
from bayesmixed.system.factor import Factor, NormalPrior
from bayesmixed.system.predictor import given_curves
from bayesmixed.system.variances import PriorRoot, Variances


def _sigma(variances: Variances) -> float:
    """A working model of known dispersion has no σ of its own."""
    return variances.family[0] if len(variances.family) else 1.0


class GaussianLikelihood:
    """The likelihood of the variances, with the penalised coefficients integrated out.

    If `restricted`, so are the others, under a flat prior or under `prior`; if not, they are at
    their best values.
    """

    def __init__(self, design: Design, restricted: bool, prior: NormalPrior | None = None) -> None:
        self.design, self.restricted = design, restricted
        structure, rows = design.structure, design.rows
        # Working on residuals keeps a large mean or trend from eating the digits of the squares.
        self.weights = design.weights * design.trials
        root = np.sqrt(self.weights)
        free = rows.matrix[:, structure.unpenalised] * root[:, None]
        self.origin = np.zeros(structure.width)
        self.origin[structure.unpenalised] = np.linalg.lstsq(
            free, (design.y - rows.offset) * root, rcond=None
        )[0]
        residuals = design.y - rows.offset - rows.matrix @ self.origin
        if prior is None and np.abs(residuals).max() < 1e-11 * design.spread:
            raise DataError(
                f"The terms reproduce {structure.formula.response.label} exactly, which leaves no "
                "variance to estimate. Is the response among the covariates?"
            )
        columns = given_curves(structure, rows, self.origin)
        self.equations = build_equations(columns, self.weights, residuals, pool=True)
        self.prior = None if prior is None else prior.gram(structure.joint_size, self.origin)
        self.total = design.weights.sum()
        self.flat_count = structure.unpenalised.sum() if restricted and prior is None else 0

    def factor(self, variances: Variances) -> Factor:
        root = PriorRoot.of(self.design.structure, variances)
        return Factor(self.equations, root, _sigma(variances) ** -2, self.prior)

    def coefficients(self, factor: Factor, noise: Array | None = None) -> Array:
        coefficients = factor.coefficients(noise)
        coefficients[: len(self.origin)] += self.origin
        return coefficients

    def __call__(self, variances: Variances) -> tuple[float, Variances]:
        sigma, count = _sigma(variances), self.total
        integrated = fitted = self.factor(variances)
        if not self.restricted:
            held = fitted.root.holding(self.design.structure.unpenalised)
            integrated = Factor(self.equations, held, fitted.scale)
        squares = fitted.squares
        value = count * np.log(sigma) + (integrated.log_determinant + squares) / 2
        value -= self.design.base_measure + self.flat_count / 2 * np.log(2 * np.pi)
        smooth, roots = integrated.gradient(fitted)

        # Scaling σ and every prior deviation by t adds (N − p)·log t and divides the squares by
        # t², which leaves the slope in σ as the remainder.
        slope = count - self.flat_count - squares
        slope -= smooth @ variances.smooth + np.vdot(roots, variances.roots)
        if self.prior is not None:
            residual = np.append(-fitted.joint, 1.0)
            slope += residual @ self.prior @ residual - self.design.structure.unpenalised.sum()
            slope += np.vdot(fitted.covariance, self.prior[:-1, :-1])
        return value, Variances(np.full(len(variances.family), slope / sigma), smooth, roots)

    def mode(self, variances: Variances) -> Mode:
        factor = self.factor(variances)
        weights = self.weights * factor.scale
        return Mode(self.coefficients(factor), factor, weights, self.design.y)

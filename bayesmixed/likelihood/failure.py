"""Why the arithmetic of a fit broke down, in the data's terms, and what cures it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import singledispatch

import numpy as np

from bayesmixed.algebra.choice import choose_system, factorise
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array, DataError, listing
from bayesmixed.design.checks.magnitudes import light_weights, wide_offset
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import parameter_matrix
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_coefficients

# As fractions of the response's spread: residuals that are only rounding, and that strain the
# digits.
_EXACT, _TINY = 1e-10, 1e-5


@contextmanager
def explained(design: Design, has_priors: bool = False) -> Iterator[None]:
    """Turn a numerical failure into the library's error. Searches overflow and step back, so
    NumPy is silenced; the fitters call `require_finite` on what they return."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        with np.errstate(all="ignore"):
            cause = cause_of_failure(design, has_priors)
        label = design.structure.formula.response.label
        raise DataError(f"The model of {label} could not be fitted. {cause}") from error


def require_finite(*parts: Array | float) -> None:
    if not all(np.isfinite(part).all() for part in parts):
        raise np.linalg.LinAlgError("Some of the fit's numbers are not finite.")


def require_noise(
    design: Design, parameters: Array, converged: bool = True, coefficients: Array | None = None
) -> None:
    """A continuous response that is fitted exactly has a likelihood without a maximum."""
    logarithms = np.empty(0)
    if design.family.modelled:
        coefficients = initial_coefficients(design) if coefficients is None else coefficients
        predictors = design.predictor(coefficients)
        logarithms = predictors.reshape(-1, len(design.y))[1:]
    values = parameter_matrix(design.family, parameters, logarithms)
    fraction = design.family.noise_fraction(values, design.sample)
    if fraction < _EXACT or (fraction < _TINY and not converged):
        raise np.linalg.LinAlgError("The residual variance vanishes.")


@singledispatch
def is_degenerate(design: Design) -> bool:
    """Whether rows to spare are fitted exactly, so that no prior keeps σ from zero."""
    return design.structure.size < design.count and _close_fit(design) is not None


@singledispatch
def cause_of_failure(design: Design, has_priors: bool) -> str:
    family, structure = design.family, design.structure
    if message := wide_offset(design, 20) or light_weights(design) or _close_fit(design):
        return message
    if family.is_nominal:
        return (
            "Some category never occurs where a term would have to estimate it. Merge rare "
            "categories or small levels."
        ) + ("" if has_priors else " The priors of sample() keep the estimates finite.")
    if family.modelled:
        return (
            f"The predictor of {' or '.join(family.modelled)} can run off without limit, as when "
            "the mean fits all rows of one of its levels exactly. Give it fewer terms, or merge "
            "its small levels."
        ) + ("" if has_priors else " The priors of sample() may hold it.")
    if family.link != family.links[0] and family.links[0] != "logit":
        return (
            f"Under the {family.link} link, the best fit takes some rows' means to zero or beyond, "
            f"where the {family.name} family cannot go. Use the {family.links[0]} link."
        )
    if (
        family.support != "real"
        and np.max(design.weights * design.outcomes.trials * design.y) > 1e9
    ):
        return (
            "Its counts or weights are so large that the rows leave almost no doubt about the "
            "groups, and the digits run out. Model its logarithm with the Gaussian family."
        )
    terms = [*structure.smooth_terms, *(group.name for group in structure.groups)]
    return "The data leave some of its coefficients or variances undetermined. Use fewer terms" + (
        f", or simplify those of {listing(terms)}." if terms else "."
    )


def _close_fit(design: Design) -> str | None:
    if not design.family.is_continuous or design.family.is_censored:
        return None
    design = design.with_constant_parameters() if design.family.modelled else design
    structure = design.structure
    for group, codes in zip(structure.groups, design.rows.codes, strict=True):
        means = np.bincount(codes, design.y) / np.bincount(codes)
        repeated = len(codes) > len(means)
        if repeated and np.abs(design.y - means[codes]).max() < _EXACT * design.sample.spread:
            return (
                f"It is constant within each level of {group.name}, which leaves no residual "
                "variance. Keep one row for each level, and remove the random effects."
            )
    fraction = _leftover(design)
    if fraction < _EXACT:
        return (
            "The terms reproduce it exactly, which leaves no residual variance. Is it among the "
            "covariates, or simulated without noise? If there are no more rows than coefficients, "
            "use fewer terms."
        )
    if fraction < _TINY:
        cure = "Subtract the known part of the signal with offset()."
        if structure.groups:
            fixed = " + ".join(f"C({name})" for name in structure.formula.group_columns())
            cure = f"Nothing is shrunk at that ratio, so write {fixed} for the random effects."
        return f"Its residuals are {fraction:.0e} of its spread, and the digits run out. {cure}"
    return None


def _leftover(design: Design) -> float:
    """The residuals' share of the spread, on the link's scale, once next to nothing is shrunk."""
    structure, rows = design.structure, design.rows
    roots = np.zeros(structure.roots_shape)
    for index, group in enumerate(structure.groups):
        roots[index, : len(group.spreads), : len(group.spreads)] = np.diag(1 / group.spreads)
    root = PriorRoot.of(
        structure, Theta.joined(np.empty(0), np.ones(len(structure.penalties)), roots)
    )
    columns = design.columns()
    response = design.family.linked(design.rough_centres) - rows.offset
    residuals, weights = response - design.centre, np.full(len(response), 1e9 / len(response))
    system = choose_system(design)
    try:
        for _ in range(4):
            step = factorise(system.equations(columns, weights, residuals), root).coefficients()
            residuals = residuals - columns.times(step)
    except np.linalg.LinAlgError:
        return 1.0
    return float(np.std(residuals) / np.std(response))

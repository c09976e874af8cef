"""What a model can have that keeps a sampler from it.

Each sampler lists its obstacles. A function's docstring is its row in the manual's table of them,
and its result names the model's instance in an error.
"""

from bayesmixed.algebra.equations import fits_densely
from bayesmixed.likelihood.expansion.peak import largest_effects
from bayesmixed.sampling.kernels.normal_columns import has_independent_priors
from bayesmixed.sampling.protocol import Problem
from bayesmixed.terms.graphs import MAX_DENSE_REGIONS

MAX_QUADRATURE_EFFECTS = 3


def rows_out_of_memory(problem: Problem) -> str | None:
    """A Dask DataFrame"""
    return problem.design.rows_elsewhere


def non_normal_effects(problem: Problem) -> str | None:
    """Effects that are not normal, as under `cluster_t`"""
    population = problem.design.population
    return None if population.is_normal else population.description


def discrete_effects(problem: Problem) -> str | None:
    """Mass points"""
    population = problem.design.population
    return population.description if population.is_discrete else None


def dependent_rows(problem: Problem) -> str | None:
    """Correlated residuals, or a latent process"""
    residuals = problem.design.residuals
    return None if residuals.are_independent else residuals.label


def acceptance_rate(problem: Problem) -> str | None:
    """`target_accept`"""
    return None if problem.settings.target_accept is None else "target_accept, which is for NUTS"


def hyperparameter_other_than_sd(problem: Problem) -> str | None:
    """A smooth or a field with a parameter that is not a standard deviation"""
    structure = problem.design.structure
    if structure.are_sds.all():
        return None
    return structure.hyperparameters[structure.are_sds.argmin()].key


def too_large_for_dense_algebra(problem: Problem) -> str | None:
    """More regions or coefficients than [dense algebra takes](../reference/limits.md#sizes)"""
    structure = problem.design.structure
    for block in structure.sparse_blocks:
        if block.basis.size > MAX_DENSE_REGIONS:
            return f"{block.label}, which has more than {MAX_DENSE_REGIONS} levels"
    if not fits_densely(structure):
        return f"{structure.uneliminated_size} coefficients beside the largest grouping factor's"
    return None


def non_gaussian_rows(problem: Problem) -> str | None:
    """Another family than the Gaussian, a link, censoring, `se()`, or a formula for σ"""
    family = problem.design.family
    if family.is_censored:
        return "censored rows"
    if not family.is_normal:
        return f"the {family.name} family with the {family.link} link"
    if family.modelled:
        return f"a predictor for {family.modelled[0]}"
    return None if family.is_homoscedastic else "known standard errors"


def nonlinear_predictor(problem: Problem) -> str | None:
    """A predictor that is not linear in its coefficients, as under cluster scaling"""
    predictor = problem.design.structure.predictor_map
    return None if predictor.is_linear else predictor.label


def non_normal_priors(problem: Problem) -> str | None:
    """Priors other than the normal on coefficients"""
    return None if problem.priors.all_normal else "priors other than the normal on coefficients"


def many_effects(problem: Problem) -> str | None:
    """More than three effects for each cluster"""
    if largest_effects(problem.design) > MAX_QUADRATURE_EFFECTS:
        return f"more than {MAX_QUADRATURE_EFFECTS} effects for each cluster"
    return None


def correlated_smaller_factor(problem: Problem) -> str | None:
    """Correlated effects of a grouping factor other than the largest"""
    if has_independent_priors(problem.design.structure):
        return None
    return "correlated effects of a grouping factor other than the largest"


def constrained_coefficients(problem: Problem) -> str | None:
    """Coefficients under a constraint, as those of a monotone curve are"""
    return problem.design.structure.predictor_map.constraint or None


def nonlinear_in_smaller_factor(problem: Problem) -> str | None:
    """Cluster scaling by a grouping factor other than the largest"""
    structure = problem.design.structure
    if any(group != structure.order[-1] for group, _ in structure.predictor_map.computed):
        return f"{structure.predictor_map.label} by a grouping factor other than the largest"
    return None

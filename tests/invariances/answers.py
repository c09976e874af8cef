"""What each fitter says about a problem, in the units in which the case was first written."""

import re

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmixed.families.table import find_family
from bayesmixed.fits.posterior import PosteriorFit
from bayesmixed.sampling.kernels.hyper import theta_at, unpack_draws
from bayesmixed.sampling.record import Posterior
from bayesmixed.sampling.start.point import find_start, for_starting, marginal_density

COLUMNS = ["estimate", "se", "lower", "upper"]
MOVING = np.array([1, 0, 1, 1])  # which of them move with an origin


def answers(problem, fit):
    """One table, with a row for each answer."""
    case, units = problem.case, problem.units
    of_y, of_x = units.get("y", 1), units.get("x", 1)
    is_real = case.support == "real"
    link = find_family(case.family).link
    of_link = {"identity": of_y if is_real else 1, "inverse": 1 / of_y}.get(link, 1)

    levels = {"f": list(problem.landmarks.f)}
    if case.support == "survival":
        # An average over rows would be one over spells, and not over people.
        at = problem.asked.iloc[[0]].filter(["x", "f", "u", "stop"])
        slope = fit.slopes("x", at.to_dict("list"))
        contrast = fit.comparisons(levels, at.drop(columns="f").to_dict("list"))
    else:
        slope, contrast = fit.slopes("x", average=True), fit.comparisons(levels, average=True)
    tables = {
        "slope": slope[COLUMNS] * of_x / of_y,
        "contrast": contrast[COLUMNS] / of_y,
        "row": _predictions(problem, fit),
    }
    if re.search(r"\bs\(u, k=6\) \+ \(1 \| g\)", case.formulas) and case.support != "survival":
        # A curve is centred over the rows, so it shows how they were counted.
        category = "1" if case.support == "nominal" else None
        tables["curve"] = fit.curve("s(u)", problem.asked, parameter=category)[COLUMNS] / of_link
    if not any(text in case.formulas for text in ("x:f", "by=x")):
        coefficients = fit.coef().filter(regex=r"(^|_)x$", axis=0)
        tables["coefficient"] = coefficients[COLUMNS] * of_x / of_link

    if is_real:
        tables["least squares"] = fit.comparisons(levels, average="equal")[COLUMNS] / of_y
    # Thresholds are intercepts, and move with the covariates' origins.
    parameters = fit.family_parameters()[COLUMNS].filter(regex="^(?!threshold)", axis=0)
    of_parameter = {
        "sigma": (of_y if is_real else 1) * units.get("p", 1) ** 0.5,
        "ou_range": units.get("t", 1),
    }
    tables["parameter"] = parameters.div([of_parameter.get(p, 1) for p in parameters.index], axis=0)
    return pd.concat({name: table.reset_index(drop=True) for name, table in tables.items()})


def _predictions(problem, fit):
    """Where intervals would be simulated, of the predictor or without the latent process."""
    case = problem.case
    if case.support == "survival":
        table = fit.predict(problem.asked, "link")[COLUMNS]
        return table + np.log(problem.units.get("stop", 1)) * MOVING
    is_latent = case.has_series and case.support != "real"
    table = fit.predict(problem.asked, groups="zero" if is_latent else "conditional")
    if "estimate" not in table:  # the categories' chances, which come without intervals
        chances = table.to_numpy().ravel()
        errors = np.sqrt(chances * (1 - chances) / (10 * len(problem.asked)))
        return pd.DataFrame({"estimate": chances, "se": errors})
    table = table[COLUMNS] - problem.origin * MOVING
    return table / problem.units.get("y", 1)


def posterior_answers(problem):
    """The posterior without its Monte Carlo error, from the density that the samplers start on.

    The variances are taken at their mode and on either side of it, and the coefficients at their
    modes given those. The answers of these three points, and the log density's falls between
    them, depend on every prior.
    """
    model = problem.model()
    design = for_starting(model._design, model._priors, "this test")
    start = find_start(design, model._priors, None)
    density, position = marginal_density(start), start.position
    if len(position):
        position = optimize.minimize(
            lambda position: tuple(-part for part in density(position)),
            position,
            jac=True,
            options={"gtol": 1e-3},
        ).x
    points = position + np.array([[0], [-0.2], [0.2]])
    heights = np.array([density(point)[0] for point in points])
    modes = np.array([start.objective.mode(theta_at(p, start.hyper)).coefficients for p in points])
    theta, freedom = unpack_draws(points, start.hyper), np.zeros(modes.shape[1])
    population = start.population
    if population.weighs_clusters:
        population = population.by_draw(lambda weights: np.tile(weights, (len(points), 1)))
    posterior = Posterior(modes, theta, {}, population, None, freedom, "shaped", 1)
    table = answers(problem, PosteriorFit(design, posterior, model._priors, 0))
    # A shift of one standard error changes a log density by about 1.
    falls = pd.DataFrame({"estimate": heights[0] - heights[1:], "se": 1.0})
    return pd.concat([table[["estimate"]], pd.concat({"log density": falls})])


def fitted_answers(problem, fitter):
    if fitter == "sample":
        return posterior_answers(problem)
    options = {"progress": False} if fitter == "boost" else {}
    fit = getattr(problem.model(), fitter)(**options)
    if fitter == "boost" or problem.case.select:
        return answers(problem, fit)
    # A Wald statistic's root is in standard errors already.
    tests = fit.anova().statistic.filter(["f", "s(u)"] * (not problem.case.uses("x:f"))) ** 0.5
    tests = pd.DataFrame({"estimate": tests.to_numpy(), "se": 1.0})
    return pd.concat([answers(problem, fit), pd.concat({"test": tests})])


def gaps(table, expected, errors):
    """In standard errors. An answer that only one of the tables lacks is infinitely far off."""
    assert table.index.equals(expected.index)
    # A skewed interval's far end moves by more than its estimate.
    reach = expected.sub(expected.estimate, axis=0).abs().assign(se=0) / 2
    scale = reach.fillna(0).clip(lower=errors.fillna(0).clip(lower=1e-9), axis=0)
    distances = ((table - expected).abs() / scale).fillna(np.inf)
    return distances.mask((table == expected) | (table.isna() & expected.isna()), 0)

"""Models drawn at random: any family, link, terms, size, scale, weights, censoring and series."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
from benchmarks.replicate import replicate

FITTERS = ["reml", "ml", "pql", "boost", "sample"]
SEEDS = [*range(16), *range(100, 116)]
FIXED = ["x", "f", "x * f", "poly(t, 2)", "s(x, k=6)", "s(t)", "s(x, by=f, k=5)"]
FIXED += ['s(z, bs="cc", k=6, period=1)', "te(x, t, k=4)", "rw(visit)", 'mrf(h, graph="line")']
RANDOM = ["", "", "(1 | g)", "(1 | g)", "(1 + x | g)", "(1 + x || g)", "(1 | g) + (1 | h)"]
RANDOM += ["(1 | h/g)", "s(u, k=5) + (1 + s(u) | g)", "fs(u, g, k=4)"]
RANDOM += ['(1 | gr(g, dist="mass", points=2))']


class Case(NamedTuple):
    formula: str
    data: pd.DataFrame
    options: dict


def random_case(seed):
    rng = np.random.default_rng(seed)

    def size(low, high, usual=1.0):
        """Mostly the usual one, and else any between these powers of ten."""
        return 10 ** rng.uniform(low, high) if rng.uniform() < 0.35 else usual

    family = str(rng.choice(list(FAMILIES)))
    links = FAMILIES[family].links
    link = str(rng.choice(links)) if rng.uniform() < 0.3 else links[0]
    rows, clusters = int(rng.choice([8, 30, 100, 300])), int(rng.choice([2, 5, 20]))
    data = pd.DataFrame({name: rng.uniform(size=rows) for name in "xtuz"})
    data["g"], data["h"] = rng.integers(clusters, size=rows), rng.integers(4, size=rows)
    data["f"], data["visit"] = rng.choice(list("abc"), rows), rng.integers(6, size=rows)
    signal = data.x + np.sin(5 * data.t) + 0.5 * (data.f == "b")
    signal = size(-2, 0.7) * signal + size(-2, 0.5, 0.5) * rng.normal(size=clusters)[data.g]
    terms = [*rng.choice(FIXED, rng.integers(1, 3), replace=False), rng.choice(RANDOM)]
    if rng.uniform() < 0.2:
        data["o"] = size(0, 3, 0.0) + size(-1, 2, 0.2) * rng.normal(size=rows)
        terms.append("offset(o)")
        signal += (data.o - data.o.mean()).clip(-5, 5)
    response = _add_response(data, family, signal.to_numpy(), size, rng)
    data["x"] = size(-8, 8) * (data.x + size(0, 6, 0.0))

    if (FAMILIES[family].tail and rng.uniform() < 0.25) or family == "cox":
        data["status"] = rng.choice([0, 0, 1, -1][: 3 + (family != "cox")], rows)
        response = "y | cens(status)"
    if family not in ("cox", "categorical") and rng.uniform() < 0.2:
        data["step"] = data.groupby(["g", "h"]).cumcount() * 3 // 2
        terms.append(rng.choice(["ar(step, g:h)", "ar(step, g:h, p=2)", "ou(t, g:h)"]))
    formula = f"{response} ~ {' + '.join(filter(None, terms))}"
    options = {"family": family, "link": link, "select": bool(rng.uniform() < 0.15)}
    if rng.uniform() < 0.3:
        options["repeats"] = np.ceil(size(-4, 6) * rng.choice([0, 0.5, 1, 2, size(0, 5)], rows))
    if "mrf" in formula:
        options["graphs"] = {"line": [(0, 1), (1, 2), (2, 3)]}
    return Case(formula, data, options)


def _add_response(data, family, signal, size, rng):
    support, rows = FAMILIES[family].support, len(signal)
    if support == "real" and FAMILIES[family](FAMILIES[family].links[0]).mean_link == "log":
        support = "positive"
    if family in ("binomial", "beta_binomial"):
        data["n"] = rng.integers(1, 2 + int(size(0, 9, 5)), rows)
        data["y"] = rng.binomial(data.n, special.expit(signal - 0.5))
        return "cbind(y, n - y)"
    if support == "real":
        noise = size(-8, 1, 0.5) * rng.standard_t(rng.choice([2, 30]), rows)
        data["y"] = size(-10, 10) * (size(0, 6) + signal + noise)
    elif support == "unit":
        data["y"] = special.expit((signal + size(-4, 1, 0.5) * rng.normal(size=rows)).clip(-30, 30))
    elif support in ("positive", "nonnegative", "survival"):
        shape = size(-1, 10, 3.0)
        data["y"] = size(-10, 10) * np.exp(signal) * rng.gamma(shape, 1 / shape, rows)
    elif support == "count":
        shape = size(-1, 2, 1e12)
        means = size(-1, 9) * np.exp(signal) * rng.gamma(shape, 1 / shape, rows)
        data["y"] = rng.poisson(means.clip(max=1e12))
    else:
        cuts = [0.5] if support == "binary" else [-0.5, 0.5, 1.5]
        data["y"] = np.digitize(signal + rng.logistic(size=rows), cuts)
    if family.startswith(("zero_inflated", "hurdle")):
        data["y"] *= rng.uniform(size=rows) > size(-2, 0, 0.3)
    return "y"


def fit_by(method, model):
    if method != "sample":
        return getattr(model, method)()
    with warnings.catch_warnings(action="ignore", category=bm.FitWarning):  # the chains are short
        return model.sample(200, 200, 2, seed=1, progress=False)


def is_fitted(case, method):
    """Asserts that the numbers are finite, or else that the error is the library's own."""
    formula, data, options = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.DataWarning)
        warnings.simplefilter("ignore", bm.FitWarning)
        try:
            fit = fit_by(method, bm.Model(formula, data, **options))
        except (bm.DataError, bm.FormulaError) as error:
            assert len(str(error)) > 30
            return False
        except ValueError as error:
            # A fitter that does not serve the model says which one does.
            assert type(error) is ValueError
            assert any(name in str(error) for name in ("ml()", "boost()")), error
            return False
        fitted = data[options.get("repeats", np.ones(len(data))) > 0]
        own = {"parameter": fit._structure.predictors[-1].parameter}  # a category's, if any
        tables = [fit.coef(), fit.family_parameters(), fit.edf, fit.predict(fitted, "link", **own)]
        tables += [fit.covariance(group.name, **own) for group in fit._structure.groups]
    for table in tables:
        assert np.isfinite(table.to_numpy(float)).all(), (formula, table)
    return True


def _by_all_fitters(position):
    return {method: is_fitted(random_case(SEEDS[position]), method) for method in FITTERS}


def table(executor):
    """It stops at the first model that gives neither finite numbers nor a proper refusal."""
    fitted = replicate(executor, len(SEEDS), _by_all_fitters).sum()
    return pd.DataFrame({"fitter": FITTERS, "fitted": fitted, "refused": len(SEEDS) - fitted})

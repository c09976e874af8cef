"""Each section of the record of the release, as a function that describes the imported package."""

from functools import partial
from pathlib import Path

import descriptions as describe
import pymc as pm
import released_choices as choices
from descriptions import table, within
from released_models import CASES, DATA, GRAPH, SAVED, fit_of, model_of, sample

import bayesmixed as bm

SIMULATIONS = {
    **{name: {} for name in ("additive", "bernoulli_additive", "bernoulli_linear")},
    **{name: {} for name in ("poisson_additive", "poisson_linear", "scaled")},
    "surfaces": {"clusters": 2},
}
# For a positive, a real and a correlation parameter. The mark tells each from any default.
MARKED_PRIORS = (
    lambda mark: bm.Prior("Exponential", lam=mark),
    lambda mark: bm.Prior("Laplace", b=mark),
    lambda mark: bm.Prior("LKJ", eta=mark),
)


def names():
    found = describe.members("bayesmixed", bm, bm.__all__)
    for module in ("blocks", "plots", "simulate"):
        found |= describe.members(module, getattr(bm, module), getattr(bm, module).__all__)
    likelihood, posterior = fit_of("curves", "reml"), fit_of("curves", "sample")
    returned = {
        "Model": model_of("curves"),
        "Prior": bm.Prior("Normal"),
        "likelihood fit": likelihood,
        "boosting fit": fit_of("curves", "boost"),
        "posterior fit": posterior,
        "Diagnosis": posterior.diagnose(),
        "Report": likelihood.summary(),
        "Comparison": bm.compare({"reml": likelihood}),
        "CrossValidation": bm.cross_validate(model_of("gamma"), folds=2, progress=False),
        "Simulation": bm.simulate.additive(seed=0),
    }
    for title, value in returned.items():
        found |= describe.members(title, value)
    diagnosis = posterior.diagnose()
    found["bool(Diagnosis)"] = {"is ok": bool(diagnosis) == diagnosis.ok}
    found["hash(Prior)"] = {"by value": len({bm.Prior("Normal"), bm.Prior("Normal")}) == 1}
    # The docs offer no other member of a basis.
    return found | describe.members("basis", bm.blocks.spline_basis(DATA.x), ["columns"])


def simulations():
    found = {}
    for name, options in SIMULATIONS.items():
        made = getattr(bm.simulate, name)(seed=0, **options)
        found[name] = {"formula": made.formula, "family": made.family}
        for member in ("data", "predictor", "components", "coefficients"):
            found[f"{name}: {member}"] = table(getattr(made, member))
    return found


def common_tables(fit, groups, smooths):
    summary = fit.summary()
    tables = {"edf": fit.edf}
    methods = ["coef", "family_parameters", "predict", "predict_draws", "residuals"]
    if summary.facts["Family"].startswith("cluster_t"):
        methods += ["cluster_weights"]
    if "Mass points" in summary.tables:
        methods += ["mass_points", "class_probabilities"]
    tables |= {f"{method}()": getattr(fit, method)() for method in methods}
    for group in groups:
        tables[f"covariance({group!r})"] = fit.covariance(group)
        tables[f"random_effects({group!r})"] = fit.random_effects(group)
    tables |= {f"curve({term!r})": fit.curve(term) for term in smooths}
    found = {subject: table(value) for subject, value in tables.items()}
    return found | within("summary()", describe.report(summary))


def posterior_labels(fit):
    fit.add_groups("log_likelihood", "posterior_predictive")
    found = {"diagnose().table": table(fit.diagnose().table)}
    return found | within("idata", describe.idata(fit.idata))


def fit_labels(name, fitter):
    case, fit = CASES[name], fit_of(name, fitter)
    found = common_tables(fit, case.groups, case.smooths)
    if fitter == "reml" and case.has_tests:
        found["test()"] = table(fit.test(draws=10))
    if fitter == "boost":
        # The number of steps is a result, not a label.
        found["at_step(0).path"] = table(fit.at_step(0).path)
        found["path"] = table(fit.path[:1])
    if fitter == "sample":
        found |= posterior_labels(fit)
        if case.smooths:
            found["effect_sizes()"] = table(fit.effect_sizes())
        if case.options.get("select"):
            found["inclusion()"] = table(fit.inclusion())
    return found


def keys_replaced_by(case, alias):
    for marked in MARKED_PRIORS:
        try:
            printed = describe.printed_priors(case.model({alias: marked(7)}))
        except ValueError:
            continue
        return sorted(key for key, text in printed.items() if text == repr(marked(7)))
    return []


def prior_keys(name):
    case, printed = CASES[name], describe.printed_priors(model_of(name))
    positive, real, correlation = MARKED_PRIORS
    given = {
        key: {"Normal": real, "LKJ": correlation}.get(text.split("(")[0], positive)(mark)
        for mark, (key, text) in enumerate(printed.items(), start=7)
    }
    replaced = describe.printed_priors(case.model(given))
    return {
        "repr: facts": {"names": sorted(describe.printed_facts(model_of(name)))},
        "repr: prior keys": {"names": sorted(printed)},
        "priors": {"names": sorted(key for key in given if replaced[key] == repr(given[key]))},
        **{
            f"priors: {alias}": {"replaces": keys_replaced_by(case, alias)}
            for alias in case.prior_aliases
        },
    }


def model_labels(name):
    found = prior_keys(name)
    for fitter in CASES[name].fitters:
        found |= within(fitter, fit_labels(name, fitter))
    for form in CASES[name].spline_forms:
        found |= within(f"to_pymc({form!r})", describe.pymc_model(model_of(name).to_pymc(form)))
    return found


def saved_labels(name):
    fit = bm.load(Path(__file__).parent / "saved" / "version-1" / f"{name}.nc")
    found = common_tables(fit, **SAVED[name])
    return found | (posterior_labels(fit) if name in ("posterior", "robust") else {})


def evaluation():
    found, lines = {}, {"line": bm.Model("y ~ z + grade", DATA), "flat": bm.Model("y ~ 1", DATA)}
    validate = partial(bm.cross_validate, folds=2, progress=False)
    brief = {"sample": {"draws": 10, "tune": 10, "chains": 1}, "boost": {"max_steps": 1}}
    validations = {
        "every method": validate(
            lines["line"], ["sample", "reml", "ml", "pql", "boost"], options=brief
        ),
        "models by cluster": validate(lines, by="grade"),
        "models and methods": validate(lines, ["reml", "ml"]),
    }
    for title, validation in validations.items():
        for member in ("pointwise", "folds", "scores"):
            found[f"cross_validate, {title}: {member}"] = table(getattr(validation, member))
    for name in ("curves", "selection", "cumulative"):
        fits = {fitter: fit_of(name, fitter) for fitter in ("reml", "boost", "sample")}
        comparison = bm.compare(fits, validations["every method"] if name == "curves" else None)
        for member in (
            *("coefficients", "variances", "edf", "selection"),
            *("distances", "seconds", "scores"),
        ):
            found[f"compare, {name}: {member}"] = table(getattr(comparison, member))
    for by in (None, "g"):
        # The result's other members are named by the version of ArviZ.
        pareto_k = fit_of("poisson", "sample").loo(by).pareto_k
        found |= within(f"loo({by!r}).pareto_k", describe.coordinates(pareto_k))
    return found


def blocks():
    x, z, effects = DATA.x, DATA.z, {"Intercept": 1, "z": DATA.z}
    normal, basis = bm.Prior("Normal"), bm.blocks.spline_basis(x, k=5)
    with pm.Model() as model:
        bm.blocks.linear("linear", DATA[["x", "z"]], prior=normal)
        bm.blocks.linear(
            "unlike", DATA[["x", "z"]], prior={"x": normal, "z": bm.Prior("Laplace", b=1)}
        )
        bm.blocks.random_effects("intercepts", DATA.h)
        bm.blocks.random_effects("slopes", DATA.g, effects)
        bm.blocks.random_effects("tied", DATA.g, effects, correlated=False, shared=[0, 0])
        bm.blocks.random_effects("with, comma", DATA.g, effects)
        for form in ("mixed", "random_walk"):
            bm.blocks.penalised(f"penalised_{form}", basis, x, form=form)
            bm.blocks.spline(f"spline_{form}", x, form=form)
            bm.blocks.random_walk(f"walk_{form}", DATA.grade, form=form)
        bm.blocks.spline("by_level", x, by=DATA.f, k=4)
        bm.blocks.surface("surface", x, z, k=4)
        bm.blocks.markov_field("field", DATA.region, GRAPH)
        bm.blocks.free_curves("curves", x, DATA.g, k=4)
    return describe.pymc_model(model)


def prior_draws(name):
    return describe.idata(model_of(name).prior_predictive(draws=2, seed=0))


def added_groups():
    found = {}
    for name, groups in (("surfaces", ("prior",)), ("cumulative", ())):
        # A fresh fit, since the shared ones hold other added groups.
        added = sample(model_of(name)).add_groups(*groups)
        found |= within(
            f"{name}, add_groups({', '.join(map(repr, groups))})", describe.idata(added)
        )
    return found


def plain_sampler():
    fit = sample(model_of("mass points"), sampler="plain")
    return common_tables(fit, ("g",), ()) | posterior_labels(fit)


QUICK = {
    "names": names,
    "choices of family": choices.families,
    "choices of prior": choices.prior_distributions,
    "choices in formulas": choices.formulas,
    "choices of options": choices.options,
    "blocks": blocks,
    "evaluation": evaluation,
    "simulations": simulations,
    **{f"model {name}": partial(model_labels, name) for name in CASES},
    **{f"saved {name}": partial(saved_labels, name) for name in SAVED},
}
COMPILING_PYMC = {
    "add_groups": added_groups,
    "plain sampler": plain_sampler,
    **{
        f"prior_predictive {name}": partial(prior_draws, name)
        for name, case in CASES.items()
        if case.spline_forms
    },
}
SECTIONS = QUICK | COMPILING_PYMC

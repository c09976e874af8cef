"""The values that arguments and formulas accept. A refused choice raises or goes missing."""

import functools

import descriptions as describe
import numpy as np
from matplotlib import pyplot
from released_models import DATA, GRAPH, fit_of, model_of, sample

import bayesmixed as bm

RESPONSES = {
    **dict.fromkeys(("gaussian", "student", "cluster_t", "gamma"), "size"),
    **dict.fromkeys(("poisson", "quasipoisson", "negbinomial"), "count"),
    **dict.fromkeys(("cumulative", "sequential"), "rating"),
    "bernoulli": "answer",
    "binomial": "cbind(k, 5 - k)",
}
LINKS = ("cloglog", "identity", "inverse", "log", "logit", "probit", "sqrt")
DISTRIBUTIONS = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "HalfNormal", "HalfStudentT", "HalfCauchy"),
    *("Exponential", "Gamma", "InverseGamma", "LogNormal", "LKJ"),
)
REQUIRED_PARAMETERS = {
    **dict.fromkeys(("StudentT", "HalfStudentT"), ("nu",)),
    **dict.fromkeys(("Cauchy", "HalfCauchy"), ("beta",)),
    **dict.fromkeys(("Gamma", "InverseGamma"), ("alpha", "beta")),
    "Laplace": ("b",),
    "Exponential": ("lam",),
    "LKJ": ("eta",),
}
FUNCTIONS = (
    *("abs", "sqrt", "square", "exp", "expm1", "log", "log2", "log10", "log1p", "np.log"),
    *("sin", "cos", "tan", "tanh", "floor", "ceil", "scale", "center"),
)
TERMS = (
    *(f"{function}(size)" for function in FUNCTIONS),
    *(f"{function}(x, z)" for function in ("minimum", "maximum", "pmin", "pmax")),
    *("sign(x)", "poly(x, 3)", "C(h)", "factor(h)", "as.factor(h)", "`x`"),
    *("x:z", "f / x", "(x + z + u)^2", "x * z - x:z", "0 + f", "x - 1", "b * x"),
    *("I(x^2)", "I(x**2)", "I(-x / size + 2 * z)", "I(x > 0 & f == 'low' | z <= 0)"),
    *("I(x >= 0 & f != 'low' | z < 0)", "I(b == TRUE)", "I(b == False)"),
    *(f"s(x, k=6, bs='{basis}')" for basis in ("ps", "os", "trunc", "radial", "cc")),
    *("s(x, bs='cc', period=2)", "s(x, bs='cc', period=[-1, 1])", "s(x, degree=2, order=1)"),
    *("s(x, knots='quantile')", "s(x, knots=[-0.5, 0, 0.5])", "s(x, by=b)", "s(x, by=C(b))"),
    *("te(x, z, k=[4, 5], neighbours=8)", "te(x, z, k=4, knots='quantile', by=f)"),
    *("mrf(region, graph='map', by=f)", "rw(rating)", "rw(grade, order=2, by=f)"),
    *(
        "fs(x, g, bs='cc', period=2)",
        "(0 + x | g)",
        "(1 | g:f)",
        "(1 | g) + (1 | h)",
        "(1 + f || g)",
    ),
    *(f"(1 + x | gr(g, cov='{cov}'))" for cov in ("identity", "diagonal", "unstructured")),
    "(1 | gr(g, dist='mass', points=2))",
)
SPLINE_DEFAULTS = "degree=3, order=2, knots='equal'"
SPELT_OUT = {
    "s(x)": f"s(x, k=20, {SPLINE_DEFAULTS}, bs='ps')",
    "te(x, z)": f"te(x, z, k=7, {SPLINE_DEFAULTS}, neighbours=4)",
    "fs(x, f)": f"fs(x, f, k=8, {SPLINE_DEFAULTS}, bs='ps')",
    "rw(grade)": "rw(grade, order=1)",
    "(1 + z | gr(g))": "(1 + z | gr(g, cov='unstructured', dist='normal'))",
}


def accepts(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except ValueError:
        return False
    return True


def families():
    found = {}
    for family, response in RESPONSES.items():
        model = functools.partial(bm.Model, f"{response} ~ z + (1 | g)", DATA, family)
        found[f"{family} links"] = {"names": [link for link in LINKS if accepts(model, link)]}
        found[f"{family} by default"] = {"printed": describe.printed_facts(model())["Family"]}
    return found


def prior_distributions():
    found, model = {}, functools.partial(bm.Model, "y ~ z + (1 + z | g)", DATA)
    for name in DISTRIBUTIONS:
        required = dict.fromkeys(REQUIRED_PARAMETERS.get(name, ()), 3.0)
        prior = bm.Prior(name, **required)
        assert prior == bm.Prior(prior.name, **prior.parameters)
        defaults = {key: value for key, value in prior.parameters.items() if key not in required}
        found[name] = {"required": sorted(required), "names": sorted(prior.parameters)}
        found |= {f"{name}({key}=)": {"default": value} for key, value in defaults.items()}
        suited = [key for key in ("cor(g)", "sigma", "z") if accepts(model, priors={key: prior})]
        found[f"{name} suits"] = {"names": suited}
    return found


def formulas():
    def model(term):
        return bm.Model(f"wiggly ~ {term}", DATA, graphs={"map": GRAPH} if "mrf" in term else None)

    found = {term: {"names": sorted(describe.printed_priors(model(term)))} for term in TERMS}
    for short, full in SPELT_OUT.items():
        first, second = (model(term).reml().residuals() for term in (short, full))
        found[f"{short} by default"] = {"is": full if np.allclose(first, second) else "other"}
    return found


def options():
    model, fit, found = model_of("selection"), fit_of("curves", "reml"), {}
    for sampler in ("auto", "collapsed", "shaped"):
        posterior = sample(model, sampler=sampler, start=fit_of("selection", "reml"))
        found[f"sample(sampler={sampler!r})"] = describe.table(posterior.coef())
    for name, value in (
        *(("criterion", criterion) for criterion in ("bic", "aic")),
        *(("variance", variance) for variance in ("reml", "em")),
        *(("keep", keep) for keep in ("v", ["v", "s(x)"])),
    ):
        boosted = model.boost(max_steps=1, progress=False, **{name: value})
        found[f"boost({name}={value!r})"] = describe.table(boosted.coef())
    found["ml(points=3)"] = describe.table(model_of("poisson").ml(points=3).coef())
    for name, values in {
        "scale": ("response", "link"),
        "groups": ("conditional", "zero", "marginal"),
        "interval": ("mean", "observation"),
    }.items():
        for value in values:
            for method in ("predict", "predict_draws"):
                predicted = getattr(fit, method)(DATA[:2], **{name: value})
                found[f"{method}({name}={value!r})"] = describe.table(predicted)
    found["curve(at=, derivative=1)"] = describe.table(fit.curve("s(x)", [0, 0.5], derivative=1))
    found["curve(simultaneous=True)"] = describe.table(fit.curve("s(x)", simultaneous=True))

    ordinal = fit_of("cumulative", "reml")
    found["ordinal predict(scale='link')"] = describe.table(ordinal.predict(scale="link"))
    drawn = ordinal.predict_draws(interval="observation")
    found["ordinal predict_draws(interval='observation')"] = describe.table(drawn)
    for groups in ("marginal", "zero"):
        axes = bm.plots.category_probabilities(ordinal, "z", groups=groups)
        found[f"category_probabilities(groups={groups!r})"] = {"axes": axes.size}
    axes = fit.plot("s(x)", level=0.9, rug=False, residuals=True, simultaneous=True)
    found["plot(level=, rug=, residuals=, simultaneous=)"] = {"axes": axes.size}
    pyplot.close("all")
    return found

"""A model for each family, basis and kind of term in the library's tables, with data for it.

An invariance holds whether or not the model is right, so one response serves each support.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg, special

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES, find_family
from bayesmixed.formula.bases import BASES
from bayesmixed.formula.parse import parse_formula

FITTERS = ("reml", "ml", "pql", "boost", "sample")
CLUSTERS, VISITS, REGIONS = 14, 8, 6


@dataclass(frozen=True)
class Case:
    formulas: str  # joined by ";". {cycle} stands for the ends of u's range.
    family: str = "gaussian"
    refused: tuple[str, ...] = ()  # the fitters that do not take it
    anchored: tuple[str, ...] = ()  # the covariates whose zero is part of the model
    precision: str | None = None
    select: bool = False

    def uses(self, name):
        return bool(re.search(rf"\b{name}\b(?!=)", self.formulas))

    @property
    def fitters(self):
        return [fitter for fitter in FITTERS if fitter not in self.refused]

    @property
    def support(self):
        family = find_family(self.family)
        return SUPPORTS.get(family.name, family.support)

    @property
    def has_series(self):
        return bool(parse_formula(self.formulas.format(cycle=[0, 1]).split(";")[0]).serial)


# These families' rows are logarithms, or a hurdle's two parts.
SUPPORTS = {"lognormal": "positive", "hurdle_lognormal": "nonnegative"}
RESPONSES = {"binomial": "y | trials(n)", "beta_binomial": "y | trials(n)"}
RESPONSES |= {"cox": "Surv(start, stop, event)"}
REFUSED = {
    "quasipoisson": ("reml", "ml", "sample"),
    "cluster_t": ("pql", "boost"),
    "categorical": ("pql",),
}
OPTIONS = {"cc": ", period={cycle}", "cp": ", period={cycle}", "ad": ", k=12, m=2"}


def of_family(name, terms="s(u, k=6) + (1 | g)", link=None):
    family = f"{name}(link={link})" if link else name
    return Case(f"{RESPONSES.get(name, 'y')} ~ x + f + {terms}", family, REFUSED.get(name, ()))


def of_terms(terms, family="gaussian", **options):
    return Case(f"{RESPONSES.get(family, 'y')} ~ x + f + {terms}", family, **options)


CASES = {name: of_family(name) for name in FAMILIES}
CASES |= {
    f"{name}, {link}": of_family(name, link=link)
    for name, link in [("gaussian", "log"), ("gamma", "inverse"), ("bernoulli", "cloglog")]
}
CASES |= {f"bs={bs}": of_terms(f"s(u, bs='{bs}'{OPTIONS.get(bs, '')}) + (1 | g)") for bs in BASES}
CASES |= {
    "quantile knots": of_terms("s(u, k=8, knots='quantile')"),
    "no penalty": of_terms("s(u, k=5, fx=TRUE)"),
    "set smoothness": of_terms("s(u, k=8, df=4)", refused=("boost",)),
    "curves by level": of_terms("s(u, k=6, by=f)"),
    "varying coefficient": of_terms("s(u, k=6) + s(u, k=5, by=x)", anchored=("x",)),
    "thin plate": of_terms("s(u, v, k=12)"),
    "te": of_terms("te(u, v, k=4)"),
    "ti": of_terms("s(u, k=6) + s(v, k=5) + ti(u, v, k=3)"),
    "mrf": of_terms("mrf(region, graph='map')"),
    "known covariance": of_terms("(1 | gr(region, cov=A))", refused=("boost",)),
    "rw": of_terms("rw(t) + (1 | g)"),
    "fs": of_terms("s(t, k=5) + fs(t, g, k=4)"),
    "re": of_terms("s(g, bs='re')"),
    "interaction": of_terms("x:f + I(x^2) + offset(o)"),
    "poly": of_terms("poly(u, 3) + scale(v) + I(o / sd(o))"),
    "ns": of_terms("ns(u, 4) + cut(v, quantile(v, 0:3 / 3), include.lowest=T)"),
    "bs": of_terms("bs(u, 5) + dummy(h)"),
    "slopes": of_terms("t + (1 + t | g)"),
    "independent slopes": of_terms("(1 + x || g)", anchored=("x",)),
    "scaled curve": of_terms("s(u, k=6) + (1 + s(u) | g)"),
    "nested": of_terms("(1 | g/half)", "poisson"),
    "crossed": of_terms("(1 | g) + (1 | h)", "bernoulli"),
    "slopes of counts": of_terms("(1 + x | g)", "poisson"),
    "mass points": of_terms("(1 | gr(g, dist='mass', points=2))", refused=("reml", "pql", "boost")),
    "slopes on mass points": of_terms(
        "(1 + x | gr(g, dist='mass', points=2))", refused=("reml", "pql", "boost")
    ),
    "smoothness by GCV": of_terms("s(u, k=8, df='gcv') + (1 | g)", refused=("boost",)),
    "smoothness by AIC": of_terms("s(u, k=8, df='aic')", "poisson", refused=("boost",)),
    "cs": of_terms("cs(v)", "sequential"),
    "cumulative cs": of_terms("cs(v) + (1 | g)", "cumulative"),
    "sigma": of_terms("(1 | g); sigma ~ x + f", refused=("pql",)),
    "zi": of_terms("(1 | g); zi ~ v", "zero_inflated_poisson", refused=("pql",)),
    "precision": of_terms("s(u, k=6) + (1 | g)", precision="p"),
    "selection": of_terms("s(u, k=6) + v", "binomial", select=True),
    "ar": of_terms("ar(t, g)"),
    "ar(2)": of_terms("t + ar(t, g, p=2)"),
    "ou": of_terms("ou(t, g)"),
    "unstr": of_terms("unstr(half, g:pair)"),
    "monotone": of_terms("s(v, k=6, monotone='decreasing') + (1 | g)", refused=("boost",)),
    "latent ar": of_terms("ar(t, g)", "poisson", refused=("pql",)),
    "se": Case("y | se(error) ~ x + f + (1 | g)"),
    "cens": Case("y | cens(status, upper) ~ x + f + (1 | g)"),
    "censored": Case("censored(y, upper, status) ~ x + f", "lognormal"),
    "Surv": Case("Surv(y, event) ~ x + f + (1 | g)", "weibull"),
    "late entry": Case("Surv(entry, stop, event) ~ x + f", "cox"),
    "changing effect": of_terms("s(stop, k=5, by=x)", "cox"),
    "strata": of_terms("s(stop, k=5, by=f)", "cox"),
    "us": of_terms("us(pair | g:half)", refused=("pql",)),
    "cosy": of_terms("cosy(t, g)"),
    "toep": of_terms("toep(t | g)"),
    "ar1h": of_terms("ar1h(t | g)", refused=("pql",)),
    "arma": of_terms("arma(t, g)"),
    "ma": of_terms("ma(t, g, q=2)"),
}


def _response(case, predictor, trials, rng):
    count = len(predictor)
    noise, kept = rng.standard_t(4, count), rng.uniform(size=count) > 0.25
    amounts = np.exp(2 + predictor / 4 + noise / 6)
    latent = predictor + rng.logistic(size=count)
    counts = rng.negative_binomial(4, 4 / (4 + np.exp(1.3 + predictor / 2)))
    chances = special.expit(predictor / 2 + noise / 2)
    return {
        "real": 8 + predictor + noise / 2,
        "positive": amounts,
        "nonnegative": amounts * kept,
        "count": counts * kept if re.match("zero_|hurdle_", case.family) else counts,
        "unit": chances,
        "binary": rng.binomial(trials, chances) if case.uses("trials") else 1 * (latent > 0),
        "ordinal": np.digitize(latent, [-1.5, 0, 1.5]),
        "nominal": np.argmax(np.outer(predictor, [0, 0.6, -0.6]) + rng.gumbel(size=(count, 3)), 1),
        "survival": rng.weibull(1.3, count) * np.exp(-predictor / 2),
    }[case.support]


def rows_for(case):
    """Unbalanced clusters, with gaps in their visits. Some rows stand twice or three times."""
    rng, count = np.random.default_rng(0), CLUSTERS * VISITS
    g, t = np.divmod(np.arange(count), VISITS)
    x, (u, v) = rng.gamma(4, 0.5, count), rng.uniform(size=(2, count))
    f, h = rng.choice(3, count, p=[0.5, 0.3, 0.2]), rng.integers(0, 5, count)
    region, trials = rng.integers(0, REGIONS, count), rng.integers(1, 6, count)
    level, slope = rng.normal(size=(2, CLUSTERS))[:, g]
    parts = {
        "x": 0.8 * (x - 2),
        "f": np.array([-0.6, 0.2, 1.2])[f],
        "g": level * (0.7 + 0.3 * np.sin(2 * np.pi * u) * case.uses("u")),
        "u": 1.2 * np.sin(2 * np.pi * u),
        "v": 3 * u * (v - 0.5) + np.cos(4 * v),
        "t": np.sin(t / 2) + slope * (t - 3) / 5,
        "h": np.cos(2 * h),
        "half": rng.normal(0, 0.8, 2 * CLUSTERS)[2 * g + t % 2],
        "region": np.sin(region),
    }
    predictor = sum(part for name, part in parts.items() if case.uses(name))
    y = _response(case, predictor, trials, rng)
    columns = {"x": x, "u": u, "v": v, "t": t, "n": trials, "y": y, "upper": 1.2 * y}
    labels = {"g": g, "f": f, "h": h, "half": t % 2, "pair": t // 2, "region": region}
    rows = pd.DataFrame(columns | {name: [f"l{k:02}" for k in c] for name, c in labels.items()})
    rows = rows.assign(
        o=rng.normal(0, 0.2, count),
        p=rng.uniform(0.5, 2, count),
        error=rng.uniform(0.4, 1, count),
        status=rng.choice(["none", "left", "right", "interval"], count, p=[0.6, 0.1, 0.1, 0.2]),
        event=1 * (rng.uniform(size=count) < 0.8),
        start=0.0,
        entry=0.5 + y * rng.uniform(0, 0.6, count),
        stop=y + 0.5 * case.uses("entry"),
    )
    repeats = rng.choice(4, count, p=[0.08, 0.72, 0.12, 0.08])
    rows = rows.loc[rows.index.repeat(repeats.clip(max=1) if case.has_series else repeats)]
    used = [name for name in rows if case.uses(name) or name == case.precision]
    return rows[used].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Problem:
    """A case as one user has written it down, and the rows that they ask about."""

    case: Case
    rows: pd.DataFrame
    asked: pd.DataFrame
    landmarks: pd.DataFrame  # the ends of u's cycle, and the levels of f that are compared
    regions: pd.DataFrame  # each is the next one's neighbour
    repeats: str | None = None
    units: dict[str, float] = field(default_factory=dict)  # what a column was multiplied by
    origin: float = 0.0  # what was then added to the response

    @classmethod
    def of(cls, case):
        rows = rows_for(case)
        landmarks = pd.DataFrame({"u": [0.0, 1.0], "f": ["l01", "l02"]})
        regions = pd.DataFrame({"region": [f"l{k:02}" for k in range(REGIONS)]})
        return cls(case, rows, rows.iloc[3::12], landmarks, regions)

    def model(self):
        case, regions = self.case, list(self.regions.region)
        related = pd.DataFrame(linalg.toeplitz(0.5 ** np.arange(REGIONS)), regions, regions)
        return bm.Model(
            case.formulas.format(cycle=self.landmarks.u.tolist()).split(";"),
            self.rows,
            case.family,
            graphs={"map": list(pairwise(regions))} if case.uses("mrf") else None,
            covariances={"A": related} if case.uses("A") else None,
            select=case.select,
            precision=case.precision,
            repeats=self.repeats,
        )

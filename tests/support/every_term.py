"""A few models that hold every kind of term between them, each on covariates of its own."""

import numpy as np
import pandas as pd

import bayesmixed as bm

MODELS = {
    "own": "s(a, k=5) + s(b, k=5, bs='os') + s(c, k=6, bs='trunc') + s(d, k=4, bs='radial') "
    "+ s(e, k=4, bs='cc', period=2) + te(u, v, k=4) + mrf(place) + rw(day) + fs(a, g, k=4)",
    "curves": "s(a, k=5, bs='tp') + s(b, k=4, bs='ts') + s(c, k=3, bs='cr') + s(d, k=4, bs='cs') "
    "+ s(e, k=4, bs='cp', period=2) + s(u, k=7, m=2, bs='ad') + s(v, k=4, fx=TRUE) + s(g, bs='re')",
    "surfaces": "s(a, b, k=6) + te(c, d, e, d=c(1, 2), k=c(3, 4)) + ti(u, v, k=3) "
    "+ te(a, day, k=4, bs=c('ps', 'bs')) + s(a, g, by=f, bs='fs', m=1, k=3)",
    "calls": "ns(a, 2) + bs(b) + poly(c, 2, raw=TRUE) + cut(d, c(-1, 0, 1)):scale(e, scale=F) "
    "+ ordered(day) + relevel(f, 'b') + I(u - mean(u)) + ifelse(v > 0, log(v + 1, 2), 0) "
    "+ as.numeric(g) + s(a, by=ordered(f), k=3) + (dummy(f) || interaction(place %in% 0:2, g))",
}


def made(count=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (count, 7)), columns=list("abcdeuv")).assign(
        f=rng.choice(["a", "b"], count),
        g=pd.Categorical(np.arange(count) % 6),
        place=rng.integers(0, 5, count),
        day=rng.integers(0, 5, count),
    )
    truth = 2 * data.a + data.b**2 - data.c + 0.2 * data.g.cat.codes
    return data.assign(truth=truth, y=truth + rng.normal(0, 0.3, count))


DATA = made()


def model_of(name, formula="y ~ {}", data=DATA, **options):
    graphs = {"map": [(k, k + 1) for k in range(4)]} if "mrf" in MODELS[name] else None
    formulas = formula.format(MODELS[name]).split(";")
    return bm.Model(formulas, data, graphs=graphs, **options)

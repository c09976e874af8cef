"""What a trial relies on: the size of its tests, its pooled intervals, its power, and the wait."""

import time

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmixed as bm
from benchmarks import peers
from benchmarks.replicate import replicate

MMRM = "y ~ base + arm * visit + us(visit | id)"
SIZE_RUNS, IMPUTED_SETS, POWER_RUNS, TIMINGS = 2000, 500, 2000, 5


def covariance(visits):
    """The spread doubles over the trial, and the correlation fades from 0.82 towards 0.4."""
    times = np.arange(visits)
    sds = 1 + times / (visits - 1)
    return (0.4 + 0.6 * 0.7 ** np.abs(times[:, None] - times)) * np.outer(sds, sds)


def trial(rng, patients, matrix, effect=0.0, leaving=0.0, gaps=0.0):
    """The arms drift apart to `effect`. At each visit, about the share `leaving` of patients leave,
    mostly after a high value, and the share `gaps` miss it at random."""
    visits = len(matrix)
    arm, base = np.arange(patients) % 2, rng.normal(size=patients)
    y = rng.multivariate_normal(np.zeros(visits), matrix, patients, method="cholesky")
    y += 0.5 * base[:, None] + effect * np.outer(arm, np.linspace(0, 1, visits))
    if leaving:
        chances = special.expit(
            special.logit(leaving) - 0.4 + y[:, :-1] / matrix.diagonal()[:-1] ** 0.5
        )
        y[:, 1:][np.cumsum(rng.random(chances.shape) < chances, axis=1) > 0] = np.nan
    y[rng.random(y.shape) < gaps] = np.nan
    patient, visit = np.indices(y.shape).reshape(2, -1)
    labels = {"arm": np.where(arm, "drug", "control")[patient], "visit": [f"v{k}" for k in visit]}
    return pd.DataFrame({"id": patient, **labels, "base": base[patient], "y": y.ravel()})


_LAGS = np.abs(np.arange(4)[:, None] - np.arange(4))
# The term, the true covariance, and the share that leaves at each visit.
SMALL_TRIALS = {
    "us(), 3 visits, complete": ("us(visit | id)", covariance(3), 0),
    "us(), 3 visits, dropout": ("us(visit | id)", covariance(3), 0.08),
    "us(), 4 visits, dropout": ("us(visit | id)", covariance(4), 0.05),
    "ar1(), 4 visits, dropout": ("ar1(visit | id)", 0.6**_LAGS, 0.08),
    "(1 | id), 4 visits, dropout": ("(1 | id)", 0.5 + 0.5 * np.eye(4), 0.08),
}


def size_once(name, seed):
    term, matrix, leaving = SMALL_TRIALS[name]
    data = trial(np.random.default_rng(seed), 12, matrix, leaving=leaving)
    try:
        fit = bm.Model(f"y ~ base + arm * visit + {term}", data).reml()
        fits = {"Satterthwaite": fit, "Kenward–Roger": fit.kenward_roger()}
    except bm.DataError:
        return {}
    outcome = {}
    for method, own in fits.items():
        outcome[f"last visit, {method}"] = own.comparisons("arm", {"visit": data.visit.max()}).p[0]
        outcome[f"arm:visit, {method}"] = own.anova().p.get("arm:visit", np.nan)
    return outcome


def _rejections(p_values):
    return 100 * (p_values < 0.05).sum() / p_values.count()


def sizes(executor):
    rows = []
    for name in SMALL_TRIALS:
        runs = replicate(executor, SIZE_RUNS, size_once, name).sort_index(
            axis="columns", ascending=False
        )
        rows.append(
            {"model": name, **_rejections(runs), "no answer": runs.isna().any(axis=1).sum()}
        )
    return pd.DataFrame(rows)


def others_once(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.uniform(size=120), "z": rng.uniform(size=120), "g": np.arange(120) // 6}
    )
    curve, effects = np.sin(2 * np.pi * data.x), rng.normal(0, 0.5, 20)[data.g]
    data = data.assign(y=curve + effects + rng.normal(size=120), n=rng.poisson(np.exp(curve + 1)))
    data["e"] = effects + rng.normal(size=120)
    curves = bm.Model("y ~ s(x, k=10) + s(z, k=10) + (1 | g)", data).reml()
    counts = bm.Model("n ~ s(x, k=10) + s(z, k=10)", data, "poisson").reml()
    nested = [bm.Model(f"e ~ z + ({bar} | g)", data).reml() for bar in ("1", "z")]
    return {
        "a smooth without effect, Gaussian": curves.anova().p["s(z)"],
        "a smooth without effect, Poisson": counts.anova().p["s(z)"],
        "a random slope without variance, by the likelihood ratio": bm.anova(*nested).p.iloc[1],
    }


def other_sizes(executor):
    runs = replicate(executor, SIZE_RUNS // 2, others_once)
    return _rejections(runs).rename_axis("test").reset_index(name="rejects, %")


def _at_the_end(table):
    last = table[table.visit == table.visit.max()]
    return bm.Model("y ~ base + arm", last).reml().coef()[1:]


def imputed_once(patients, seed):
    data = trial(np.random.default_rng(seed), patients, covariance(4), 1.5, leaving=0.15, gaps=0.02)
    posterior = bm.Model(MMRM, data).sample(250, chains=2, seed=seed, progress=False)
    tables = {
        "pooled": bm.pool(map(_at_the_end, posterior.impute(20, seed=seed))),
        "completers": _at_the_end(data),
    }
    outcome = {"missing": data.y[3::4].isna().mean()}
    for name, table in tables.items():
        row = table.loc["arm[T.drug]"]
        outcome |= {
            f"{name}, bias": row.estimate - 1.5,
            f"{name}, covers": row.lower < 1.5 < row.upper,
        }
    return outcome


def imputations(executor):
    rows = []
    for patients in (40, 200):
        means = replicate(executor, IMPUTED_SETS, imputed_once, patients).astype(float).mean()
        means[means.index.str.contains("covers|missing")] *= 100
        rows.append({"patients": patients, **means})
    return pd.DataFrame(rows)


def _t_power(shifts, df):
    return np.mean(stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, np.square(shifts)))


def _last_visit(fit):
    return fit.comparisons("arm", {"visit": "v2"})


def powers(executor):
    plan = trial(np.random.default_rng(0), 24, np.eye(3)).drop(columns="y")
    single, unit = plan[plan.visit == "v0"], 6**0.5
    uncertain = 1 + 0.5 * special.ndtri(np.arange(0.0005, 1, 0.001))
    cases = {
        "two arms of 12": ("y ~ arm", single, {"arm": 1, "sigma": 1}, "arm", _t_power(unit, 22)),
        "the same, with an effect of 1 ± 0.5": (
            "y ~ arm",
            single,
            {"arm": bm.Prior("Normal", mu=1, sigma=0.5), "sigma": 1},
            "arm",
            _t_power(unit * uncertain, 22),
        ),
        "24 clusters of 3": (
            "y ~ arm + (1 | id)",
            plan,
            {"arm": 1, "sigma": 1, "sd(Intercept|id)": 1},
            "arm",
            _t_power(unit / (4 / 3) ** 0.5, 22),
        ),
        "the last of 3 visits, unstructured": (
            "y ~ arm * visit + us(visit | id)",
            plan,
            {"arm:visit": [1, 2.4], "residual_covariance": covariance(3)},
            _last_visit,
            _t_power(unit * 1.2, 22),
        ),
    }
    rows = []
    for name, (formula, data, truth, question, exact) in cases.items():
        row = bm.power(
            bm.Model(formula, data), truth, question, POWER_RUNS, 0, executor=executor
        ).iloc[0]
        rows.append({"design": name, "power()": row.estimate, "se": row.se, "noncentral t": exact})
    return pd.DataFrame(rows)


def _seconds(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _timed_once(data, seed):
    peer = peers.in_r("mmrm", MMRM, data, "gaussian")
    fit, reml = _seconds(lambda: bm.Model(MMRM, data).reml())
    posterior, sample = _seconds(lambda: bm.Model(MMRM, data).sample(seed=seed, progress=False))
    assert posterior.diagnose().ok
    assert abs(fit.loglik - peer["loglik"]) < 0.01
    return {"mmrm, s": peer["seconds"], "reml(), s": reml, "sample(), s": sample}


def speed(_):
    rows = []
    for patients, visits, gaps in ((1000, 10, 0), (1000, 10, 0.1), (100, 4, 0.05), (5000, 6, 0.05)):
        data = trial(
            np.random.default_rng(7), patients, covariance(visits), 0.5, 0.04, gaps
        ).dropna()
        times = pd.DataFrame([_timed_once(data, seed) for seed in range(TIMINGS + 1)][1:]).median()
        ratios = {
            f"{name} / mmrm": times[f"{name}, s"] / times["mmrm, s"]
            for name in ("reml()", "sample()")
        }
        rows.append(
            {
                "patients": patients,
                "visits": visits,
                "gaps, %": round(100 * gaps),
                **times,
                **ratios,
            }
        )
    return pd.DataFrame(rows)

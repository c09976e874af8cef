"""Models from textbooks, vignettes and help pages, as their authors wrote them, against R's fits.

from_r/published.json has each one's source, its call in R and that call's results. A source that is
marked as recalled was not checked against the original.
"""

import json
import re

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import ROOT, load, quietly

MODELS = json.loads((ROOT / "tests" / "from_r" / "published.json").read_text())


def ordered(data, name, levels=None):
    return data.assign(**{name: pd.Categorical(data[name], levels, ordered=True)})


def standardised(values):
    return (values - values.mean()) / values.std()


def schools(data):
    centred = data.assign(IQ=data.IQ - data.IQ.mean(), SES=data.SES - data.SES.mean())
    return centred.assign(IQave=centred.groupby("class").IQ.transform("mean"))


def after_baseline(data):
    baseline = data.subject.map(data[data.month == 0].set_index("subject").status)
    later = data.assign(baseline=baseline, status=pd.Categorical(data.status, ["poor", "good"]))
    return ordered(later[later.month > 0], "month")


def spruces(data):
    both = pd.concat([data, load("MASS/Sitka89")])
    columns = {"log.size": both["size"], "days": both.Time, "id.num": both.tree.astype("category")}
    return pd.DataFrame(columns | {"ozone": 1 * (both.treat == "ozone")})


def seizures(data):
    periods = ["base", "y1", "y2", "y3", "y4"]
    long = data.assign(id=data.index + 1).melt(["id", "trt", "age"], periods, value_name="seizures")
    is_later = long.variable != "base"
    return long.assign(treat=long.trt, expind=1 * is_later, timeadj=8 - 6 * is_later)[long.id != 49]


# By a model's name, or by its first word.
PREPARATIONS = {
    "cake": lambda d: ordered(d, "temperature").astype({"replicate": "category"}),
    "nlschools": schools,
    "epil_nb": lambda d: d.assign(
        Base=np.log(d.base / 4), Age=np.log(d.age), Visit=(2 * d.period - 5) / 10
    ),
    "epil_brms": lambda d: d.assign(
        count=d.y,
        zAge=standardised(d.age),
        zBase=standardised(d.base),
        Trt=d.trt,
        patient=d.subject,
        obs=d.index,
    ),
    "respiratory": after_baseline,
    "baseball": lambda d: d.assign(Hits=d.r, AB=45, Player=d.name),
    "wine": lambda d: ordered(d, "rating"),
    "soup": lambda d: ordered(d, "SURENESS"),
    "housing": lambda d: ordered(d, "Sat", ["Low", "Medium", "High"]),
    "mcycle_weights": lambda d: d.assign(w=np.where(d.index < 20, 400, 1)),
    "co2": lambda d: d.assign(Plant_uo=d.Plant),
    "sitka": spruces,
    "airquality": lambda d: d.dropna(),
    "nottem": lambda d: d.assign(
        Temperature=d.value, nMonth=d.index % 12 + 1, Year=d.index // 12, Time=d.index / 100
    ),
    "seizure": seizures,
    "colon": lambda d: d[(d.etype == 1) & d.nodes.notna()],
    "kidney": lambda d: d.assign(censored=1 - d.status, patient=d.id, sex=d.sex.astype("category")),
}


def data_of(name):
    data = load(MODELS[name]["data"]).drop(columns="rownames")
    prepare = PREPARATIONS.get(name) or PREPARATIONS.get(name.split("_")[0], pd.DataFrame)
    return (
        prepare(data)
        .astype(dict.fromkeys(MODELS[name]["factors"], "category"))
        .reset_index(drop=True)
    )


def beside_ours(fit, theirs):
    """Our table and R's, of the coefficients whose names agree."""

    def spelt(label):
        return ":".join(sorted(re.sub(r"\[T\.|[][() ]|True|TRUE", "", label).split(":")))

    ours, theirs = (
        fit.coef().rename(spelt),
        pd.DataFrame(theirs, ["estimate", "se"]).T.rename(spelt),
    )
    shared = theirs.index.intersection(ours.index)
    return ours.loc[shared], theirs.loc[shared]


@pytest.mark.parametrize("name", MODELS)
def test_a_published_model_gives_rs_fit(name):
    entry, data = MODELS[name], data_of(name)
    method, *points = entry["fitter"].split(":")
    with quietly():  # R's default is Laplace's approximation
        fit = getattr(bm.Model(data=data, **entry["model"]), method)(*map(int, points or [1]))
    assert fit.converged
    if "loglik" in entry:
        assert fit.loglik == pytest.approx(entry["loglik"], abs=0.02)
    ours, theirs = beside_ours(fit, entry.get("coefficients", {}))
    if entry["agreement"] == "slopes":
        assert (np.abs(ours.estimate.abs() - theirs.estimate.abs()) / theirs.se).max() < 0.3
    if entry["agreement"] not in ("exact", "curve"):
        return

    table = fit.predict(data.iloc[entry["rows"]])
    if "estimate" not in table:  # R gives the chance of the observed category
        observed = data[fit._structure.formula.response.label].cat.codes[entry["rows"]]
        table = pd.DataFrame({"estimate": table.to_numpy()[np.arange(len(table)), observed]})
    spread = max(entry.get("fitted_sd", 0), np.abs(entry["fitted"]).mean() / 1000)
    # A smooth's basis may differ from R's, and so gets one of R's standard errors.
    allowed = (
        spread / 100 if entry["agreement"] == "exact" else entry.get("fitted_se", 0.15 * spread)
    )
    assert (np.abs(table.estimate - entry["fitted"]) < allowed).all()
    if len(ours) == len(entry.get("coefficients", ())):  # else the factors are coded differently
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.03)
    for group, deviation in entry.get("deviations", {}).items():
        assert fit.covariance(group).iloc[0, 0] ** 0.5 == pytest.approx(deviation, rel=0.1)

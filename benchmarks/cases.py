"""The data and models that the speed studies time."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# The folder with the CSV files that the scripts in models/ describe.
DATA = Path(os.environ.get("BAYESMIXED_DATA", "data"))


class Case(NamedTuple):
    response: str
    linear: tuple[str, ...]
    smooths: tuple[str, ...]
    group: str
    family: str = "gaussian"
    scaled: str | None = None

    def formula(self, smooth="s({})"):
        terms = [*self.linear, *map(smooth.format, self.smooths)]
        scaling = f" + s({self.scaled})" if self.scaled and smooth == "s({})" else ""
        return f"{self.response} ~ {' + '.join(terms)} + (1{scaling} | {self.group})"


SIMULATED = Case("y", (), ("x1", "x2", "x3"), "g")
RISKS = ("vit_a", "sine", "cosine", "female", "height", "stunted")
CASES = {
    "cd4": Case("root", ("drugs", "partners"), ("time", "age", "cesd"), "person"),
    "weather": Case("temp", (), ("prec", "month"), "station", scaled="month"),
    "respiratory": Case("infection", RISKS, ("age",), "child", "bernoulli"),
}


def simulated(rows, family="gaussian"):
    """Three curves and a random intercept, in clusters of ten rows on average."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-3, 3, (rows, 3)), columns=["x1", "x2", "x3"])
    data["g"] = rng.integers(0, rows // 10, rows)
    predictor = (
        np.sin(data.x1) + np.cos(data.x2) + data.x3**2 / 5 + rng.normal(size=rows // 10)[data.g]
    )
    if family == "bernoulli":
        return data.assign(y=predictor + rng.logistic(size=rows) > 0)
    if family == "cumulative":
        return data.assign(y=np.digitize(predictor + rng.logistic(size=rows), [-1, 0.5, 2]))
    if family in ("poisson", "negbinomial"):
        spread = rng.gamma(3, 1 / 3, rows) if family == "negbinomial" else 1
        return data.assign(y=rng.poisson(np.exp(predictor / 2) * spread))
    return data.assign(y=predictor + rng.normal(size=rows))


def available(name):
    return (DATA / f"{name}.csv").exists()


def load(name):
    data = pd.read_csv(DATA / f"{name}.csv")
    return data.assign(root=np.sqrt(data.cd4)) if name == "cd4" else data

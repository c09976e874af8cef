"""Prices in seven-day eBay auctions of the Palm M515, and forecasts of each auction's last third.

The bids accompany Jank and Shmueli's book Modeling Online Auctions (2010).
Columns: auction, day (0 to 7), price.
Usage: python models/auctions.py [FILE]
FILE is their CSV of bids, or an auctions.csv with those columns.
That file has no fixed public address, so without one the auctions are SIMULATED.
"""

import warnings

import numpy as np
import pandas as pd
import sources
from published import named_file, show

import bayesmixed as bm

SCALED = "sqrt(price) ~ s(day) + (1 + s(day) | auction)"
INTERCEPT = "sqrt(price) ~ s(day) + (1 | auction)"
COVARIANCE = np.array([[4.536, -0.619], [-0.619, 0.117]])  # Reithinger (2006), table 4.5


def simulated_auctions(count=183, seed=1):
    """Auctions that scale one curve, with the published covariance. The curve, the noise and the
    times of the bids, which crowd at both ends, are made up."""
    rng = np.random.default_rng(seed)
    auction = np.repeat(np.arange(count), rng.integers(8, 33, count))
    day = 7 * rng.beta(0.6, 0.35, len(auction))
    curve = 2.6 * np.sqrt(day) + 3 * (day / 7) ** 12
    level, scaling = rng.multivariate_normal([0, 0], COVARIANCE, count, method="cholesky")[
        auction
    ].T
    root = 11.5 + level + (1 + scaling) * (curve - curve.mean()) + rng.normal(0, 0.8, len(day))
    bids = pd.DataFrame({"auction": auction + 1, "day": day, "price": root.clip(0.1) ** 2})
    return bids.sort_values(["auction", "day"], ignore_index=True)


def forecast_errors(data):
    """Squared errors of √price after day 14/3, given each auction's bids before then."""
    early = data[data.day < 14 / 3].groupby("auction").filter(lambda bids: bids.day.nunique() >= 4)
    late = data[(data.day >= 14 / 3) & data.auction.isin(early.auction)]
    forecasts = {"cluster scaling": [], "random intercept": [], "separate splines": []}
    warnings.simplefilter("ignore", bm.DataWarning)  # every forecast extrapolates
    for fold in range(5):
        seen, unseen = (rows[rows.auction % 5 == fold] for rows in (early, late))
        for name, formula in (("cluster scaling", SCALED), ("random intercept", INTERCEPT)):
            fit = bm.Model(formula, data[data.auction % 5 != fold]).reml()
            forecasts[name].append(fit.predict(unseen, given=seen).estimate)
    warnings.simplefilter("ignore", bm.FitWarning)  # a handful of bids can be fitted exactly
    for auction, bids in early.groupby("auction"):
        unseen = late[late.auction == auction]
        if bids.price.nunique() == 1:
            forecast = pd.Series(np.sqrt(bids.price.iloc[0]), unseen.index)
        else:
            forecast = bm.Model("sqrt(price) ~ s(day, k=5)", bids).reml().predict(unseen).estimate
        forecasts["separate splines"].append(forecast)
    return pd.DataFrame(
        {name: (pd.concat(parts) - np.sqrt(late.price)) ** 2 for name, parts in forecasts.items()}
    )


if __name__ == "__main__":
    if path := named_file(__doc__):
        data = sources.read(path, sources.auctions)
    else:
        print(
            "These auctions are SIMULATED from the published covariance, so they test the fitters"
        )
        print("and reproduce nothing. For the real ones, give the file of bids as the argument.\n")
        data = simulated_auctions()
    model = bm.Model(SCALED, data)
    sds = np.sqrt(COVARIANCE.diagonal())
    published = {
        "sd(Intercept)": sds[0],
        "sd(s(day))": sds[1],
        "correlation": COVARIANCE[0, 1] / sds.prod(),
    }
    show(
        "Reithinger (2006), table 4.5",
        published,
        {"posterior": model.sample(seed=1), "REML": model.reml()},
        "auction",
    )
    # A few separate splines extrapolate wildly, so the median is the fairer measure for them.
    errors = forecast_errors(data).agg(["mean", "median"]).T
    table = errors.join((errors / errors.loc["cluster scaling"]).add_suffix(" ratio"))
    print(
        "Forecasts (Reithinger found a ratio of 60 for separate splines)", table.round(2), sep="\n"
    )
